//! Code written against the released library. It uses every public item, and must not be changed
//! to make it compile.

use std::collections::HashSet;
use std::fmt::Debug;
use std::process::ExitCode;

use closer::placement::{self, Error, Method, Node, NodeSet, Problem, Unit};

const _: fn() -> ExitCode = closer::run;
const _: fn(u64, &[Node]) -> Option<usize> = placement::home;
const _: (usize, [f64; 3]) = (
    placement::MAX_NODES,
    [placement::DEFAULT_SIBLING_DELAY, placement::DEFAULT_ORIGIN_DELAY, placement::MAX_NUMBER],
);

fn require_value_traits<T: Clone + Debug + PartialEq + Send + Sync + 'static>(value: T) -> T {
    value
}

fn require_copy_traits<T: Copy + Default + Eq>(value: T) -> T {
    value
}

#[test]
fn solves_problem_through_released_api() {
    let nodes = [require_value_traits(Node::new("a", 10)), Node::new("b", 10)];
    let mut unit = require_value_traits(Unit::new(7, 1.0, 10));
    (unit.sibling_delay, unit.origin_delay, unit.held) = (0.25, 4.0, NodeSet::EMPTY);
    assert_eq!((unit.key, unit.popularity, unit.size, nodes[0].capacity), (7, 1.0, 10, 10));

    let problem: Problem<'_> = Problem::new(&[unit], &nodes).unwrap();

    for method in [require_value_traits(require_copy_traits(Method::Adaptive)), Method::Paper] {
        // This pattern compiles only while `Method` is exhaustive, as it was in the release.
        let (Method::Adaptive | Method::Paper) = method;
        let holders: Vec<NodeSet> = problem.place(method);
        assert_eq!(holders, [NodeSet::EMPTY.with(0).with(1)]);
        assert_eq!((problem.mean_delay(&holders), problem.lower_bound()), (0.0, 0.0));
    }
    assert_eq!(problem.mean_delay(&[NodeSet::EMPTY]), 4.0);
}

#[test]
fn rejects_invalid_problem_with_released_errors() {
    let (node, unit) = (Node::new("a", 10), Unit::new(1, 1.0, 1));
    for (units, nodes, expected) in [
        (vec![unit], 0, Error::NodeCount(0)),
        (vec![unit], 2, Error::DuplicateNode(1)),
        (vec![unit, unit], 1, Error::DuplicateUnit(1)),
        (vec![Unit::new(1, 1.0, 0)], 1, Error::EmptyUnit(0)),
        (vec![Unit::new(1, -1.0, 1)], 1, Error::BadNumber(0)),
    ] {
        let error = require_value_traits(Problem::new(&units, &vec![node; nodes]).unwrap_err());
        let _: &dyn std::error::Error = &error;
        assert_eq!(error, expected);
    }
}

#[test]
fn preserves_released_node_set_api() {
    let set = require_value_traits(require_copy_traits(
        NodeSet::EMPTY.with(1).with(3).with(5).without(5),
    ));
    assert_eq!((set.len(), set.contains(3), set.is_empty()), (2, true, false));
    assert_eq!(set.both(NodeSet::EMPTY.with(3)).iter().clone().collect::<Vec<usize>>(), [3]);
    assert_eq!([1, 3].into_iter().collect::<NodeSet>(), set);
    assert_eq!(HashSet::from([set, set]).len(), 1);
}
