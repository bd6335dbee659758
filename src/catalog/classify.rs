//! Classifies a requested object by the manifests in the catalog.

use std::sync::Arc;

use super::groups::{self, GroupFull};
use super::opening::{Opening, OpeningPart};
use super::{Catalog, LastLiveState, Title, TitleKind};
use crate::config::UnitRule;
use crate::http::{Key, RangeSpec, RequestTarget, strip_query};
use crate::media::{PathPattern, UrlEvidence};

#[derive(Clone, Debug, Default)]
pub(crate) enum ObjectClass {
    /// An object of a unit, with the index of the part in which the requested range begins, if any.
    Opening(Arc<Opening>, Option<usize>),
    /// A segment of a known on-demand title, after its opening.
    LaterSegment,
    LiveSegment,
    Manifest(TitleKind),
    /// A decryption key, DRM licence or time source.
    Licence,
    /// An object that no known manifest references.
    #[default]
    Unknown,
}

impl ObjectClass {
    /// Whether a manifest or unit rule references the object as media, init data or an index.
    pub fn is_segment(&self) -> bool {
        matches!(self, Self::Opening(..) | Self::LaterSegment | Self::LiveSegment)
    }

    /// Whether the object is a live manifest, whose body changes between requests.
    pub fn is_dynamic(&self) -> bool {
        matches!(self, Self::Manifest(TitleKind::Live { .. }))
    }

    pub fn is_live(&self) -> bool {
        self.is_dynamic() || matches!(self, Self::LiveSegment)
    }

    /// Whether an object of this class can be the root of a known title.
    pub fn can_be_title(&self) -> bool {
        matches!(self, Self::Opening(..) | Self::Manifest(_))
    }

    /// Whether the object is a progressive media file, which is a title without a manifest.
    pub fn is_standalone_file(&self) -> bool {
        matches!(self, Self::Opening(it, _) if it.id.0 == it.title.0 && !groups::is_group(it))
    }

    pub fn part(&self) -> Option<&OpeningPart> {
        let Self::Opening(opening, part) = self else { return None };
        opening.parts.get((*part)?)
    }
}

/// The catalog's information on a requested object.
#[derive(Clone, Debug, Default)]
pub(crate) struct ObjectClassification {
    pub class: ObjectClass,
    /// The key of the root manifest that references the object, or else of the object itself.
    pub title: Key,
    /// A cached response validated before this timestamp must be revalidated.
    pub not_before: u64,
    /// Like `not_before`, but only for a cached response with an assumed TTL.
    pub assumed_not_before: u64,
    /// Whether the object's title must be parsed again to build its segment index.
    pub lacks_index: bool,
    /// The last live state of a manifest that is or was live, or that references a live playlist.
    pub last_live: Option<LastLiveState>,
    /// The evidence of credentials in the manifest's URLs; valid only if the object is a manifest.
    pub url_evidence: UrlEvidence,
    /// Whether a live packager is still appending to the file.
    pub is_growing: bool,
}

impl Catalog {
    pub fn classify_target(
        &self,
        target: &RequestTarget,
        range_spec: RangeSpec,
        origin: u8,
        rules: &[UnitRule],
    ) -> ObjectClassification {
        if self.titles.is_empty() && rules.is_empty() {
            return ObjectClassification { title: target.key, ..ObjectClassification::default() };
        }
        let (class, title) = self.find_class_and_title(target, range_spec, origin, rules);
        // Re-encoding may leave a media playlist unchanged, so its parent's `changed_at` applies.
        let parent = self.get_parent(title);
        let own = self.get_title(title);
        let live = own.and_then(|own| self.find_live_title_by_path(own));
        let related_titles =
            [own.filter(|_| title != target.key), parent, live].into_iter().flatten();
        let not_before = related_titles.map(|title| title.changed_at).max().unwrap_or(0);
        let (mut last_live, mut url_evidence) = (None, UrlEvidence::Plain);
        let assumed_not_before = match class {
            ObjectClass::Manifest(_) => {
                let live_child = self.live_names.get_parent(target.key);
                last_live = live.or(own).and_then(Title::last_live_state).or(live_child);
                url_evidence = own.map_or(url_evidence, |own| own.url_evidence);
                live_child.map_or(0, |child| child.at)
            }
            ObjectClass::LiveSegment => self.live_names.get_cutoff(target.key),
            // The licence may have been cached before its manifest was parsed.
            ObjectClass::Licence => u64::MAX,
            _ => 0,
        };
        let is_growing = matches!(class, ObjectClass::LiveSegment)
            && own
                .and_then(|own| own.live_state.as_ref())
                .is_some_and(|it| it.growing_files.contains(&Key::from_name(target.path)));
        let lacks_index = self.find_unindexed_entries(title).next().is_some();
        let title = parent.map_or(title, Title::key);
        ObjectClassification {
            class,
            title,
            not_before,
            assumed_not_before,
            lacks_index,
            last_live,
            url_evidence,
            is_growing,
        }
    }

