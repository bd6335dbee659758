//! Resolves an operator's rendition selectors.

use crate::catalog::LadderEntry;
use crate::media::TrackKind;

/// Returns the entries of `ladder` that match `selectors`, plus all audio or text tracks if none of
/// that kind matches, since playback needs them. `ladder` pairs entries with opening names.
pub(super) fn select_renditions<'a>(
    ladder: &'a [(LadderEntry, &str)],
    selectors: &[String],
) -> Vec<&'a LadderEntry> {
    let main_track = ladder.iter().map(|(entry, _)| entry.track).min();
    let main_entries = ladder.iter().filter(|(entry, _)| Some(entry.track) == main_track);
    let max_rank = main_entries.map(|(entry, _)| entry.rank).max();
    let is_named = |(entry, name): &(LadderEntry, &str)| {
        selectors.iter().any(|selector| match selector.as_str() {
            "lowest" => Some(entry.track) == main_track && entry.rank == 0,
            "highest" => Some(entry.track) == main_track && Some(entry.rank) == max_rank,
            selector => name.strip_suffix(selector).is_some_and(|before| {
                before.is_empty() || before.ends_with(['#', '/']) || selector.starts_with('/')
            }),
        })
    };
    let named = Vec::from_iter(ladder.iter().filter(|it| is_named(it)).map(|it| it.0.track));
    let is_implied = |track: TrackKind| {
        matches!(track, TrackKind::Audio | TrackKind::Text)
            && !named.is_empty()
            && !named.contains(&track)
    };
    let selected = ladder.iter().filter(|named_entry| {
        selectors.is_empty() || is_named(named_entry) || is_implied(named_entry.0.track)
    });
    selected.map(|(entry, _)| entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::UnitId;

    #[test]
    fn selects_renditions_by_rank_id_or_playlist_with_audio() {
        let ladder = [
            (0, TrackKind::Video, 0, "/t/m.mpd#480p"),
            (1, TrackKind::Video, 1, "/t/hd/v.m3u8"),
            (2, TrackKind::Audio, 0, "/t/m.mpd#en"),
            (3, TrackKind::Audio, 1, "/t/m.mpd#fr"),
            (4, TrackKind::Image, 0, "/t/m.mpd#thumbs"),
        ]
        .map(|(id, track, rank, name)| {
            (LadderEntry { rendition: UnitId(id), bandwidth: 1, track, rank }, name)
        });
        let selected = |words: &[&str]| {
            let selectors = Vec::from_iter(words.iter().map(|selector| selector.to_string()));
            Vec::from_iter(
                select_renditions(&ladder, &selectors).iter().map(|entry| entry.rendition.0),
            )
        };
        assert_eq!(selected(&[]), [0, 1, 2, 3, 4]);
        assert_eq!(selected(&["highest"]), [1, 2, 3]);
        assert_eq!(selected(&["hd/v.m3u8"]), [1, 2, 3]);
        assert_eq!(selected(&["lowest", "fr"]), [0, 3]);
        assert_eq!(selected(&["480p", "en"]), [0, 2]);
        assert_eq!(selected(&["80p"]), [0; 0]);
    }
}
