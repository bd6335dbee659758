//! `closer doctor`: why a title would not be cached, and the route config that fixes it.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::json;

use super::client;
use super::inspect::{parse_http_url, redact_url};
use super::output::{OutputFormat, print_json, print_text};
use crate::config::{self, Config, ConfigInputs};
use crate::tools::doctor::{self, TitleDiagnosis};
use crate::util::table::escape_control_chars;

const WRAP_WIDTH: usize = 92;

const EXAMPLES: &str = "\
It requests a title's manifests and first segments from the origin a few times, as two viewers, and
follows its redirects. Findings are printed as comments, so the whole output is a config file.

Examples:
  closer doctor https://videos.example.com/films/amber/main.m3u8 > closer.toml
  closer doctor https://videos.example.com/films/amber/main.m3u8 --config closer.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// A manifest or media file at the origin, with a token if it needs one
    url: String,
    /// Play the title with this file's route, and report the remaining problems
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How to print the result
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: OutputFormat,
}

pub(super) fn run(args: Args) -> Result<()> {
    let (url, is_new) = (parse_http_url(&args.url)?, args.config.is_none());
    let config = match args.config {
        Some(file) => config::load_settings(&ConfigInputs::new(Vec::new(), Some(file)))?.config,
        None => Config {
            ca_file: client::read_ca_file_variable(),
            ..Config::new(url.origin().ascii_serialization().parse()?, PathBuf::new())
        },
    };
    let result = client::create_runtime()?.block_on(doctor::diagnose_title(&url, config));
    let diagnosis = result.with_context(|| format!("cannot diagnose {}", redact_url(&url)))?;
    let TitleDiagnosis { findings, fixes, config, route, failure } = &diagnosis;
    let settings = doctor::format_fixes(fixes, &config.origins[*route], is_new);
    match args.format {
        OutputFormat::Json => {
            print_json(&json!({"findings": findings, "config": settings, "error": failure}))?
        }
        OutputFormat::Table if failure.is_some() && findings.is_empty() => {}
        OutputFormat::Table => print_text(format_findings(&diagnosis, is_new) + &settings)?,
    }
    if let Some(failure) = failure {
        bail!("{} could not be played: {}", redact_url(&url), escape_control_chars(failure));
    }
    Ok(())
}

fn format_findings(
    TitleDiagnosis { findings, fixes, config, route, .. }: &TitleDiagnosis,
    is_new: bool,
) -> String {
    let numbered = findings.iter().zip(1..);
    let mut text: String =
        numbered.map(|(it, number)| wrap_comment(&format!("{number}."), it)).collect();
    if findings.is_empty() {
        text += "# Nothing would keep this title from being cached, or make that unsafe.\n";
    }
    if !is_new && !fixes.is_empty() {
        text += &format!(
            "# Set these in the route {}:\n",
            escape_control_chars(&config.origins[*route].label())
        );
    }
    text
}

/// Wraps `finding` as TOML comments. Control characters from the origin are escaped.
fn wrap_comment(prefix: &str, finding: &str) -> String {
    let mut lines = vec![format!("# {prefix}")];
    for word in escape_control_chars(finding).split_whitespace() {
        match lines.last_mut().filter(|line| line.len() + word.len() < WRAP_WIDTH) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(format!("#    {word}")),
        }
    }
    lines.join("\n") + "\n#\n"
}
