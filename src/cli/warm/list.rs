//! Submits a warm list to the cluster, and polls its progress.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

use serde_json::Value;

use crate::admin::responses::{WarmList, WarmListNode, WarmListsResponse};
use crate::cli::admin::{NodeArgs, join_names};

use crate::util::quantity::{format_duration, format_size};
use crate::util::table::{Cell, TextTable, escape_control_chars, format_thousands};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The interval between progress lines when stderr is not a terminal.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(super) fn run(node: &NodeArgs, fields: &Value, should_wait: bool) -> anyhow::Result<()> {
    let mut list: WarmList = node.create_client()?.call_route("/admin/warm", Some(fields))?;
    if should_wait {
        list = poll_warm_list(node, list)?;
    }
    node.format.print_document(&list, || format_report(&list))?;
    let failed = list.nodes.iter().map(|node| node.failed).max().unwrap_or(0);
    let unreached = join_names(&list.unreached);
    if failed > 0 {
        let failed = failed.max(group_failures(&list).len());
        bail!("{failed} of {} could not be warmed", format_title_count(list.titles));
    }
    ensure!(
        unreached.is_empty(),
        "not reached: {unreached}; a node that is down follows when it is back, and one of an \
         earlier release once it is upgraded"
    );
    Ok(())
}

/// Polls until `list` expires, or every node is done or waiting for the `--between` hours.
fn poll_warm_list(node: &NodeArgs, mut list: WarmList) -> anyhow::Result<WarmList> {
    let (is_terminal, mut logged) = (io::stderr().is_terminal(), None::<Instant>);
    let erase = if is_terminal { "\r\x1b[K" } else { "" };
    while list.seconds_left > 0 && list.nodes.iter().any(|node| is_busy(&list, node)) {
        // Progress output is best-effort, so write errors are ignored.
        if is_terminal {
            let _ = write!(io::stderr(), "{erase}{}", format_progress(&list));
        } else if logged.is_none_or(|time| time.elapsed() >= LOG_INTERVAL) {
            let _ = writeln!(io::stderr(), "{}", format_progress(&list));
            logged = Some(Instant::now());
        }
        std::thread::sleep(POLL_INTERVAL);
        let target = format!("/admin/warm?list={}", list.list);
        let response = node.create_client().and_then(|client| client.call_route(&target, None));
        let _ = write!(io::stderr(), "{erase}");
        let WarmListsResponse { mut lists } = response.context(
            "the list's progress is unknown; `closer status` shows whether it is still running",
        )?;
        list = lists.pop().context("the list has ended")?;
    }
    Ok(list)
}

fn is_busy(list: &WarmList, node: &WarmListNode) -> bool {
    node.done.saturating_add(node.failed) < list.titles && !node.waiting
}

/// Formats a progress line: the count of titles cached on every node, and the total cached bytes.
pub(in crate::cli) fn format_progress(list: &WarmList) -> String {
    let each = |count: fn(&WarmListNode) -> usize| list.nodes.iter().map(count);
    let (done, failed) = (each(|node| node.done).min(), each(|node| node.failed).max());
    let stored = list.nodes.iter().map(compute_stored_bytes).fold(0, u64::saturating_add);
    let (done, stored) = (format_thousands(done.unwrap_or(0) as u64), format_size(stored));
    let mut line = format!("{done} of {} cached, {stored}", format_title_count(list.titles));
    if let Some(failed @ 1..) = failed {
        line += &format!(", {} failed", format_thousands(failed as u64));
    }
    match &list.between {
        Some(hours) if list.nodes.iter().any(|node| node.waiting) => {
            format!("{line}, waiting for {}", escape_control_chars(hours))
        }
        _ => line,
    }
}

fn format_report(list: &WarmList) -> String {
    let (id, titles) = (escape_control_chars(&list.list), format_title_count(list.titles));
    if list.seconds_left == 0 {
        return format!("List {id} has ended, and unpinned {titles}.\n");
    }
    let scope = match &list.renditions[..] {
        _ if !list.whole => format!("the openings of {titles}"),
        [] => format!("{titles}, whole"),
        renditions => format!("{titles}, whole in {}", join_names(renditions)),
    };
    let rows = list.nodes.iter().map(|node| {
        let state = match &list.between {
            Some(hours) if node.waiting => format!("waiting for {hours}"),
            _ if is_busy(list, node) => "fetching".to_owned(),
            _ => "done".to_owned(),
        };
        let [done, failed] = [node.done, node.failed].map(|count| Cell::Number(count as f64, 0));
        let size = Cell::text(format_size(compute_stored_bytes(node)));
        vec![Cell::text(&node.name), done, failed, size, Cell::Text(state)]
    });
    let table = TextTable::new("", &["node", "cached", "failed", "size", "state"], rows);
    let left = format_duration(Duration::from_secs(list.seconds_left));
    let mut text = format!("List {id}: {scope}, for another {left}\n\n{table}");
    if !list.failures.is_empty() {
        text += "\nNot warmed:\n";
    }
    for (title, (nodes, error)) in group_failures(list) {
        let node_suffix = if nodes.len() < list.nodes.len() {
            format!(" (on {})", nodes.join(", "))
        } else {
            String::new()
        };
        text += &format!("  {}\n", escape_control_chars(&format!("{title}: {error}{node_suffix}")));
    }
    text
}

/// Maps each failed title to the nodes where it failed and the first node's error.
fn group_failures(list: &WarmList) -> BTreeMap<&str, (Vec<&str>, &str)> {
    let mut failures = BTreeMap::new();
    for failure in &list.failures {
        let entry = failures.entry(&*failure.title).or_insert((Vec::new(), &*failure.error));
        entry.0.push(&*failure.node);
    }
    failures
}

fn compute_stored_bytes(node: &WarmListNode) -> u64 {
    node.bytes.saturating_sub(node.bytes_to_fetch)
}

fn format_title_count(titles: usize) -> String {
    if titles == 1 {
        "1 title".to_owned()
    } else {
        format!("{} titles", format_thousands(titles as u64))
    }
}
