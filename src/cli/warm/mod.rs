//! `closer warm`.

mod list;
mod titles;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{bail, ensure};
use serde_json::json;

pub(super) use list::format_progress;

use super::admin::{NodeArgs, join_names};
use crate::admin::responses::WarmResponse;
use crate::tasks::warming::{FetchHours, MAX_LIST_BYTES};
use crate::util::quantity::{format_duration, format_size, parse_duration};
use crate::util::table::{Cell, TextTable, escape_control_chars};

const EXAMPLES: &str = "\
Every node fetches the title's openings and pins them for --hold, regardless of the placement plan. \
The command fails unless every node did.

Several titles, or any option under Lists, make a warm list. The cluster processes it at the \
[moves] rates, and continues if this command or a node is stopped. A title that fails is reported, and \
the rest continue. `closer status` shows the progress, and so does giving the same titles again.

Examples:
  closer warm /films/premiere/manifest.mpd --hold 6h
  closer warm /films/premiere/manifest.mpd --hold 0s    # unpins it
  closer warm --from catalogue.txt --between 01:00-05:00 --hold 30days
  closer warm /films/a/manifest.mpd /films/b/main.m3u8 --whole --rendition highest";

const DEFAULT_HOLD: Duration = Duration::from_hours(1);

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
pub(super) struct Args {
    /// The path or URL of a manifest or MP4
    #[arg(value_name = "TITLE", required_unless_present_any = ["from", "end"])]
    titles: Vec<String>,
    /// How long the titles stay pinned [default: 1h, or 7days for a list]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    hold: Option<Duration>,
    /// A file with a title on each line; - for standard input
    #[arg(long, value_name = "FILE", help_heading = "Lists")]
    from: Option<PathBuf>,
    /// Also cache every later segment, with one copy in the cluster
    #[arg(long, help_heading = "Lists")]
    whole: bool,
    /// Cache only this rendition whole, with its audio and subtitles: lowest, highest, a DASH id or
    /// the end of a playlist's path. May be repeated
    #[arg(long, value_name = "NAME", requires = "whole", help_heading = "Lists")]
    rendition: Vec<String>,
    /// Fetch only in these hours: 01:00-05:00 is in UTC, and 22:00-06:00+02:00 in UTC+2
    #[arg(long, value_name = "HOURS", help_heading = "Lists")]
    between: Option<FetchHours>,
    /// Return as soon as the cluster has the list
    #[arg(long, help_heading = "Lists")]
    no_wait: bool,
    /// End the list with this id, which `closer status` shows
    #[arg(long, value_name = "ID", help_heading = "Lists")]
    #[arg(conflicts_with_all = ["titles", "hold", "from", "whole", "between"])]
    end: Option<String>,
    #[command(flatten)]
    node: NodeArgs,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let Args { mut titles, hold, from, whole, rendition, between, no_wait, end, node } = args;
    if let Some(id) = end {
        return list::run(&node, &json!({ "end": id }), false);
    }
    if let ([title], None, None, false) = (&titles[..], &from, between, whole || no_wait) {
        return pin_title(&node, title, hold.unwrap_or(DEFAULT_HOLD));
    }
    if let Some(path) = from {
        titles.extend(titles::read_titles(&path)?);
    }
    let mut fields = json!({"titles": titles, "whole": whole, "renditions": rendition});
    if let Some(hold) = hold {
        fields["hold"] = format_duration(hold).into();
    }
    if let Some(hours) = between {
        fields["between"] = hours.to_string().into();
    }
    let is_within_limit = fields.to_string().len() <= MAX_LIST_BYTES;
    ensure!(is_within_limit, "the titles take more than 8MiB; split the list");
    list::run(&node, &fields, !no_wait)
}

fn pin_title(node: &NodeArgs, title: &str, hold: Duration) -> anyhow::Result<()> {
    let fields = json!({"title": title, "hold": format_duration(hold)});
    let warmed = node.call_and_print_response("/admin/warm", Some(&fields), format_warm_result)?;
    for node in &warmed.nodes {
        if let Some(error) = &node.error {
            let detail = escape_control_chars(&format!("{} reports: {error}", node.name));
            bail!("not every node has the title; {detail}");
        }
    }
    let unreached = join_names(&warmed.unreached);
    ensure!(unreached.is_empty(), "not reached: {unreached}; repeat this when every node is up");
    Ok(())
}

fn format_warm_result(warmed: &WarmResponse) -> String {
    let title = escape_control_chars(&warmed.title);
    let hold = Duration::try_from_secs_f64(warmed.hold_seconds).unwrap_or_default();
    if hold.is_zero() {
        return format!("{title} is no longer pinned.\n");
    }

    let pinned = format!("pinned for {}", format_duration(hold));
    let rows = warmed.nodes.iter().map(|node| {
        vec![
            Cell::text(&node.name),
            Cell::Number(node.units as f64, 0),
            Cell::text(format_size(node.bytes)),
            Cell::text(node.error.as_ref().unwrap_or(&pinned)),
        ]
    });
    let table = TextTable::new("", &["node", "units", "size", "result"], rows);
    format!("{title}\n\n{table}")
}