    /// A manifest is keyed by its path while it is live, and by its full name once it has ended.
    fn find_live_title_by_path(&self, title: &Title) -> Option<&Title> {
        let path = Some(strip_query(&title.name)).filter(|path| path.len() < title.name.len())?;
        self.get_live_title(path)
    }

    fn get_live_title(&self, path: &str) -> Option<&Title> {
        self.get_title(Key::from_name(path)).filter(|it| matches!(it.kind, TitleKind::Live { .. }))
    }

    pub(super) fn find_class_and_title(
        &self,
        target: &RequestTarget,
        range_spec: RangeSpec,
        origin: u8,
        rules: &[UnitRule],
    ) -> (ObjectClass, Key) {
        let key = target.key;
        let is_group = |opening: &Opening| !rules.is_empty() && groups::is_group(opening);
        // Prefer a group, then a unit that counts this request as a view, then any unit with `key`.
        let candidates = self
            .find_openings_containing(key)
            .map(|opening| (opening, opening.find_part(key, range_spec)));
        let best = candidates.max_by_key(|(opening, part)| {
            (is_group(opening), part.map(|index| opening.parts[index].is_viewed_by(range_spec)))
        });
        if !rules.is_empty() && !best.is_some_and(|(opening, _)| is_group(opening)) {
            match groups::match_group(&self.units, target, origin, rules) {
                Some(Ok(group)) => {
                    let part = group.parts.len() - 1;
                    return (ObjectClass::Opening(Arc::new(group), Some(part)), key);
                }
                Some(Err(GroupFull)) => return (ObjectClass::LaterSegment, key),
                None => {}
            }
        }
        if let Some((opening, part)) = best {
            return (ObjectClass::Opening(opening.clone(), part), opening.title);
        }
        if let Some(manifest) = self.find_manifest(target) {
            return (ObjectClass::Manifest(manifest.kind), manifest.key());
        }
        if let Some(title) = self.licences.get(&key) {
            return (ObjectClass::Licence, *title);
        }
        match self.find_title_by_segment(target.path).filter(|_| !self.parents.contains_key(&key)) {
            Some(title) if matches!(title.kind, TitleKind::Live { .. }) => {
                (ObjectClass::LiveSegment, title.key())
            }
            Some(title) => (ObjectClass::LaterSegment, title.key()),
            None => (ObjectClass::Unknown, key),
        }
    }

    /// The root manifest that references `target`, unless that is `target` itself.
    pub fn find_root_manifest(&self, target: &RequestTarget) -> Option<&Title> {
        let own =
            match self.titles.contains_key(&target.key) || self.parents.contains_key(&target.key) {
                true => target.key,
                false => self.find_class_and_title(target, RangeSpec::Whole, 0, &[]).1,
            };
        let root = self.peek_title(*self.parents.get(&own).unwrap_or(&own));
        root.filter(|root| root.kind != TitleKind::Group && root.key() != target.key)
    }

    pub fn is_opening_part(&self, key: Key) -> bool {
        self.find_openings_containing(key).next().is_some()
    }

    pub(super) fn find_openings_containing(&self, key: Key) -> impl Iterator<Item = &Arc<Opening>> {
        self.objects.get(&key).into_iter().flatten().filter_map(|id| self.units.get(id))
    }

    fn find_manifest(&self, target: &RequestTarget) -> Option<&Title> {
        let live = || self.get_live_title(target.path);
        self.get_title(target.key).or_else(live).filter(|title| title.kind != TitleKind::File)
    }

    pub fn find_title_by_segment(&self, path: &str) -> Option<&Title> {
        if self.patterns.is_empty() {
            return None;
        }
        PathPattern::list_candidates(path)
            .find_map(|pattern| self.get_title(*self.patterns.get(&pattern)?))
    }
}
