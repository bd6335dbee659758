//! `closer purge`.

use serde_json::json;

use super::admin::{NodeArgs, join_names};
use crate::admin::responses::{NodePurgeResult, PurgeResponse};
use crate::util::table::{Cell, TextTable, escape_control_chars};

const EXAMPLES: &str = "\
Each is a path, or a full URL of the proxy or the origin. Any one node purges the whole cluster.

Examples:
  closer purge /films/poster.jpg
  closer purge --title /films/amber/manifest.mpd
  closer purge --prefix /films/ --node https://edge-1.example.com:9090";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    #[command(flatten)]
    target: PurgeTargetArgs,
    #[command(flatten)]
    node: NodeArgs,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct PurgeTargetArgs {
    /// One object
    url: Option<String>,
    /// Every object whose path begins with this
    #[arg(long, value_name = "URL")]
    prefix: Option<String>,
    /// A manifest or MP4, and every object that it references
    #[arg(long, value_name = "URL")]
    title: Option<String>,
}

pub(super) fn run(Args { target, node }: Args) -> anyhow::Result<()> {
    let directory_url = target.url.clone().filter(|url| url.ends_with(['*', '/']));
    let fields = match target {
        PurgeTargetArgs { prefix: Some(prefix), .. } => json!({ "prefix": prefix }),
        PurgeTargetArgs { title: Some(title), .. } => json!({ "title": title }),
        PurgeTargetArgs { url, .. } => json!({ "url": url }),
    };
    let purged =
        node.call_and_print_response("/admin/purge", Some(&fields), format_purge_result)?;
    if let Some(url) = directory_url.filter(|_| purged.objects == 0) {
        let prefix = escape_control_chars(url.trim_end_matches('*'));
        eprintln!("note: a URL names one object; to purge by prefix, use --prefix '{prefix}'");
    }
    Ok(())
}

fn format_purge_result(purged: &PurgeResponse) -> String {
    let row =
        |node: &NodePurgeResult| vec![Cell::text(&node.name), Cell::Number(node.objects as f64, 0)];
    let table = TextTable::new("", &["node", "objects removed"], purged.nodes.iter().map(row));
    let mut text = table.to_string();
    if purged.objects == 0 {
        text += "\nNothing that is stored matched.\n";
    }
    if !purged.unreached.is_empty() {
        let names = join_names(&purged.unreached);
        text += &format!("\nNot reached: {names}. A node applies the purge when it is back.\n");
    }
    text
}
