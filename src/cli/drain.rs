//! `closer drain`.

use std::time::Duration;

use anyhow::ensure;
use serde_json::json;

use super::admin::NodeArgs;
use crate::admin::responses::DrainResponse;
use crate::util::quantity::{format_duration, parse_duration};

const EXAMPLES: &str = "\
The node fails /readyz from now on but still serves, and transfers the units that only it has to its \
siblings. The command fails if some remain after --timeout.

Examples:
  closer drain && systemctl restart closer
  closer drain --node http://edge-2.example.com:9090 --timeout 90s
  closer drain --resume";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
pub(super) struct Args {
    /// How long to wait for the siblings
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    timeout: Duration,
    /// Put a drained node back in service
    #[arg(long, conflicts_with = "timeout")]
    resume: bool,
    #[command(flatten)]
    node: NodeArgs,
}

pub(super) fn run(Args { timeout, resume, node }: Args) -> anyhow::Result<()> {
    const ROUTE: &str = "/admin/drain";
    if resume {
        let format_table = |_: &DrainResponse| "The node is back in service.\n".into();
        return node
            .call_and_print_response(ROUTE, Some(&json!({"resume": true})), format_table)
            .map(drop);
    }
    let format_table = |response: &DrainResponse| match response.drained {
        true => "The node is drained: it can stop without a planned unit being lost.\n".into(),
        false => String::new(),
    };
    let fields = json!({"timeout": format_duration(timeout)});
    let DrainResponse { drained, units_left } =
        node.call_and_print_response(ROUTE, Some(&fields), format_table)?;
    ensure!(
        drained,
        "units that only this node has: {units_left}. It stays out of service; repeat this to wait \
         longer, stop it and lose them, or undo the drain with --resume"
    );
    Ok(())
}
