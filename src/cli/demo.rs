//! `closer demo`: runs the demo cluster, and prints one line per planning window.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::SignalKind;

use super::process::{self, ShutdownSignals};
use crate::config::LogFormat;
use crate::tools::demo::{DemoSession, WindowStats};
use crate::util::quantity::parse_duration;

const EXAMPLES: &str = "\
Examples:
  closer demo
  closer demo --port 9000
  closer demo --windows 10";

const HEADING: &str =
    "  window  starts  store  sibling  origin  start-up delay      backhaul share";
/// The bar width for the no-cache baseline, chosen so that a line fits in 80 columns.
const BAR_WIDTH: usize = 11;
/// The number of runtime worker threads, which is sufficient for the demo's four nodes.
const THREAD_COUNT: usize = 2;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// The port of the page and the first node; 0 for any [default: 8080, or any if that is in use]
    #[arg(long)]
    port: Option<u16>,
    /// Stop after this many windows [default: run until Ctrl-C]
    #[arg(long, value_name = "N")]
    windows: Option<u64>,
    /// The interval between placement plans, and between output lines
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_window)]
    window: Duration,
}

fn parse_window(text: &str) -> anyhow::Result<Duration> {
    let window = parse_duration(text)?;
    anyhow::ensure!(
        window >= Duration::from_secs(1),
        "the window must be longer than a cold start; use at least 1s"
    );
    Ok(window)
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    super::logging::init_logging(LogFormat::Text, tracing::Level::WARN);
    process::raise_open_file_limit();
    let directory = tempfile::TempDir::with_prefix("closer-demo-")
        .context("cannot create a temporary cache directory; set TMPDIR to a writable directory")?;
    // `directory` outlives the runtime, so that no thread writes to it during its removal.
    process::block_on(THREAD_COUNT, run_demo(&args, directory.path()))
}

async fn run_demo(args: &Args, directory: &Path) -> anyhow::Result<()> {
    // SIGHUP (a closed terminal) also triggers cleanup.
    let mut stop = ShutdownSignals::register(&[SignalKind::hangup()])?;
    let mut demo = DemoSession::start(args.port, args.window, directory).await?;
    let printed = tokio::select! {
        printed = print_windows(&mut demo, args.windows.unwrap_or(u64::MAX)) => printed,
        () = stop.recv() => Ok(()),
    };
    // Suppress the warnings that each node would log as its siblings shut down.
    super::logging::disable_logging();
    stop.wait_for_drain(demo.stop()).await?;
    match printed {
        // A closed stdout ends the demo without an error.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        printed => printed.context("cannot write to standard output"),
    }
}

async fn print_windows(demo: &mut DemoSession, windows: u64) -> io::Result<()> {
    let mut out = io::stdout();
    writeln!(out, "{}\n\n{HEADING}", demo.format_banner())?;
    let baseline = demo.measure_baseline_and_start().await;
    writeln!(out, "{}", format_window_line("no cache", &baseline, &baseline))?;
    for number in 1..=windows {
        let stats = demo.measure_window(number).await;
        writeln!(out, "{}", format_window_line(&number.to_string(), &stats, &baseline))?;
    }
    Ok(())
}

fn format_window_line(label: &str, stats: &WindowStats, baseline: &WindowStats) -> String {
    let starts = stats.start_count();
    let mut line = format!("{label:>8}  {starts:6}");
    if let Some(delay) = stats.mean_delay() {
        let [store, sibling, origin] = [stats.store, stats.sibling, stats.origin]
            .map(|count| 100.0 * f64::from(count) / f64::from(starts));
        let bar = |share: f64| "#".repeat((BAR_WIDTH as f64 * share.min(1.0)).ceil() as usize);
        let (milliseconds, wait) =
            (1000.0 * delay, bar(delay / baseline.mean_delay().unwrap_or(delay)));
        let backhaul = stats.backhaul_ratio().unwrap_or_default();
        line += &format!(
            "  {store:4.0}%  {sibling:6.0}%  {origin:5.0}%  {milliseconds:4.0} ms {wait:BAR_WIDTH$}"
        );
        line += &format!(" {:3.0}% {}", 100.0 * backhaul, bar(backhaul));
    }
    if stats.failed > 0 {
        line += &format!("  ({} failed)", stats.failed);
    }
    line
}
