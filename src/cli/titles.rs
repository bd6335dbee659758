//! `closer titles`.

use clap::ValueEnum;

use super::admin::{NodeArgs, join_names};
use crate::admin::{TitleRow, TitlesResponse};
use crate::util::quantity::{format_bitrate, format_percent, format_size};
use crate::util::table::{Cell, TextTable, format_thousands};

const EXAMPLES: &str = "\
Any one node reports for the whole cluster, over this week and the last.

Examples:
  closer titles
  closer titles --sort stalls --limit 5
  closer titles --match /lectures/ --format json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// The column to sort by, in descending order
    #[arg(long, value_enum, ignore_case = true, default_value = "origin_bytes")]
    sort: SortColumn,
    /// Only titles whose path has each of these words
    #[arg(long = "match", value_name = "WORDS")]
    words: Option<String>,
    /// The number of titles to list, at most 1000
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u16).range(..=1000))]
    limit: u16,
    /// The number of titles to skip
    #[arg(long, value_name = "N", default_value_t = 0)]
    offset: u64,
    #[command(flatten)]
    node: NodeArgs,
}

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "snake_case")]
enum SortColumn {
    OriginBytes,
    DeliveredBytes,
    Starts,
    Stalls,
}

pub(super) fn run(Args { sort, words, limit, offset, node }: Args) -> anyhow::Result<()> {
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(sort.to_possible_value().iter().map(|sort| ("sort", sort.get_name())));
    query.extend_pairs(words.map(|words| ("q", words)));
    let target = format!("/admin/titles?{}&limit={limit}&offset={offset}", query.finish());
    node.call_and_print_response(&target, None, format_titles).map(drop)
}

fn format_titles(
    TitlesResponse { titles, total_titles, offset, since, unreached }: &TitlesResponse,
) -> String {
    let header = ["from origin", "delivered", "starts", "stored", "stalls", "bitrate", "title"];
    let table = TextTable::new("", &header, titles.iter().map(build_title_row));
    let since = jiff::Timestamp::from_second(*since as i64).unwrap_or(jiff::Timestamp::MAX);
    let all = format_thousands(*total_titles as u64);
    let mut text = match titles.len() {
        0 if *total_titles == 0 => format!("No such title has been requested since {since}.\n"),
        0 => format!("None of the {all} titles is on this page.\n"),
        count => {
            let last = offset.saturating_add(count);
            format!("{table}\n{} to {last} of {all}, counted since {since}.\n", last - count + 1)
        }
    };
    if !unreached.is_empty() {
        text += &format!("Omitted unreachable nodes: {}.\n", join_names(unreached));
    }
    text
}

fn build_title_row(TitleRow { title, traffic, stored_share }: &TitleRow) -> Vec<Cell> {
    vec![
        Cell::Quantity(format_size(traffic.origin_bytes)),
        Cell::Quantity(format_size(traffic.delivered_bytes)),
        Cell::Quantity(format_thousands(traffic.starts)),
        Cell::Quantity(format_percent(*stored_share)),
        Cell::Quantity(format_thousands(traffic.stalls)),
        Cell::Quantity(traffic.mean_bits_per_second.map_or_else(|| "-".to_owned(), format_bitrate)),
        Cell::text(title),
    ]
}
