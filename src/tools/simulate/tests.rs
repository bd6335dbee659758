use std::convert::Infallible;

use clap::ValueEnum;
use fastrand::Rng;

use super::belady::BeladyBound;
use super::cache_cluster::{BytesBySource, CacheCluster};
use super::cluster::SimulatedCluster;
use super::experiments::compute_planned_delay;
use super::model::build_nodes;
use super::optimum::compute_optimum;
use super::outcome::{RunOutcome, RunTotals};
use super::run::SimulationRun;
use super::workload::{Workload, WorkloadShape};
use super::*;
use crate::placement::{self, Method, NodeSet, Problem};
use crate::policy::{DEFAULT_ALPHA, PlaybackStep, PolicyKind, SegmentPosition, Unit, UnitId};

const MB: u64 = 1_000_000;

fn build_unit(number: u64) -> Unit {
    Unit { id: UnitId::from_name(&number.to_string()), size: 10, origin: 0 }
}

fn replay_batch(
    policy: SimulatedPolicy,
    setup: &ClusterSetup,
    requests: impl IntoIterator<Item = SimulatedRequest>,
) -> RunOutcome {
    let mut run = SimulationRun::new(policy, setup);
    run.process_batch(&Vec::from_iter(requests));
    run.finish(false)
}

fn run_policy(policy: SimulatedPolicy, setup: &ClusterSetup, views: &[(u64, i64)]) -> RunTotals {
    replay_batch(policy, setup, build_requests(views)).totals
}

/// One request for each (title, node) pair.
fn build_requests(views: &[(u64, i64)]) -> Vec<SimulatedRequest> {
    let view =
        |&(title, node): &(u64, i64)| SimulatedRequest::from_view(build_unit(title), node, 0.0);
    views.iter().map(view).collect()
}

#[test]
fn baselines_serve_short_trace_from_expected_sources() {
    let views = [(1, 0), (1, 1), (2, 0), (1, 0), (1, 0), (2, 1), (1, 1), (2, 0)];
    let setup = ClusterSetup { window: WindowLength::Requests(4), ..ClusterSetup::new(2, 10) };
    let expected = [
        (SimulatedPolicy::Lru, (1, 0, 7), (0, 0)),
        (SimulatedPolicy::LruSiblings, (1, 3, 4), (0, 0)),
        (SimulatedPolicy::LruWindowed, (2, 0, 6), (10, 10)),
        (SimulatedPolicy::LfuWindowed, (2, 0, 6), (10, 10)),
        (SimulatedPolicy::PaperNoSharing, (2, 0, 6), (0, 20)),
        (SimulatedPolicy::Paper, (2, 2, 4), (0, 20)),
    ];
    for (policy, sources, reopt) in expected {
        let totals = run_policy(policy, &setup, &views);
        let (by, moved) = (totals.requests_by_source, totals.reopt_bytes);
        assert_eq!((moved.sibling, moved.origin), reopt, "{policy:?}");
        assert_eq!(by.origin, sources.2, "{policy:?}");
        assert_eq!(totals.delay, by.sibling as f64 * 0.5 + by.origin as f64 * 5.0);
        // With `Paper`, the hash determines which node gets which unit.
        assert!(
            policy == SimulatedPolicy::Paper || (by.store, by.sibling) == (sources.0, sources.1)
        );
    }
    let hashed =
        run_policy(SimulatedPolicy::Hash, &ClusterSetup::new(2, 20), &[(1, 0), (1, 0), (1, 1)]);
    assert_eq!((hashed.requests_by_source.store, hashed.requests_by_source.sibling), (1, 1));
}

#[test]
fn closes_timed_window_once_per_gap_and_ignores_earlier_times() {
    let mut timer = window::WindowTimer::new("10s".parse().unwrap());
    let closes =
        [100.0, 109.0, 110.0, 90.0, 500.0, 501.0].map(|time| timer.should_close_window(time));
    assert_eq!(closes, [false, false, true, false, true, false]);
}

#[test]
fn offline_bound_equals_belady_for_equal_sizes() {
    let mut belady = BeladyBound::default();
    belady.record_requests(&build_requests(&[1, 2, 3, 1, 2, 3, 1, 2].map(|title| (title, 0))));
    assert_eq!(belady.compute_bound(&ClusterSetup::new(2, 10)), Some(4.0 * 5.0 / 8.0));
}

