//! `closer explain`.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::admin::{NodeArgs, join_names};
use super::bars;
use crate::admin::{TitleCoverage, ViewerStats};
use crate::util::table::escape_control_chars;

const EXAMPLES: &str = "\
It fetches nothing from the origin, and counts no view.

Examples:
  closer explain /films/amber/manifest.mpd
  closer explain https://videos.example.com/films/amber/720p/1.m4s --format json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// A path, a full URL of the proxy or the origin, or a unit's id
    url: String,
    #[command(flatten)]
    node: NodeArgs,
}

#[derive(Deserialize)]
struct UrlExplanation {
    url: String,
    why: String,
    miss: Option<MissExplanation>,
    kind: String,
    title: Option<String>,
    copies: BTreeMap<String, ObjectCopy>,
    stored: Option<TitleCoverage>,
    viewers: Option<ViewerStats>,
    units: Vec<UnitExplanation>,
    unreached: Vec<String>,
}

#[derive(Deserialize)]
struct ObjectCopy {
    whole: bool,
}

#[derive(Deserialize)]
struct MissExplanation {
    cause: String,
    why: String,
}

#[derive(Deserialize)]
struct UnitExplanation {
    id: String,
    rendition: Option<String>,
    why: String,
}

pub(super) fn run(Args { url, node }: Args) -> anyhow::Result<()> {
    let url: String = url::form_urlencoded::byte_serialize(url.as_bytes()).collect();
    node.call_and_print_response(&format!("/admin/explain?url={url}"), None, format_explanation)
        .map(drop)
}

fn format_explanation(explanation: &UrlExplanation) -> String {
    let entry = |name: &str, why: &str| {
        format!("{}\n  {}\n", escape_control_chars(name), escape_control_chars(why))
    };
    let mut text = entry(&explanation.url, &explanation.why);
    if let Some(MissExplanation { cause, why }) = &explanation.miss {
        let [cause, why] = [cause, why].map(|text| escape_control_chars(text));
        text += &format!("  A miss, with cause={cause}. {why}\n");
    }
    let nodes_with_copy = |whole| {
        let copies = explanation.copies.iter().filter(|(_, copy)| copy.whole == whole);
        Vec::from_iter(copies.map(|(node, _)| node.clone()))
    };
    let is_manifest = explanation.kind == "title" && explanation.stored.is_some();
    let coverage_nodes = explanation.stored.iter().flat_map(|it| &it.unreached);
    let other_nodes = coverage_nodes.filter(|it| !explanation.unreached.contains(it));
    let unreachable_nodes = explanation.unreached.iter().chain(other_nodes).cloned().collect();
    let stored_label = if is_manifest { "The manifest itself is stored on" } else { "Stored on" };
    for (label, names) in [
        (stored_label, nodes_with_copy(true)),
        ("Parts of it are stored on", nodes_with_copy(false)),
        ("It belongs to", Vec::from_iter(explanation.title.clone())),
        ("No response from", unreachable_nodes),
    ] {
        if !names.is_empty() {
            text += &format!("  {label} {}.\n", join_names(&names));
        }
    }
    let viewers = explanation.viewers.as_ref();
    let coverage = explanation.stored.as_ref().map(|stored| bars::draw_coverage(stored, viewers));
    for part in coverage.into_iter().chain(viewers.map(bars::format_traffic)) {
        text += &format!("\n{part}");
    }
    explanation.units.iter().fold(text, |text, UnitExplanation { id, rendition, why }| {
        let name = rendition.as_ref().map_or_else(|| id.clone(), |label| format!("{id} ({label})"));
        text + "\n" + &entry(&name, why)
    })
}
