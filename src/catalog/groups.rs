//! Units that a config rule defines by URL. A group's parts are added as viewers request them.

use std::sync::Arc;

use foldhash::HashMap;

use super::opening::{FULL_SPAN, Opening, OpeningPart, PartRole};
use super::{Title, TitleKind};
use crate::config::UnitRule;
use crate::http::{Key, RequestTarget, split_host};
use crate::policy::UnitId;

/// The maximum number of parts per group; further matches are classified as `LaterSegment`.
const MAX_PARTS: usize = 1024;

/// Returns the existing or new group that matches `target`, with `target` added as a part.
pub(super) fn match_group(
    units: &HashMap<UnitId, Arc<Opening>>,
    target: &RequestTarget,
    origin: u8,
    rules: &[UnitRule],
) -> Option<Result<Opening, GroupFull>> {
    let (host, path) = split_host(target.path);
    let (rule, captures) = rules.iter().find_map(|it| Some((it, it.pattern.captures(path)?)))?;
    let mut name = if host.is_empty() { String::new() } else { format!("{host} ") };
    captures.expand(&rule.unit, &mut name);
    let title = Key::from_name(&format_title_name(&name));
    let id = UnitId(title.0);
    let mut group = match units.get(&id) {
        Some(group) if group.parts.len() >= MAX_PARTS => return Some(Err(GroupFull)),
        Some(group) => Opening::clone(group),
        None => Opening { id, name: name.into(), title, origin, parts: vec![], is_pending: false },
    };
    let part = OpeningPart::new(target.name.as_ref().into(), FULL_SPAN, PartRole::Media, 1);
    group.add_group_part(part, rule.first.as_ref().map(|first| first.is_match(path)));
    Some(Ok(group))
}

pub(super) struct GroupFull;

/// Prefixes `group` with `group `, which no path has, so its key cannot collide with a manifest's.
fn format_title_name(group: &str) -> String {
    format!("group {group}")
}

pub(super) fn is_group(opening: &Opening) -> bool {
    opening.id.0 == opening.title.0
        && opening.title == Key::from_name(&format_title_name(&opening.name))
}

/// Builds the title of `group`, adding the parts of `existing` that `group` lacks.
pub(super) fn merge_group(group: Opening, existing: Option<&Opening>) -> Title {
    let mut parts = group.parts;
    for part in existing.into_iter().flat_map(|existing| &existing.parts) {
        if parts.len() < MAX_PARTS && parts.iter().all(|it| it.key != part.key) {
            parts.push(part.clone());
        }
    }
    let empty = Title::new(format_title_name(&group.name).into(), TitleKind::Group, 0, 0);
    Title { openings: vec![Arc::new(Opening { parts, ..group })], ..empty }
}
