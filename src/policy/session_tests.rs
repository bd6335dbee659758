//! Policy tests with whole sessions. Every segment has 10 bytes, and an opening is one segment.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use proptest::prelude::*;

use super::*;

const TITLE_LENGTH: u32 = 200;

fn make_position(title: u64, position: u32) -> SegmentPosition {
    let [title, rendition] =
        [format!("{title}"), format!("{title}/video")].map(|it| UnitId::from_name(&it));
    SegmentPosition::new(title, rendition, position, TITLE_LENGTH)
}

fn make_segment(position: SegmentPosition) -> LaterSegment {
    let id = match position.is_in_opening() {
        true => position.rendition,
        false => UnitId::from_name(&format!("{}/{}", position.rendition.0, position.position)),
    };
    LaterSegment { unit: Unit { id, size: 10, origin: 0 }, position, home_key: id.0 }
}

fn make_node(name: &str, segments: u64) -> PolicyEngine {
    PolicyEngine::new(PolicySettings::new(PolicyKind::Adaptive, name, 10 * segments))
}

fn request_segment(policy: &mut PolicyEngine, location: SegmentPosition, step: PlaybackStep) {
    let segment = make_segment(location);
    policy.record_media_request(&location, step);
    if location.is_in_opening() {
        policy.record_view(segment.unit);
        _ = policy.admit_unit(segment.unit, None);
    } else {
        _ = policy.admit_segment(&segment);
    }
}

fn play_session(policy: &mut PolicyEngine, title: u64, positions: Range<u32>) {
    for position in positions.clone() {
        let step = PlaybackStep::from_position(position - positions.start);
        request_segment(policy, make_position(title, position), step);
    }
}

fn count_cached_segments(policy: &PolicyEngine, title: u64, positions: Range<u32>) -> usize {
    positions.filter(|&at| policy.is_cached(make_segment(make_position(title, at)).unit.id)).count()
}

/// A node whose capacity is filled by the first ten segments of titles 0 to 9.
fn make_full_node() -> PolicyEngine {
    let settings = make_node("a", 100).settings;
    let mut policy =
        PolicyEngine::new(PolicySettings { max_tracked: 800, max_segments: 800, ..settings });
    let mut random = Rng::with_seed(1);
    (0..400).for_each(|_| play_session(&mut policy, random.u64(0..10), 0..10));
    assert_eq!(count_popular_segments(&policy), 100);
    policy
}

fn count_popular_segments(policy: &PolicyEngine) -> usize {
    (0..10).map(|title| count_cached_segments(policy, title, 0..10)).sum()
}

fn estimate_requests(policy: &mut PolicyEngine, location: SegmentPosition) -> f64 {
    policy.utility.demand.estimate_demand(&location).requests
}

#[test]
fn evicts_unpopular_openings_for_popular_later_segments() {
    let mut policy = make_node("a", 10);
    (1..=10).for_each(|title| play_session(&mut policy, title, 0..1));
    (0..30).for_each(|_| play_session(&mut policy, 0, 0..8));
    assert_eq!(count_cached_segments(&policy, 0, 0..8), 8);
    assert_eq!(policy.cached_units().count(), 3);
    assert_eq!((policy.segment_bytes(), policy.cached_bytes()), (70, 100));
}

#[test]
fn caches_more_openings_with_higher_start_weight() {
    let openings = |start_weight| {
        let mut policy =
            PolicyEngine::new(PolicySettings { start_weight, ..make_node("a", 10).settings });
        let mut random = Rng::with_seed(1);
        // Title 0 has four times the viewers of each of the others.
        (0..2000)
            .for_each(|_| play_session(&mut policy, random.u64(0..13).saturating_sub(3), 0..10));
        policy.cached_units().count()
    };
    assert_eq!((openings(1.0), openings(20.0)), (1, 10));
}

#[test]
fn prioritizes_popular_resume_point_over_adjacent_segments() {
    let (mut policy, mut random) = (make_node("a", 2), Rng::with_seed(1));
    for _ in 0..100 {
        play_session(&mut policy, 0, 0..1);
        play_session(&mut policy, 0, 150..153);
        let random_position = random.u32(1..TITLE_LENGTH);
        play_session(&mut policy, 0, random_position..random_position + 1);
    }
    assert_eq!(
        (count_cached_segments(&policy, 0, 0..1), count_cached_segments(&policy, 0, 150..151)),
        (1, 1)
    );
}