#[test]
fn adaptive_delay_is_above_bound_and_below_all_baselines() {
    for &shape in WorkloadShape::value_variants() {
        let workload = Workload::new(shape, 8000);
        let setup =
            ClusterSetup { window: WindowLength::Requests(2000), ..ClusterSetup::new(4, 500 * MB) };
        let setups = [ClusterSetup { delays: workload.build_delays(&setup.delays), ..setup }];
        let policies = SimulatedPolicy::value_variants();
        let spec = ComparisonSpec { setups: &setups, policies, bound: true, window_costs: false };
        let Ok(all) = PolicyComparison::run(
            "",
            workload.into_requests().map(Ok::<_, Infallible>),
            spec,
            drop,
        );
        let delays: Vec<_> = all.trials[0].outcomes.iter().map(|o| o.totals.mean_delay()).collect();
        assert!(all.trials[0].bound.unwrap() < delays[0], "{shape:?}");
        assert!(delays[1..].iter().all(|&baseline| delays[0] < baseline), "{shape:?}: {delays:?}");
    }
}

#[test]
fn workloads_match_expected_correlation_quality_mix_and_churn() {
    let stream =
        |shape| Workload::new(shape, 30_000).into_requests().map(|r| r.unit).collect::<Vec<_>>();
    let share = |count: usize| count as f64 / 30_000.0;
    let repeats =
        stream(WorkloadShape::Correlated).windows(2).filter(|pair| pair[0] == pair[1]).count();
    assert!((share(repeats) - 0.9).abs() < 0.01);
    let hd = stream(WorkloadShape::Abr).iter().filter(|unit| unit.origin == 0).count();
    assert!((share(hd) - 0.57).abs() < 0.01);
    let mut ids: Vec<_> = stream(WorkloadShape::Churn).iter().map(|unit| unit.id).collect();
    ids.sort_unstable();
    let views: Vec<_> = ids.chunk_by(|a, b| a == b).map(<[_]>::len).collect();
    let once = views.iter().filter(|&&count| count == 1).count() as f64 / views.len() as f64;
    assert!((0.45..0.7).contains(&once) && views.iter().any(|&count| count > 1000), "{once}");
}

/// Runs one planning window on 3 nodes, with 30 titles from `first`: 2 are hot and 8 are warm.
fn run_skewed_window(
    cluster: &mut SimulatedCluster,
    first: u64,
    shuffled: bool,
    random: &mut Rng,
) -> BytesBySource {
    let views = |rank: u64| std::iter::repeat_n(rank, if rank < 2 { 120 } else { 9 });
    let mut ranks: Vec<_> = (0..10).flat_map(views).chain([10, 11, 12, 13]).collect();
    if shuffled {
        random.shuffle(&mut ranks);
    }
    for rank in ranks {
        let request = SimulatedRequest::from_view(build_unit((first + rank) % 30), 0, 0.0);
        cluster.serve_request(random.usize(..3), &request);
    }
    cluster.close_window()
}

fn count_copies(cluster: &SimulatedCluster, first: u64) -> Vec<usize> {
    let holders = |title| {
        cluster.nodes.iter().filter(|node| node.lock().is_cached(build_unit(title).id)).count()
    };
    (first..first + 30).map(|title| holders(title % 30)).collect()
}

#[test]
fn replicates_titles_by_popularity_and_adapts_to_popularity_shift() {
    let kinds = [PolicyKind::Adaptive, PolicyKind::Paper { alpha: DEFAULT_ALPHA }];
    for (seed, kind) in (0..12).flat_map(|seed| kinds.map(|kind| (seed, kind))) {
        let delays = vec![LinkDelays { sibling: 0.5, origin: 2.0 }];
        let setup = ClusterSetup { delays, ..ClusterSetup::new(3, 50) };
        let mut cluster = SimulatedCluster::new(&setup, kind);
        let mut random = Rng::with_seed(seed);
        for (first, windows) in [(seed, 3), (seed + 15, 6)] {
            let window =
                |_| run_skewed_window(&mut cluster, first, seed % 3 > 0, &mut random).total_bytes();
            let moved: u64 = (0..windows).map(window).sum();
            let copies = count_copies(&cluster, first);
            let case = format!("{kind:?}, seed {seed}: {copies:?}");
            assert_eq!(copies[..2], [3, 3], "{case}");
            // The capacity allows one extra copy, which may be of any title.
            assert!(copies[2..10].iter().all(|&count| count >= 1), "{case}");
            assert!(first == seed || moved > 0, "{case}");
        }
    }
}

