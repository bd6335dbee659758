use std::sync::Arc;

use parking_lot::Mutex;
use proptest::prelude::*;

use super::*;
use crate::policy::popularity::SCALE_COUNT;

const PAPER: PolicyKind = PolicyKind::Paper { alpha: DEFAULT_ALPHA };
const NAMES: [&str; 3] = ["a", "b", "c"];

type SharedPolicy = Mutex<PolicyEngine>;

fn make_unit(number: u64) -> Unit {
    Unit { id: UnitId::from_name(&number.to_string()), size: 10, origin: 0 }
}

fn make_single_node(capacity: u64) -> PolicyEngine {
    PolicyEngine::new(PolicySettings::new(PolicyKind::Adaptive, "a", capacity))
}

fn make_members(names: &[&str], capacity: u64) -> Vec<ClusterMember> {
    names.iter().map(|&name| ClusterMember { name: name.into(), capacity }).collect()
}

fn make_cluster(kind: PolicyKind, capacity: u64) -> [SharedPolicy; 3] {
    NAMES.map(|name| {
        let mut policy = PolicyEngine::new(PolicySettings::new(kind, name, capacity));
        policy.set_members(&make_members(&NAMES, capacity));
        Mutex::new(policy)
    })
}

fn collect_reports(nodes: &[SharedPolicy], window: u64) -> Vec<PolicyReport> {
    nodes.iter().map(|node| PolicyEngine::close_window(node, window)).collect()
}

fn run_planning_round(nodes: &[SharedPolicy], window: u64) -> (Arc<Plan>, Vec<Vec<Move>>) {
    let plan = Arc::new(compute_plan(&collect_reports(nodes, window)));
    let moves = nodes.iter().map(|node| PolicyEngine::adopt_plan(node, plan.clone())).collect();
    (plan, moves)
}

fn record_views(node: &SharedPolicy, number: u64, times: usize) {
    (0..times).for_each(|_| node.lock().record_view(make_unit(number)));
}

fn build_admission(victims: &[u64]) -> AdmissionDecision {
    AdmissionDecision::Admit(victims.iter().map(|&number| make_unit(number).id).collect())
}

#[test]
fn admits_every_unit_with_free_capacity() {
    let mut policy = make_single_node(20);
    for number in [1, 2, 1] {
        assert_eq!(policy.admit_unit(make_unit(number), None), build_admission(&[]));
    }
    assert_eq!(policy.cached_bytes(), 20);
}

#[test]
fn admits_only_higher_utility_units_when_full() {
    let mut policy = make_single_node(20);
    for number in [1, 2, 1, 2, 1, 1, 2, 1, 2, 1] {
        policy.record_view(make_unit(number));
        assert_eq!(policy.admit_unit(make_unit(number), None), build_admission(&[]));
    }
    policy.record_view(make_unit(3));
    assert_eq!(policy.admit_unit(make_unit(3), None), AdmissionDecision::Reject);
    (0..5).for_each(|_| policy.record_view(make_unit(3)));
    assert_eq!(policy.admit_unit(make_unit(3), None), build_admission(&[2]));
}

#[test]
fn resize_evicts_lowest_utility_unit_including_resized_unit() {
    let mut policy = make_single_node(30);
    for number in [1, 2, 2, 3, 3, 3] {
        policy.record_view(make_unit(number));
        _ = policy.admit_unit(make_unit(number), None);
    }
    assert_eq!(policy.resize_unit(make_unit(3).id, 15)[..], [make_unit(1).id]);
    assert_eq!(policy.resize_unit(make_unit(2).id, 20)[..], [make_unit(2).id]);
    assert_eq!(policy.resize_unit(make_unit(3).id, 31)[..], [make_unit(3).id]);
    assert_eq!(policy.cached_bytes(), 0);
}