#[test]
fn estimates_double_demand_for_audio_shared_by_two_video_tracks() {
    let mut policy = make_node("a", 10);
    let track = |number: u8, at| SegmentPosition {
        rendition: UnitId(number.into()),
        rank: number % 2,
        is_main: number < 2,
        ..make_position(0, at)
    };
    for iteration in 0..200 {
        for at in 0..10 {
            policy.record_media_request(&track(iteration % 2, at), PlaybackStep::from_position(at));
            policy.record_media_request(&track(2, at), PlaybackStep::Other);
        }
    }
    let ratio =
        estimate_requests(&mut policy, track(2, 5)) / estimate_requests(&mut policy, track(0, 5));
    assert!((1.8..2.2).contains(&ratio), "{ratio}");
}

#[test]
fn estimates_higher_lowest_rendition_demand_if_no_other_is_played() {
    let mut policy = make_node("a", 10);
    let rendition_position = |title, rank: u8, at| SegmentPosition {
        rendition: UnitId(rank.into()),
        rank,
        ..make_position(title, at)
    };
    let mut play = |title, rank| {
        policy.record_media_request(&rendition_position(title, rank, 0), PlaybackStep::Start);
        policy.record_media_request(&rendition_position(title, rank, 1), PlaybackStep::Next);
    };
    (0..500).for_each(|iteration| play(0, (iteration % 5) as u8));
    (0..5).for_each(|rank| {
        [(1, 0), (2, rank)].into_iter().for_each(|(title, rank)| play(title, rank))
    });
    (0..100).for_each(|iteration| play(0, (iteration % 5) as u8));
    let [single, several] =
        [1, 2].map(|title| estimate_requests(&mut policy, rendition_position(title, 0, 1)));
    assert!(single > 3.0 * several);
}

#[test]
fn raises_demand_ahead_of_viewer_until_idle_timeout() {
    let mut policy = make_full_node();
    play_session(&mut policy, 50, 0..4);
    let [behind, ahead] = [3, 4].map(|at| estimate_requests(&mut policy, make_position(50, at)));
    assert!(ahead > 2.0 * behind);
    (0..3).for_each(|title| play_session(&mut policy, title, 0..10));
    let [behind, ahead] = [3, 4].map(|at| estimate_requests(&mut policy, make_position(50, at)));
    assert!(ahead < 1.1 * behind);
}

#[test]
fn bounds_title_count_and_keeps_popular_segments_during_crawl() {
    let (mut policy, mut random) = (make_full_node(), Rng::with_seed(2));
    for title in 100..220 {
        play_session(&mut policy, title, 0..TITLE_LENGTH);
        assert_eq!(count_popular_segments(&policy), 100, "after title {title}");
        (0..3).for_each(|_| play_session(&mut policy, random.u64(0..10), 0..10));
    }
    assert_eq!(policy.utility.demand.slot_count(), 100);
}

#[test]
fn keeps_popular_segments_during_crawl_without_other_traffic() {
    let mut policy = make_full_node();
    (100..250).for_each(|title| play_session(&mut policy, title, 0..TITLE_LENGTH));
    assert_eq!(count_popular_segments(&policy), 100);
}

#[test]
fn keeps_popular_segments_under_random_order_requests() {
    for seed in 0..8 {
        let (mut policy, mut sessions) = (make_full_node(), SessionTracker::default());
        let mut positions: Vec<_> = (0..TITLE_LENGTH).collect();
        Rng::with_seed(seed).shuffle(&mut positions);
        for position in positions {
            let location = make_position(50, position);
            request_segment(&mut policy, location, sessions.classify_request(1, &location, 0));
        }
        let remaining = count_popular_segments(&policy);
        assert!(remaining >= 98, "{remaining} popular segments remain cached");
    }
}

#[test]
fn keeps_cached_segments_when_title_length_changes() {
    let mut policy = make_full_node();
    for length in [TITLE_LENGTH + 1, 5, u32::MAX, 2 * TITLE_LENGTH] {
        for at in 0..5 {
            let step = PlaybackStep::from_position(at);
            request_segment(&mut policy, SegmentPosition { length, ..make_position(0, at) }, step);
        }
        (100..103).for_each(|title| play_session(&mut policy, title + u64::from(length), 0..10));
        assert_eq!(count_popular_segments(&policy), 100, "at length {length}");
    }
}

