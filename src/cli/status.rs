//! `closer status`: a summary of the cluster, as reported by one node.

use std::time::Duration;

use anyhow::ensure;
use serde::Deserialize;
use serde_json::json;

use super::admin::{NodeArgs, join_names};
use super::output::{OutputFormat, print_json, print_text};
use crate::admin::{ClusterSummary, MemberStatus, OriginStatus, PinStatus};
use crate::util::disk;
use crate::util::quantity::{format_bitrate, format_duration, format_percent, format_size};
use crate::util::table::{Cell, TextTable, escape_control_chars, format_thousands};

const EXAMPLES: &str = "\
Examples:
  closer status
  CLOSER_ADMIN_TOKEN=... closer status --node https://edge-1.example.com:9090 --ca-file ca.pem
  closer status --format json | jq '.nodes[] | select(.alive | not)'
  closer status --ready    # a health check that needs no token";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Only check whether the node is ready, and fail if it is not
    #[arg(long)]
    ready: bool,
    #[command(flatten)]
    node: NodeArgs,
}

/// The displayed fields of the `/admin/placement` response.
#[derive(Deserialize)]
struct ClusterStatus {
    node: String,
    window: u64,
    digest: String,
    expected_delay_seconds: f64,
    nodes: Vec<MemberStatus>,
    summary: ClusterSummary,
}

pub(super) fn run(Args { ready, node }: Args) -> anyhow::Result<()> {
    if !ready {
        return node
            .call_and_print_response("/admin/placement?summary=true&limit=0", None, format_status)
            .map(drop);
    }
    let (status, body) = node.send_anonymous_get("/readyz")?;
    let body_text =
        escape_control_chars(String::from_utf8_lossy(&body[..body.len().min(80)]).trim());
    let ready = status.is_success() && body_text == "ready";
    match node.format {
        OutputFormat::Json => print_json(&json!({ "ready": ready }))?,
        OutputFormat::Table if ready => print_text("ready\n")?,
        OutputFormat::Table => {}
    }
    ensure!(ready, "the node is not ready: {body_text} ({status})");
    Ok(())
}

fn format_status(status: &ClusterStatus) -> String {
    let header = ["node", "state", "plan", "capacity", "stored", "planned", "pending transfers"];
    let rows = status.nodes.iter().map(|node| build_node_row(node, &status.node));
    let table = TextTable::new("", &header, rows);
    let origins =
        status.summary.origins.iter().map(|origin| ("origin", format_origin_health(origin)));
    let lines = format_summary_lines(status).into_iter().chain(origins).chain(format_notes(status));
    let lines = lines.map(|(label, text)| format!("{label:9} {}\n", escape_control_chars(&text)));
    format!("{table}\n{}", lines.collect::<String>())
}

fn build_node_row(node: &MemberStatus, queried_node: &str) -> Vec<Cell> {
    if node.problem.is_some() {
        return vec![Cell::text(&node.name), Cell::text("down")];
    }
    let plan = match node.agrees {
        _ if node.name == queried_node => "(queried)",
        Some(true) => "in sync",
        Some(false) => "out of sync",
        None => "changing",
    };
    let labels =
        [node.name.as_str(), if node.draining { "drained" } else { "up" }, plan].map(Cell::text);
    let sizes = [node.capacity_bytes, node.stored_bytes, node.planned_bytes].map(format_size);
    let moves = Cell::Number(node.moves_pending as f64, 0);
    labels.into_iter().chain(sizes.map(Cell::Text)).chain([moves]).collect()
}

fn format_summary_lines(status: &ClusterStatus) -> Vec<(&'static str, String)> {
    let ClusterSummary { bands, traffic, .. } = &status.summary;
    let [all, some, one, none] = [&bands.all, &bands.some, &bands.one, &bands.none]
        .map(|band| format_thousands(band.units as u64));
    let [store, sibling, origin] = ["store", "sibling", "origin"]
        .map(|source| format_thousands(traffic.starts.get(source).copied().unwrap_or(0)));
    let measured = match traffic.starts.values().map(|count| *count as f64).sum() {
        0.0 => "nothing".to_owned(),
        starts => format!("{:.1} ms", 1e3 * traffic.delay_seconds / starts),
    };
    let expected = 1e3 * status.expected_delay_seconds;
    let (delivered, fetched) = (traffic.delivered_bytes, traffic.origin_bytes);
    let [delivered, fetched, saved] =
        [delivered, fetched, delivered.saturating_sub(fetched)].map(format_size);
    vec![
        ("plan", format!("window {}, digest {}", status.window, status.digest)),
        ("units", format!("{all} on all nodes, {some} on some, {one} on one, {none} on none")),
        (
            "starts",
            format!("{store} from the store, {sibling} from siblings, {origin} from the origin"),
        ),
        ("delay", format!("{measured} measured over all starts, {expected:.1} ms expected")),
        ("bytes", format!("{delivered} delivered, {fetched} from the origin, {saved} saved")),
    ]
}

fn format_origin_health(
    OriginStatus { name, down_on, responses, first_byte_seconds, link }: &OriginStatus,
) -> String {
    let all = responses.values().fold(0u64, |all, count| all.saturating_add(*count));
    let mut text = match (down_on.is_empty(), all) {
        (true, 0) => return format!("{name} has received no requests yet"),
        (true, _) => format!("{name} is up"),
        (false, _) => format!("{name} is down for {}", join_names(down_on)),
    };
    let failed = responses.get("5xx").copied().unwrap_or(0);
    text +=
        &format!("; responses: {}, with 5xx: {}", format_thousands(all), format_thousands(failed));
    text.extend(first_byte_seconds.map(|wait| format!("; first byte in {:.1} ms", 1e3 * wait)));
    text.extend(link.map(|link| {
        let capacity = format_bitrate(link.capacity_bytes_per_second.saturating_mul(8));
        format!("; {} of {capacity} in use", format_percent(link.used_share))
    }));
    text
}

fn format_notes(status: &ClusterStatus) -> Vec<(&'static str, String)> {
    let mut notes = Vec::new();
    for PinStatus { title, seconds_left, error } in &status.summary.holds {
        let left = format_duration(Duration::from_secs(*seconds_left));
        notes.push(match error {
            None => ("warmed", format!("{title} for another {left}")),
            Some(error) => ("uncached", format!("{title}: {error}")),
        });
    }
    for list in &status.summary.warm_lists {
        let (id, left) = (&list.list, format_duration(Duration::from_secs(list.seconds_left)));
        let progress = super::warm::format_progress(list);
        notes.push(("warm list", format!("{id}: {progress}; for another {left}")));
    }
    for MemberStatus { name, problem, different_settings, .. } in &status.nodes {
        if let Some(problem) = problem {
            notes.push(("down", format!("{name}: {problem}")));
        } else if !different_settings.is_empty() {
            let keys = join_names(different_settings);
            notes.push(("settings", format!("{name} differs in {keys}")));
        }
    }
    for node in status.nodes.iter().filter(|node| node.problem.is_none()) {
        let warning = node.disk_bytes.and_then(|available_bytes| {
            disk::format_capacity_warning(node.capacity_bytes, available_bytes)
        });
        notes.extend(warning.map(|warning| ("warning", format!("{}: {warning}", node.name))));
    }
    if !status.summary.unreached.is_empty() {
        let names = join_names(&status.summary.unreached);
        notes.push(("omitted", format!("{names} did not respond")));
    }
    notes
}