#[test]
fn prioritizes_unit_from_slow_origin() {
    let origin_delays = [1, 20].map(|seconds| Some(Duration::from_secs(seconds))).into();
    let mut policy =
        PolicyEngine::new(PolicySettings { origin_delays, ..make_single_node(10).settings });
    let (near, far) = (make_unit(1), Unit { origin: 1, ..make_unit(2) });
    for unit in [near, far, near, near] {
        policy.record_view(unit);
        _ = policy.admit_unit(unit, None);
    }
    assert!(policy.is_cached(far.id));
}

#[test]
fn paper_policy_decays_per_window_and_admits_only_planned_units() {
    let nodes = make_cluster(PAPER, 10);
    record_views(&nodes[0], 1, 10);
    assert_eq!(nodes[0].lock().admit_unit(make_unit(1), None), AdmissionDecision::Reject);
    run_planning_round(&nodes, 1);
    assert_eq!(nodes[0].lock().admit_unit(make_unit(1), None), build_admission(&[]));
    // Counts do not decay in idle windows, or when window numbers jump.
    (2..5).for_each(|window| _ = run_planning_round(&nodes, window * 100));
    record_views(&nodes[1], 2, 10);
    let (plan, _) = run_planning_round(&nodes, 500);
    let ratio = plan.get(make_unit(1).id).unwrap().popularity
        / plan.get(make_unit(2).id).unwrap().popularity;
    assert!((ratio - (1.0 - DEFAULT_ALPHA)).abs() < 0.005, "{ratio}");
}

#[test]
fn computes_same_plan_regardless_of_report_order() {
    let nodes = make_cluster(PolicyKind::Adaptive, 50);
    (0..300).for_each(|number| record_views(&nodes[number as usize % 2], number % 31 % 23, 1));
    let sent = collect_reports(&nodes, 7);
    let receive = |report| postcard::from_bytes(&postcard::to_vec(report).unwrap()).unwrap();
    let mut received: Vec<PolicyReport> = sent.iter().rev().map(receive).collect();
    received.iter_mut().for_each(|report| report.units.reverse());
    received.push(PolicyReport { window: 6, units: Vec::new(), ..sent[0].clone() });
    let (local, remote) = (compute_plan(&sent), compute_plan(&received));
    assert_eq!((local.digest, local.expected_delay), (remote.digest, remote.expected_delay));
    assert_ne!(local.digest, compute_plan(&sent[1..]).digest);
    assert_eq!(local.nodes().iter().map(|node| node.planned_bytes).collect::<Vec<_>>(), [50; 3]);
}

#[test]
fn excludes_invalid_reports_from_plan() {
    let nodes = make_cluster(PolicyKind::Adaptive, 50);
    record_views(&nodes[0], 1, 1);
    let mut reports = collect_reports(&nodes, 1);
    assert_eq!(reports[0].validate(), Ok(()));
    reports[0].units[0].size = 0;
    reports[1].capacity = u64::MAX;
    assert!(reports[0].validate().is_err() && reports[1].validate().is_err());
    assert_eq!(compute_plan(&reports).nodes().len(), 1);
    assert!(compute_plan([]).units().is_empty());
}

#[test]
fn prefers_unit_size_reported_by_holder() {
    let nodes = make_cluster(PolicyKind::Adaptive, 50);
    nodes[0].lock().record_view(Unit { size: 40, ..make_unit(1) });
    assert_eq!(nodes[1].lock().admit_unit(make_unit(1), None), build_admission(&[]));
    assert_eq!(run_planning_round(&nodes, 1).0.get(make_unit(1).id).unwrap().unit.size, 10);
}

#[test]
fn routes_to_holder_unless_it_is_down() {
    let nodes = make_cluster(PolicyKind::Adaptive, 10);
    let is_homed_locally =
        |&number: &u64| nodes[0].lock().find_home(make_unit(number).id.0) == RouteSource::Origin;
    let number = (0..).find(is_homed_locally).unwrap();
    let id = make_unit(number).id;
    record_views(&nodes[1], number, 1);
    _ = nodes[1].lock().admit_unit(make_unit(number), None);
    run_planning_round(&nodes, 1);
    let holder = RouteSource::Sibling(Sibling { name: "b".into(), index: 1 });
    assert_eq!(nodes[0].lock().route_unit(id).source, holder);
    nodes[0].lock().set_members(&make_members(&["a"], 10));
    let direct = UnitRoute { if_held: Default::default(), source: RouteSource::Origin };
    assert_eq!(nodes[0].lock().route_unit(id), direct);
}

