//! `closer tail`: polls one node for the cluster's latest requests.

use std::io::{self, ErrorKind, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Context;

use super::admin::{NodeArgs, join_names};
use super::output::OutputFormat;
use crate::admin::TailBatch;
use crate::stats::LoggedRequest;
use crate::util::quantity::format_size;
use crate::util::table::{escape_control_chars, format_thousands};

const EXAMPLES: &str = "\
A request is shown when its response has ended. With --format json, each is one line, with the \
fields of the JSON access log. Ctrl-C stops.

Examples:
  closer tail
  closer tail --misses --match '/films/*.m4s'
  closer tail --format json | jq 'select(.seconds > 1)'";

/// The delay between polls, skipped after a batch of at least `MIN_BUSY_BATCH_LEN` requests.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const MIN_BUSY_BATCH_LEN: usize = 500;
/// How long to retry failed polls after a successful one, so that the node can restart.
const RECONNECT_TIMEOUT: Duration = Duration::from_mins(1);

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// Only requests whose URL or title contains this text; * is a wildcard
    #[arg(long = "match", value_name = "PATTERN")]
    pattern: Option<String>,
    /// Only requests served from the origin, or that failed because of an origin error
    #[arg(long)]
    misses: bool,
    #[command(flatten)]
    node: NodeArgs,
}

pub(super) fn run(Args { pattern, misses, node }: Args) -> anyhow::Result<()> {
    let pattern = pattern.unwrap_or_default();
    let pattern: String = url::form_urlencoded::byte_serialize(pattern.as_bytes()).collect();
    let (client, target) =
        (node.create_client()?, format!("/admin/tail?misses={misses}&match={pattern}"));
    let first: TailBatch = client.call_route(&target, None)?;
    let target = format!("{target}&listener={}", first.listener);
    eprintln!("listening to {}", join_names(&first.began));
    let mut unreached = Vec::new();
    report_unreachable_nodes(&mut unreached, first.unreached);
    let mut failing_since = None;
    loop {
        let batch: TailBatch = match client.call_route(&target, None) {
            Ok(batch) => batch,
            Err(error) => {
                if failing_since.is_none() {
                    eprintln!("note: {error:#}; trying again for {RECONNECT_TIMEOUT:?}");
                }
                if failing_since.get_or_insert_with(Instant::now).elapsed() > RECONNECT_TIMEOUT {
                    return Err(error);
                }
                sleep(POLL_INTERVAL);
                continue;
            }
        };
        failing_since = None;
        if !batch.began.is_empty() {
            eprintln!(
                "note: listening to {} from now on; earlier requests are not shown",
                join_names(&batch.began)
            );
        }
        match print_batch(&batch, node.format) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            written => written.context("cannot write to standard output")?,
        }
        if batch.lost > 0 {
            eprintln!(
                "note: {} requests were dropped because the output fell behind; --match or --misses narrows them",
                format_thousands(batch.lost)
            );
        }
        report_unreachable_nodes(&mut unreached, batch.unreached);
        if batch.requests.len() < MIN_BUSY_BATCH_LEN {
            sleep(POLL_INTERVAL);
        }
    }
}

fn report_unreachable_nodes(previous: &mut Vec<String>, current: Vec<String>) {
    if current.iter().any(|node| !previous.contains(node)) {
        eprintln!("note: omitting unreachable nodes: {}", join_names(&current));
    }
    *previous = current;
}

fn print_batch(batch: &TailBatch, format: OutputFormat) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    for request in &batch.requests {
        match format {
            OutputFormat::Table => {
                writeln!(out, "{}", escape_control_chars(&format_request(request)))?
            }
            OutputFormat::Json => writeln!(out, "{}", serde_json::to_string(request)?)?,
        }
    }
    out.flush()
}

fn format_request(request: &LoggedRequest) -> String {
    let LoggedRequest { time, node, client, method, url, status, .. } = request;
    let clock = time.split_once('T').map_or(&**time, |(_, clock)| clock);
    let source = request.source.as_ref().or(request.failure.as_ref()).map_or("-", String::as_str);
    let (size, milliseconds) = (format_size(request.bytes), 1e3 * request.seconds);
    let host = request.host.as_deref().unwrap_or_default();
    let mut line = format!(
        "{clock} {node} {client} {status} {source:7} {size:>8} {milliseconds:6.1} ms {method} {host}{url}"
    );
    line.extend(request.range.as_ref().map(|range| format!(" {range}")));
    line.extend(request.cause.as_ref().map(|cause| format!(" cause={cause}")));
    line
}
