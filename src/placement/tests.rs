use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const METHODS: [Method; 2] = [Method::Adaptive, Method::Paper];

fn make_nodes(capacities: &[u64]) -> Vec<Node> {
    capacities.iter().enumerate().map(|(i, &bytes)| Node::new(&format!("n{i}"), bytes)).collect()
}

/// The minimum mean delay over all placements, computed directly from the paper's objective.
fn solve_by_brute_force(units: &[Unit], capacities: &[u64]) -> f64 {
    fn compute_min_delay(units: &[Unit], free: &[u64]) -> f64 {
        let Some((unit, tail)) = units.split_first() else { return 0.0 };
        let choices = (0..1u32 << free.len()).filter_map(|set| {
            let remaining = free
                .iter()
                .enumerate()
                .map(|(node, bytes)| bytes.checked_sub(unit.size * u64::from(set >> node & 1)));
            let remaining: Vec<u64> = remaining.collect::<Option<_>>()?;
            let wait = if set == 0 { unit.origin_delay } else { unit.sibling_delay };
            let waiting = free.len() as f64 - f64::from(set.count_ones());
            Some(unit.popularity * wait * waiting + compute_min_delay(tail, &remaining))
        });
        choices.fold(f64::INFINITY, f64::min)
    }
    let views: f64 = units.iter().map(|unit| unit.popularity).sum();
    compute_min_delay(units, capacities) / views / capacities.len() as f64
}

/// Generates up to `max` units with few distinct field values, so that ties are common.
fn arbitrary_units(max: usize) -> impl Strategy<Value = Vec<Unit>> {
    prop::collection::vec((1..12u32, 1..9u64, 1..4u32, 0..8usize), 1..=max).prop_map(|rows| {
        let unit = |(key, (views, size, delay_factor, holder))| Unit {
            origin_delay: f64::from(delay_factor * delay_factor),
            held: NodeSet::EMPTY.with(holder),
            ..Unit::new(key, f64::from(views * views), size)
        };
        (0..).zip(rows).map(unit).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 96,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn both_methods_match_brute_force_for_size_one_units(
        views in prop::collection::vec(1..40u32, 1..=6),
        capacities in prop::collection::vec(0..4u64, 1..=3),
        origin_delay in 0.6..8.0,
    ) {
        let unit = |(key, views): (u64, u32)| {
            Unit { origin_delay, ..Unit::new(key, f64::from(views.pow(3)), 1) }
        };
        let units: Vec<_> = (0..).zip(views).map(unit).collect();
        let nodes = make_nodes(&capacities);
        let problem = Problem::new(&units, &nodes).unwrap();
        let best = solve_by_brute_force(&units, &capacities);
        for method in METHODS {
            let delay = problem.mean_delay(&problem.place(method));
            prop_assert!((delay - best).abs() < 1e-9, "{method:?}: {delay} against {best}");
        }
        prop_assert!((problem.lower_bound() - best).abs() < 1e-9);
    }

    #[test]
    fn lower_bound_never_exceeds_brute_force_optimum(
        units in arbitrary_units(5),
        capacities in prop::collection::vec(0..16u64, 1..=3),
    ) {
        let bound = Problem::new(&units, &make_nodes(&capacities)).unwrap().lower_bound();
        prop_assert!(bound <= solve_by_brute_force(&units, &capacities) + 1e-9);
    }

    #[test]
    fn produces_feasible_plans_independent_of_input_order(
        units in arbitrary_units(30),
        capacities in prop::collection::vec(0..40u64, 1..=5),
        seed: u64,
    ) {
        let nodes = make_nodes(&capacities);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut order: Vec<usize> = (0..nodes.len()).collect();
        random.shuffle(&mut order);
        let renumber = |set: NodeSet| (0..order.len()).filter(|&n| set.contains(order[n])).collect();
        let other_nodes: Vec<_> = order.iter().map(|&node| nodes[node]).collect();
        let mut other_units: Vec<_> =
            units.iter().map(|unit| Unit { held: renumber(unit.held), ..*unit }).collect();
        let units: Vec<_> = units
            .iter()
            .map(|unit| Unit { held: unit.held.both((0..nodes.len()).collect()), ..*unit })
            .collect();
        random.shuffle(&mut other_units);

        for method in METHODS {
            let holders = Problem::new(&units, &nodes).unwrap().place(method);
            for (node, &capacity) in capacities.iter().enumerate() {
                let held = units.iter().zip(&holders).filter(|(_, set)| set.contains(node));
                prop_assert!(held.map(|(unit, _)| unit.size).sum::<u64>() <= capacity);
            }
            let others = Problem::new(&other_units, &other_nodes).unwrap().place(method);
            for (unit, set) in other_units.iter().zip(others) {
                prop_assert_eq!(set, renumber(holders[unit.key as usize]));
            }
        }
    }
}

#[test]
fn distributes_homes_in_proportion_to_capacity() {
    let nodes = make_nodes(&[100, 300, 600, 0]);
    let mut counts = [0i32; 4];
    (0..20_000).for_each(|key| counts[home(key, &nodes).unwrap()] += 1);
    for (count, expected) in counts.into_iter().zip([2_000, 6_000, 12_000, 0]) {
        assert!((count - expected).abs() <= expected / 15, "{counts:?}");
    }
}

#[test]
fn rejects_invalid_units_and_nodes() {
    let valid = Unit::new(1, 1.0, 1);
    let expect_error = |units: &[Unit], nodes: &[Node]| Problem::new(units, nodes).unwrap_err();
    let nodes = make_nodes(&[1]);
    assert_eq!(expect_error(&[valid], &[]), Error::NodeCount(0));
    assert_eq!(expect_error(&[valid], &make_nodes(&[1; 129])), Error::NodeCount(129));
    assert_eq!(expect_error(&[valid], &[nodes[0], nodes[0]]), Error::DuplicateNode(1));
    assert_eq!(expect_error(&[valid, valid], &nodes), Error::DuplicateUnit(1));
    assert_eq!(expect_error(&[Unit::new(1, 1.0, 0)], &nodes), Error::EmptyUnit(0));
    for invalid in [f64::NAN, f64::INFINITY, -1.0] {
        assert_eq!(expect_error(&[Unit::new(1, invalid, 1)], &nodes), Error::BadNumber(0));
        assert_eq!(
            expect_error(&[Unit { origin_delay: invalid, ..valid }], &nodes),
            Error::BadNumber(0)
        );
    }
}
