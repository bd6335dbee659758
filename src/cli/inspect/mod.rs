//! `closer inspect`: the openings of a manifest or MP4, as the proxy derives them.

mod remote;
mod report;

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use url::Url;

use self::remote::RemoteClient;
pub(super) use self::remote::redact_url;
use self::report::InspectReport;
use super::output::{OutputFormat, print_text};
use super::process::read_env_var;
use crate::media::{
    self, ByteRange, Manifest, MediaFormat, MediaPart, OpeningProbe, PlaylistImports, ProbeStep,
    limits,
};
use crate::util::quantity::parse_duration;

/// The base URL of a local file when `--base` is not given.
const DEFAULT_BASE: &str = "http://localhost/";
const OPENING_VARIABLE: &str = "CLOSER_OPENING";
const DEFAULT_OPENING: Duration = Duration::from_secs(12);

const EXAMPLES: &str = "\
Examples:
  closer inspect https://videos.example.com/films/amber/manifest.mpd
  closer inspect film.mp4 --opening 8s
  closer inspect 720p.m3u8 --base https://videos.example.com/films/amber/720p.m3u8 --format json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// A DASH manifest, HLS playlist or MP4. For a URL, the playlists and indexes that it names on
    /// the same host are fetched too; for a file, nothing is
    #[arg(value_name = "FILE|URL")]
    source: String,
    /// The URL at which the file is served [default: http://localhost/ and the file's name]
    #[arg(long, value_name = "URL", value_parser = parse_http_url)]
    base: Option<Url>,
    /// The duration of each rendition's opening, instead of CLOSER_OPENING [default: 12s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    opening: Option<Duration>,
    /// How to print the result
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: OutputFormat,
}

pub(super) fn run(args: Args) -> Result<()> {
    let opening = match (args.opening, read_env_var(OPENING_VARIABLE)) {
        (Some(flag), _) => flag,
        (None, Some(text)) => parse_duration(&text).context(OPENING_VARIABLE)?,
        (None, None) => DEFAULT_OPENING,
    };
    ensure!(!opening.is_zero(), "--opening must be above 0; give a duration like 12s");
    let report = if args.source.contains("://") {
        ensure!(
            args.base.is_none(),
            "--base is for a file, and a URL is its own base; leave it out"
        );
        let url = parse_http_url(&args.source)?;
        inspect_url(&url, opening)
            .with_context(|| format!("cannot inspect {}", redact_url(&url)))?
    } else {
        inspect_file(Path::new(&args.source), args.base, opening)
            .with_context(|| format!("cannot inspect {}", args.source))?
    };
    match args.format {
        OutputFormat::Table => print_text(&report)?,
        OutputFormat::Json => print_text(serde_json::to_string_pretty(&report)? + "\n")?,
    }
    if !report.failures.is_empty() {
        bail!("some openings are missing:\n  {}", report.failures.join("\n  "));
    }
    Ok(())
}

pub(super) fn parse_http_url(text: &str) -> Result<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    // The error omits `text`, which may contain a password or a token.
    let mut url = url
        .context("that is not an HTTP URL; write it like https://example.com/title/manifest.mpd")?;
    url.set_fragment(None);
    Ok(url)
}

fn inspect_file(path: &Path, base: Option<Url>, opening: Duration) -> Result<InspectReport> {
    let mut url = base.map_or_else(|| Url::parse(DEFAULT_BASE), Ok)?;
    if url.path().ends_with('/')
        && let (Some(name), Ok(mut segments)) = (path.file_name(), url.path_segments_mut())
    {
        segments.pop_if_empty().push(&name.to_string_lossy());
    }
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    (&file).take(limits::MAX_MANIFEST_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(!bytes.is_empty(), "the file is empty");

    let mut report = InspectReport::default();
    if media::sniff_format(&bytes) == Some(MediaFormat::Mp4) {
        let probe = OpeningProbe::for_mp4(url.clone(), opening);
        report.add_file(&url, run_probe(probe, |_, range| read_range(&mut file, range))?);
    } else {
        let manifest = media::parse_manifest(&bytes, &url, opening, &PlaylistImports::default())?;
        report.add_manifest(&url, manifest);
    }
    Ok(report)
}

fn read_range(file: &mut File, range: ByteRange) -> Result<(Vec<u8>, u64)> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(range.first))?;
    file.take(range.len()).read_to_end(&mut bytes)?;
    Ok((bytes, file.metadata()?.len()))
}

fn inspect_url(url: &Url, opening: Duration) -> Result<InspectReport> {
    let remote = RemoteClient::new(url)?;
    let mut report = InspectReport::default();
    let (url, bytes) = remote.fetch_document(url)?;
    if media::sniff_format(&bytes) == Some(MediaFormat::Mp4) {
        let probe = OpeningProbe::for_mp4(url.clone(), opening);
        report.add_file(&url, run_probe(probe, |url, range| remote.fetch_range(url, range))?);
        return Ok(report);
    }
    let mut manifest = media::parse_manifest(&bytes, &url, opening, &PlaylistImports::default())?;
    read_indexes(&remote, &mut manifest, &mut report);
    let children = manifest.children.clone();
    report.add_manifest(&url, manifest);
    for child in children.iter().filter(|child| remote.is_same_origin(&child.url)) {
        let read = remote.fetch_document(&child.url).and_then(|(url, bytes)| {
            Ok((media::parse_manifest(&bytes, &url, opening, &child.imports)?, url))
        });
        match read {
            Ok((manifest, url)) => report.add_child(&child.url, &url, manifest),
            Err(error) => report.add_failure(&child.url, &error),
        }
    }
    Ok(report)
}

fn read_indexes(remote: &RemoteClient, manifest: &mut Manifest, report: &mut InspectReport) {
    for rendition in &mut manifest.renditions {
        let Some(probe) =
            rendition.probe.clone().filter(|probe| remote.is_same_origin(probe.next_read().0))
        else {
            continue;
        };
        let file = probe.next_read().0.clone();
        match run_probe(probe, |url, range| remote.fetch_range(url, range)) {
            Ok(parts) => (rendition.parts, rendition.probe) = (parts, None),
            Err(error) => report.add_failure(&file, &error),
        }
    }
}

/// Runs `probe` to completion. `read` returns a range's bytes and the length of the whole file.
fn run_probe(
    mut probe: OpeningProbe,
    mut read: impl FnMut(&Url, ByteRange) -> Result<(Vec<u8>, u64)>,
) -> Result<Vec<MediaPart>> {
    loop {
        let (url, range) = probe.next_read();
        let (bytes, total) = read(url, range)?;
        match probe.feed_bytes(&bytes, total)? {
            ProbeStep::More(next) => probe = next,
            ProbeStep::Done(parts, _) => return Ok(parts),
        }
    }
}