#[test]
fn pins_last_copy_until_new_holder_requests_it() {
    let nodes = make_cluster(PAPER, 10);
    nodes[2].lock().set_capacity(0);
    record_views(&nodes[0], 1, 5);
    run_planning_round(&nodes, 1);
    assert_eq!(nodes[0].lock().admit_unit(make_unit(1), None), build_admission(&[]));
    // Only the first node can fit the new unit, so the old unit must move to the second.
    nodes[0].lock().set_capacity(15);
    let large = Unit { size: 15, ..make_unit(2) };
    (0..10).for_each(|_| nodes[0].lock().record_view(large));
    let (_, moves) = run_planning_round(&nodes, 2);
    assert_eq!((moves[0][0].unit, moves[1][0].unit), (large, make_unit(1)));
    assert_eq!(&*moves[1][0].if_held[0].name, "a");

    assert_eq!(nodes[0].lock().begin_move(large), AdmissionDecision::Reject);
    let hint = nodes[1].lock().build_hint(RequestPurpose::Move);
    nodes[0].lock().record_sibling_request(make_unit(1), hint);
    assert_eq!(nodes[0].lock().begin_move(large), build_admission(&[1]));
}

#[test]
fn publishes_stable_delays_under_measurement_noise() {
    let node = Mutex::new(make_single_node(10));
    let mut random = fastrand::Rng::with_seed(1);
    let mut published = |millis: f64| {
        for _ in 0..200 {
            let [near, far] =
                [0.3, millis].map(|ms| Duration::from_secs_f64(ms * (0.5 + random.f64()) / 1e3));
            node.lock().record_transfer(TransferLink::Sibling, near, 50_000, near / 10);
            node.lock().record_transfer(TransferLink::Origin(0), far, 50_000, near / 10);
        }
        let unit =
            PolicyEngine::close_window(&node, 1).delays.build_placement_unit(make_unit(1), 1.0);
        (unit.sibling_delay, unit.origin_delay)
    };
    let (near, far) = published(0.3);
    assert_eq!(far, 10.0 * near);
    published(100.0);
    let slow = published(100.0);
    assert!(slow.0 == near && (0.06..0.15).contains(&slow.1), "{slow:?}");
    assert!((0..5).all(|_| published(100.0) == slow));
}

#[test]
fn enforces_limits_and_keeps_popular_unit_during_scan() {
    let settings = PolicySettings {
        max_tracked: 200,
        max_segments: 200,
        max_reported: 50,
        ..PolicySettings::new(PolicyKind::Adaptive, "a", 100)
    };
    let node = Mutex::new(PolicyEngine::new(settings));
    for number in 1..20_000 {
        for unit in [make_unit(number), make_unit(0)] {
            node.lock().record_view(unit);
            _ = node.lock().admit_unit(unit, None);
        }
    }
    assert_eq!(node.lock().tracked_unit_count(), 200);
    assert!(node.lock().is_cached(make_unit(0).id));
    let report = PolicyEngine::close_window(&node, 1);
    assert_eq!(report.units().len(), 50);
    assert_eq!(compute_plan([&report]).units()[0].unit, make_unit(0));
}