#[test]
fn paper_policy_skips_later_segments_and_gossip() {
    let mut policy = PolicyEngine::new(PolicySettings::new(
        PolicyKind::Paper { alpha: DEFAULT_ALPHA },
        "a",
        100,
    ));
    (0..10).for_each(|_| play_session(&mut policy, 0, 0..5));
    assert_eq!((policy.segment_bytes(), policy.take_gossip("b")), (0, RequestGossip::default()));
}

#[test]
fn replicates_demand_via_gossip_without_double_counting() {
    let [mut requester, mut home] = ["a", "b"].map(|name| make_node(name, 10));
    for (title, at) in
        (0..60).flat_map(|iteration| (0..iteration % 7).map(move |at| (iteration % 3, at as u32)))
    {
        let (location, step) = (make_position(title, at), PlaybackStep::from_position(at));
        requester.record_media_request(&location, step);
        if at % 3 == 2 {
            let json = serde_json::to_string(&requester.take_gossip("b")).unwrap();
            home.apply_gossip(&serde_json::from_str(&json).unwrap());
            home.record_sibling_segment_request(&location, step);
            let expected = estimate_requests(&mut requester, location);
            assert_eq!(estimate_requests(&mut home, location), expected);
        }
    }
}

#[test]
fn counts_sibling_requests_without_gossip() {
    let mut home = make_full_node();
    for _ in 0..300 {
        home.apply_gossip(&RequestGossip::default());
        home.record_sibling_segment_request(&make_position(50, 4), PlaybackStep::Other);
        _ = home.admit_segment(&make_segment(make_position(50, 4)));
    }
    assert_eq!(count_cached_segments(&home, 50, 4..5), 1);
}

#[test]
fn bounds_gossip_size_and_preserves_total_weight_for_long_backlog() {
    let mut policy = make_node("a", 10);
    let large = u32::MAX - 1;
    for iteration in 0..200 {
        let location = SegmentPosition {
            position: large,
            length: u32::MAX,
            opening: large,
            ..make_position(iteration, 0)
        };
        policy.record_media_request(&location, PlaybackStep::from_position(iteration as u32 % 20));
    }
    let gossip = policy.take_gossip("b");
    assert!(serde_json::to_string(&gossip).unwrap().len() < 1024);
    assert_eq!(gossip.seen.iter().filter(|seen| seen.is_start).count(), 10);
    assert_eq!(gossip.seen.iter().map(|seen| u32::from(seen.weight)).sum::<u32>(), 200);
    assert_eq!(policy.take_gossip("b"), RequestGossip::default());
}