#[test]
fn idle_windows_cause_no_moves_or_evictions() {
    for kind in [PolicyKind::Adaptive, PolicyKind::Paper { alpha: DEFAULT_ALPHA }] {
        let mut cluster = SimulatedCluster::new(&ClusterSetup::new(4, 300 * MB), kind);
        for (number, request) in
            Workload::new(WorkloadShape::Youtube, 1500).into_requests().enumerate()
        {
            // Map requests so that node 0 gets half of the viewers, and the last node gets none.
            cluster.serve_request(request.node as usize % 4 % 3, &request);
            if number % 500 == 499 {
                cluster.close_window();
            }
        }
        // Run two more planning windows to complete moves that depended on other moves.
        (0..2).for_each(|_| _ = cluster.close_window());
        assert!(cluster.nodes.iter().all(|node| node.lock().cached_bytes() > 200 * MB));
        assert!((0..30).all(|_| cluster.close_window() == BytesBySource::default()), "{kind:?}");
    }
}

#[test]
fn exact_solver_matches_exhaustive_search() {
    let mut random = Rng::with_seed(1);
    for _ in 0..20 {
        let capacities = [(); 3].map(|()| random.u64(5..25));
        let units =
            [0, 1, 2, 3].map(|k| placement::Unit::new(k, random.f64().powi(4), random.u64(3..12)));
        let nodes = build_nodes(&capacities);
        let problem = Problem::new(&units, &nodes).unwrap();
        let delays = (0..1 << 12).filter_map(|bits: usize| {
            let holders = [0, 3, 6, 9]
                .map(|at| (0..3).filter(|n| bits >> (at + n) & 1 == 1).collect::<NodeSet>());
            let used = |node| {
                (0..4).filter(|&k| holders[k].contains(node)).map(|k| units[k].size).sum::<u64>()
            };
            (0..3).all(|node| used(node) <= capacities[node]).then(|| problem.mean_delay(&holders))
        });
        assert!(
            (delays.fold(f64::MAX, f64::min) - compute_optimum(&units, &capacities)).abs() < 1e-9
        );
    }
}

#[test]
fn adaptive_finds_tight_packing_that_paper_rounding_misses() {
    let mut random = Rng::with_seed(17);
    let video = |k: u64| placement::Unit::new(k, 1.0 / k as f64, random.u64(10 * MB..=90 * MB));
    let units: Vec<_> = (1..=12).map(video).collect();
    let capacities = [units.iter().map(|unit| unit.size).sum::<u64>() / 3 + MB; 3];
    let best = compute_optimum(&units, &capacities);
    assert!(compute_planned_delay(&units, &capacities, Method::Adaptive) < 1.01 * best);
    assert!(compute_planned_delay(&units, &capacities, Method::Paper) > 1.1 * best);
}

#[test]
fn large_plans_are_within_half_percent_of_lower_bound() {
    let titles = Workload::new(WorkloadShape::Netflix, 0).build_placement_units();
    let qualities = titles.iter().flat_map(|title| {
        (0..).zip(workload::QUALITIES).map(|(quality, (share, rate))| placement::Unit {
            key: title.key.wrapping_add(quality),
            popularity: title.popularity * share,
            size: (title.size as f64 * rate) as u64,
            sibling_delay: title.sibling_delay * rate,
            origin_delay: title.origin_delay * rate,
            ..*title
        })
    });
    let origins = titles.iter().map(|title| placement::Unit {
        origin_delay: [1.0, 5.0, 20.0][title.key as usize % 3],
        ..*title
    });
    let cases: [(Vec<_>, _); 2] =
        [(qualities.collect(), [2000; 4]), (origins.collect(), [500, 1000, 2000, 8000])];
    for (units, capacities) in cases {
        let nodes = build_nodes(&capacities.map(|size| size * MB));
        let problem = Problem::new(&units, &nodes).unwrap();
        let ratio = |method| problem.mean_delay(&problem.place(method)) / problem.lower_bound();
        let [adaptive, paper] = [Method::Adaptive, Method::Paper].map(ratio);
        println!("{} units over the bound: adaptive {adaptive:.4}, paper {paper:.4}", units.len());
        assert!((1.0..1.005).contains(&adaptive) && paper > adaptive);
    }
}

#[test]
fn adding_node_relocates_up_to_30_percent_of_units() {
    let mut units = Workload::new(WorkloadShape::Netflix, 0).build_placement_units();
    let solve = |units: &[placement::Unit], count: usize| {
        Problem::new(units, &build_nodes(&vec![2000 * MB; count])).unwrap().place(Method::Adaptive)
    };
    let before = solve(&units, 4);
    let moved = |after: Vec<NodeSet>| {
        let placed = || before.iter().zip(&after).filter(|(old, _)| !old.is_empty());
        placed().filter(|(old, new)| old.both(**new).is_empty()).count() as f64
            / placed().count() as f64
    };
    let by_hash_alone = moved(solve(&units, 5));
    units.iter_mut().zip(&before).for_each(|(unit, &holders)| unit.held = holders);
    let with_holders = moved(solve(&units, 5));
    println!("moved: {by_hash_alone:.3} by hash alone, {with_holders:.3} knowing the stores");
    assert!(with_holders < by_hash_alone && by_hash_alone <= 0.3);
}

