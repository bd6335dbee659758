//! The output of `closer inspect`.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;
use url::Url;

use super::remote::redact_url;
use crate::media::{LiveTiming, Manifest, MediaPart, MediaRole, Rendition, TrackKind};
use crate::util::quantity::format_size;

#[derive(Default, Serialize)]
pub(super) struct InspectReport {
    live: bool,
    #[serde(skip)]
    live_timing: Option<LiveTiming>,
    units: Vec<UnitReport>,
    /// The media playlists that a multivariant playlist references.
    playlists: Vec<PlaylistReport>,
    keys: BTreeSet<String>,
    /// The hosts of absolute URLs in the manifests.
    hosts: BTreeSet<String>,
    #[serde(skip)]
    pub failures: Vec<String>,
}

#[derive(Serialize)]
struct UnitReport {
    id: String,
    track: TrackKind,
    size_bytes: u64,
    /// False if the rendition's remaining objects are listed in an index that was not fetched.
    complete: bool,
    objects: Vec<ObjectReport>,
}

#[derive(Serialize)]
struct ObjectReport {
    url: String,
    range: Option<[u64; 2]>,
    role: MediaRole,
    size_bytes: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    alternatives: Vec<String>,
}

#[derive(Serialize)]
struct PlaylistReport {
    url: String,
    track: TrackKind,
    read: bool,
}

impl InspectReport {
    pub(super) fn add_manifest(&mut self, url: &Url, manifest: Manifest) {
        self.live_timing = self.live_timing.or(manifest.live);
        self.live = self.live_timing.is_some();
        self.units.extend(
            manifest.renditions.into_iter().map(|rendition| UnitReport::new(url, rendition)),
        );
        self.playlists.extend(manifest.children.into_iter().map(|child| PlaylistReport {
            url: child.url.into(),
            track: child.imports.track.unwrap_or_default(),
            read: false,
        }));
        self.keys.extend(manifest.keys.into_iter().map(String::from));
        self.hosts
            .extend(manifest.absolute_urls.iter().map(|url| url.origin().ascii_serialization()));
    }

    /// Adds the playlist that its parent references as `reference` and that was served at `url`.
    pub(super) fn add_child(&mut self, reference: &Url, url: &Url, manifest: Manifest) {
        for playlist in &mut self.playlists {
            playlist.read |= playlist.url == reference.as_str();
        }
        self.add_manifest(url, manifest);
    }

    pub(super) fn add_failure(&mut self, url: &Url, error: &anyhow::Error) {
        self.failures.push(format!("{}: {error:#}", redact_url(url)));
    }

    pub(super) fn add_file(&mut self, url: &Url, parts: Vec<MediaPart>) {
        let rendition = Rendition { parts, ..Rendition::default() };
        self.units.push(UnitReport::new(url, rendition));
    }
}

impl fmt::Display for InspectReport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for unit in &self.units {
            writeln!(out, "{unit}")?;
        }
        let unread = self.playlists.iter().filter(|playlist| !playlist.read);
        let unread: BTreeSet<_> =
            unread.map(|p| format!("{:<6} {}", p.track.name(), p.url)).collect();
        let lists = [
            ("Playlists not read (each is a unit; inspect it on its own)", &unread),
            ("Keys and licences (never part of an opening)", &self.keys),
            (
                "Hosts named by absolute URL (players go there directly, unless rewritten)",
                &self.hosts,
            ),
        ];
        for (title, lines) in lists.into_iter().filter(|(_, lines)| !lines.is_empty()) {
            writeln!(out, "{title}:\n  {}\n", Vec::from_iter(lines.iter().cloned()).join("\n  "))?;
        }
        match self.live_timing {
            Some(LiveTiming { segment, part }) => {
                let parts = part.map_or(String::new(), |part| format!(" in parts of {part:.2?}"));
                writeln!(
                    out,
                    "Live, with segments of {segment:.2?}{parts}: it has no opening and is never planned."
                )
            }
            None => {
                let size = format_size(
                    self.units.iter().fold(0, |sum, unit| unit.size_bytes.saturating_add(sum)),
                );
                writeln!(out, "Units: {}, about {size} in all.", self.units.len())
            }
        }
    }
}

impl UnitReport {
    fn new(manifest: &Url, rendition: Rendition) -> Self {
        let id = rendition.format_unit_name(manifest.as_str());
        let Rendition { track, mut parts, probe, .. } = rendition;
        // If the manifest lists no parts, report the whole file instead.
        if parts.is_empty() {
            parts.extend(probe.as_ref().map(|probe| probe.file().clone()));
        }
        let size_bytes = parts.iter().map(|part| part.size).sum();
        let object = |part: MediaPart| ObjectReport {
            url: part.url.into(),
            range: part.range.map(|range| [range.first, range.last]),
            role: part.role,
            size_bytes: part.size,
            alternatives: part.alternatives.into_iter().map(String::from).collect(),
        };
        let objects = parts.into_iter().map(object).collect();
        Self { id, track, size_bytes, complete: probe.is_none(), objects }
    }
}

impl fmt::Display for UnitReport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}  ({}, {})", self.id, self.track.name(), format_size(self.size_bytes))?;
        for object in &self.objects {
            let size = format_size(object.size_bytes);
            let (size, range) = match object.range {
                Some([first, last]) => (size, format!("  bytes {first}-{last}")),
                None => (format!("~{size}"), String::new()),
            };
            writeln!(out, "  {:<5} {size:>10}  {}{range}", object.role.name(), object.url)?;
            for url in &object.alternatives {
                writeln!(out, "  {:>16}  {url}", "or")?;
            }
        }
        if !self.complete {
            writeln!(
                out,
                "  The ranges of its media are in the file's index, which was not fetched."
            )?;
        }
        Ok(())
    }
}