#[test]
fn decodes_malformed_gossip_as_empty() {
    let long = format!(r#"{{"seen":"{}"}}"#, "A".repeat(5000));
    for json in ["{}", r#"{"seen":"?"}"#, r#"{"seen":"_____w8"}"#, r#"{"later":1}"#, &long] {
        assert_eq!(serde_json::from_str::<RequestGossip>(json).unwrap(), RequestGossip::default());
    }
}

#[test]
fn caches_only_home_segments_when_full_and_reports_remaining_capacity() {
    let mut policy = make_node("a", 10);
    policy.set_members(&["a", "b"].map(|name| ClusterMember { name: name.into(), capacity: 100 }));
    (0..20).for_each(|_| play_session(&mut policy, 0, 0..40));
    assert!(policy.cached_segments().all(|id| policy.find_home(id.0) == RouteSource::Origin));
    let segment_bytes = policy.segment_bytes();
    let report = PolicyEngine::close_window(&Mutex::new(policy), 1);
    assert!(segment_bytes >= 90 && report.capacity <= 10);
    assert_eq!(report.units().len(), 1, "a report has no entry for a later segment");
}

#[test]
fn restores_segments_and_utility_from_snapshot() {
    let saved = postcard::to_vec(&PolicyEngine::take_snapshot(&Mutex::new(make_full_node()), 1000));
    let restored = |segments| {
        let mut policy = make_node("a", segments);
        policy.restore(postcard::from_bytes(saved.as_ref().unwrap()).unwrap());
        policy
    };
    let mut policy = restored(100);
    (100..105).for_each(|title| play_session(&mut policy, title, 0..10));
    assert_eq!(count_popular_segments(&policy), 100);
    assert_eq!((restored(30).cached_bytes(), restored(30).cached_units().count()), (300, 10));
}

#[test]
fn bounds_snapshot_size_with_titles() {
    let mut policy = make_full_node();
    (100..200).for_each(|title| play_session(&mut policy, title, 0..TITLE_LENGTH));
    let policy = Mutex::new(policy);
    for max in [5, 20, 50, 150, 400] {
        let bytes = postcard::to_vec(&PolicyEngine::take_snapshot(&policy, max)).unwrap().len();
        assert!(bytes <= 64 * (max + 1), "{bytes} bytes for {max} units");
    }
}

fn arbitrary_position() -> impl Strategy<Value = SegmentPosition> {
    let number = || prop_oneof![4 => 0..12u32, 1 => any::<u32>(), 1 => Just(u32::MAX)];
    (0..40u64, any::<(u8, bool)>(), number(), number(), number()).prop_map(
        |(title, (rank, is_main), position, length, opening)| SegmentPosition {
            rendition: UnitId(rank.into()),
            rank,
            is_main,
            length,
            opening,
            ..make_position(title, position)
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..crate::http::build_seeded_proptest_config() })]

    /// Units and segments share an id space: a new manifest can make a standalone object a segment.
    #[test]
    fn admissions_and_victims_match_cached_segments_for_any_position(
        calls in prop::collection::vec((0..18u8, 0..30u64, 1..40u64, arbitrary_position()), 1..300),
    ) {
        let node = Mutex::new(PolicyEngine::new(PolicySettings { max_tracked: 9, max_segments: 9, ..make_node("a", 20).settings }));
        let (mut expected_sizes, mut capacity) = (BTreeMap::new(), 200);
        for (call, number, size, position) in calls {
            let unit = Unit { id: UnitId(number), size, origin: 0 };
            let step = if size % 2 == 0 { PlaybackStep::Start } else { PlaybackStep::Next };
            let admission = match call {
                0..5 => node.lock().admit_segment(&LaterSegment { unit, position, home_key: number }),
                5..7 => node.lock().admit_unit(unit, None),
                7 => node.lock().begin_move(unit),
                _ => AdmissionDecision::Reject,
            };
            let mut victims = EvictionVictims::new();
            if let AdmissionDecision::Admit(evicted) = admission {
                let size_of_copy = expected_sizes.entry(unit.id).or_insert(size);
                *size_of_copy = if call < 5 { size } else { *size_of_copy };
                victims = evicted;
            }
            match call {
                8 => {
                    expected_sizes.entry(unit.id).and_modify(|size_of_copy| *size_of_copy = 4 * size);
                    victims = node.lock().resize_unit(unit.id, 4 * size);
                }
                9 => {
                    capacity = 8 * size;
                    victims = node.lock().set_capacity(capacity);
                }
                10 => {
                    expected_sizes.remove(&unit.id);
                    node.lock().remove_unit(unit.id);
                }
                11 => _ = PolicyEngine::adopt_plan(&node, Arc::new(compute_plan([&PolicyEngine::close_window(&node, number)]))),
                12 => node.lock().set_members(&[ClusterMember { name: number.to_string().into(), capacity }]),
                13 => node.lock().record_sibling_segment_request(&position, step),
                14 => node.lock().record_view(unit),
                15.. => node.lock().record_media_request(&position, step),
                _ => {}
            }
            prop_assert!(victims.iter().all(|victim| expected_sizes.remove(victim).is_some()));
            let mut policy = node.lock();
            let mut ids: Vec<_> = policy.cached_units().map(|unit| unit.id).chain(policy.cached_segments()).collect();
            ids.sort();
            prop_assert!(ids.iter().eq(expected_sizes.keys()) && ids.iter().all(|&id| policy.is_cached(id)));
            prop_assert_eq!(policy.cached_bytes(), expected_sizes.values().sum::<u64>());
            prop_assert!(policy.cached_bytes() <= capacity && policy.cached_segments().count() <= 9);
            prop_assert!(policy.registry.segments.home_bytes <= policy.segment_bytes());
            prop_assert!(!position.is_valid() || (0.0..1e18).contains(&estimate_requests(&mut policy, position)));
        }
    }
}