#[test]
fn scan_resistant_baselines_retain_title_that_lru_evicts() {
    let scan = (100..130).map(|title| (title, 0));
    let views: Vec<_> = [(1, 0); 3].into_iter().chain(scan).chain([(1, 0)]).collect();
    let hits =
        |policy| run_policy(policy, &ClusterSetup::new(1, 100), &views).requests_by_source.store;
    use SimulatedPolicy::{Hash, HashMinUses, S3Fifo, Sieve};
    let policies = [Hash, S3Fifo, Sieve, HashMinUses];
    // `HashMinUses` misses the second request, at which it stores the title.
    assert_eq!(policies.map(hits), [2, 3, 3, 2]);
}

#[test]
fn generates_sessions_with_workload_titles_resumes_and_early_exits() {
    let workload = Workload::new(WorkloadShape::Netflix, 2000);
    let requests: Vec<_> = workload.into_sessions().collect();
    assert!(requests.is_sorted_by(|a, b| a.time <= b.time));
    let positions =
        |step| requests.iter().filter(move |r| r.step == step).map(|r| r.position.unwrap());
    let titles = workload.into_requests().map(|r| r.unit.id);
    assert!(positions(PlaybackStep::Start).map(|at| at.title).eq(titles));
    assert!(
        (150..350).contains(&positions(PlaybackStep::Start).filter(|at| at.position > 0).count())
    );
    let mean_length =
        positions(PlaybackStep::Start).map(|at| at.length as usize).sum::<usize>() / 2000;
    assert!((5..mean_length / 2).contains(&(requests.len() / 2000)));
    let mut later = positions(PlaybackStep::Next).chain(positions(PlaybackStep::Other));
    assert!(later.all(|at| at.position < at.length));
}

#[test]
fn fetches_uncached_opening_once_regardless_of_admission() {
    let segment = |position: u32| {
        let (title, opening) = (build_unit(0).id, Unit { size: 30, ..build_unit(1) });
        let segment =
            SegmentPosition { opening: 3, ..SegmentPosition::new(title, opening.id, position, 9) };
        let view = SimulatedRequest::from_view(opening, 0, 0.0);
        let object = build_unit(10 + u64::from(position));
        SimulatedRequest { object, ..view }
            .with_position(segment, PlaybackStep::from_position(position))
    };
    for (policy, capacity, bytes) in [
        (SimulatedPolicy::Adaptive, 100, 30),
        (SimulatedPolicy::Adaptive, 1, 30),
        (SimulatedPolicy::Lru, 100, 20),
    ] {
        let totals =
            replay_batch(policy, &ClusterSetup::new(1, capacity), [0, 1].map(segment)).totals;
        assert_eq!(totals.fetched_bytes().origin, bytes);
        assert_eq!((totals.starts, totals.mean_delay()), (1, 5.0));
    }
}

#[test]
fn reports_peak_origin_bandwidth_over_60_second_intervals() {
    let peak = |times: &[f64]| {
        let unit = Unit { size: 15 * MB, ..build_unit(1) };
        let views = times.iter().map(|&time| SimulatedRequest::from_view(unit, 0, time));
        replay_batch(SimulatedPolicy::Lru, &ClusterSetup::new(1, 1), views)
            .peak
            .megabits_per_second()
    };
    assert_eq!(peak(&[10.0, 69.0, 70.0, 71.0, 129.0, 500.0]), Some(6.0));
    assert_eq!(peak(&[0.0, 0.0]), None);
}

#[test]
fn read_ahead_wastes_one_segment_when_session_is_abandoned() {
    let segment = |position: u32| {
        let segment = SegmentPosition::new(build_unit(100).id, build_unit(0).id, position, 90);
        let view = SimulatedRequest::from_view(build_unit(position.into()), 0, 0.0);
        view.with_position(segment, PlaybackStep::from_position(position))
    };
    for (prefetch, bytes) in [(false, 200), (true, 210)] {
        let setup = ClusterSetup { prefetch, ..ClusterSetup::new(1, 1000) };
        let outcome = replay_batch(SimulatedPolicy::Adaptive, &setup, (0..20).map(segment));
        assert_eq!(outcome.totals.fetched_bytes().origin, bytes);
    }
}