#[test]
fn round_trips_hints_and_estimates_through_text() {
    let mut policy = make_single_node(20);
    policy.record_view(make_unit(1));
    let hint = policy.build_hint(RequestPurpose::View);
    let estimate = policy.record_sibling_request(make_unit(1), hint);
    assert_eq!(hint.to_string().parse(), Ok(hint));
    assert_eq!(estimate.to_string().parse(), Ok(estimate));
    let suffix = "0.".repeat(SCALE_COUNT - 1) + "1.1";
    let max_estimate: SiblingEstimate = format!("ffff.{suffix}").parse().unwrap();
    assert!(max_estimate.counts.unpack().0[0].is_finite());
    let [nan, overflow] = ["NaN", "10000"].map(|count| format!("{count}.{suffix}"));
    for invalid in ["", "view", "view.1.NaN", "view.1.-1", &nan, &overflow] {
        assert!(invalid.parse::<SiblingHint>().is_err(), "{invalid}");
        assert!(invalid.parse::<SiblingEstimate>().is_err(), "{invalid}");
    }
}

#[test]
fn restores_highest_utility_cached_units_that_fit() {
    let node = Mutex::new(make_single_node(20));
    for number in [2, 1, 1, 1] {
        record_views(&node, number, 1);
        _ = node.lock().admit_unit(make_unit(number), None);
    }
    let bytes = postcard::to_vec(&PolicyEngine::take_snapshot(&node, 100)).unwrap();
    let restored = [20, 10].map(|capacity| {
        let mut policy = make_single_node(capacity);
        policy.restore(postcard::from_bytes(&bytes).unwrap());
        Mutex::new(policy)
    });
    let digest = |nodes: &[SharedPolicy]| compute_plan(&collect_reports(nodes, 1)).digest;
    assert_eq!(digest(&restored[..1]), digest(&[node]));
    assert_eq!(restored[0].lock().cached_bytes(), 20);
    assert_eq!(restored[1].lock().cached_units().collect::<Vec<_>>(), [make_unit(1)]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..crate::http::build_seeded_proptest_config() })]

    /// The server sets store claims from the admission results, so they must report every change.
    #[test]
    fn admissions_and_victims_match_cached_units(
        paper: bool,
        calls in prop::collection::vec((0..16u8, 0..24u64, 0..60u64), 1..200),
    ) {
        let kind = if paper { PAPER } else { PolicyKind::Adaptive };
        let node = Mutex::new(PolicyEngine::new(PolicySettings { max_tracked: 9, max_segments: 9, ..PolicySettings::new(kind, "a", 100) }));
        let (mut expected_ids, mut capacity) = (std::collections::BTreeSet::new(), 100);
        for (call, number, size) in calls {
            let unit = Unit { size, ..make_unit(number) };
            let mut admitted = |admission| match admission {
                AdmissionDecision::Admit(victims) => (expected_ids.insert(unit.id), victims).1,
                AdmissionDecision::Reject => EvictionVictims::new(),
            };
            let victims = match call {
                0..4 => admitted(node.lock().admit_unit(unit, None)),
                4 => admitted(node.lock().begin_move(unit)),
                5 => node.lock().resize_unit(unit.id, 2 * size),
                6 => {
                    capacity = 3 * size;
                    node.lock().set_capacity(capacity)
                }
                _ => EvictionVictims::new(),
            };
            match call {
                7 => node.lock().remove_unit(unit.id),
                8 => node.lock().mark_copy_evicted(unit.id),
                9 => _ = run_planning_round(std::slice::from_ref(&node), number),
                10 => node.lock().set_members(&make_members(&NAMES[..number as usize % 4], size)),
                11.. => node.lock().record_view(unit),
                _ => {}
            }
            expected_ids.retain(|&id| id != unit.id || !matches!(call, 7 | 8));
            prop_assert!(victims.iter().all(|victim| expected_ids.remove(victim)));
            let policy = node.lock();
            prop_assert_eq!(&expected_ids, &policy.cached_units().map(|unit| unit.id).collect());
            prop_assert_eq!(policy.cached_bytes(), policy.cached_units().map(|unit| unit.size).sum::<u64>());
            prop_assert!(policy.cached_bytes() <= capacity && policy.tracked_unit_count() <= 9);
        }
    }
}
