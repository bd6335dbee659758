//! Single-node and sibling topologies, so that one test function runs against both.

use std::ops::Deref;

use crate::harness::{Cluster, MIB, Node, Origin, Setup};

/// Generates two tests from each function that takes a [`RequestRoute`].
macro_rules! both_ways {
    ($($test_fn:ident),+ $(,)?) => {$(
        mod $test_fn {
            #[test]
            fn on_one_node() {
                super::$test_fn(crate::topology::RequestRoute::OneNode);
            }

            #[test]
            fn through_a_sibling() {
                super::$test_fn(crate::topology::RequestRoute::Sibling);
            }
        }
    )+};
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RequestRoute {
    OneNode,
    Sibling,
}

/// Home selection is weighted by capacity, so a node of this size is every test object's home.
pub const DOMINANT_CAPACITY_BYTES: u64 = 1 << 42;

/// An origin and its cache nodes. Dereferences to the node that receives viewer requests.
pub struct Topology {
    pub nodes: Cluster,
    pub origin: Origin,
}

impl Topology {
    pub fn start(route: RequestRoute) -> Self {
        Self::start_with(route, |setup| setup)
    }

    pub fn start_with(route: RequestRoute, adjust: impl FnOnce(Setup) -> Setup) -> Self {
        let origin = Origin::start();
        let setup = adjust(Setup::new(&origin.url()).capacity(256 * MIB));
        Self::from_setup(route, origin, setup)
    }

    pub fn from_setup(route: RequestRoute, origin: Origin, setup: Setup) -> Self {
        let nodes = match route {
            RequestRoute::OneNode => Cluster::from_setups(vec![setup]),
            RequestRoute::Sibling => {
                Cluster::from_setups(vec![setup.clone(), setup.capacity(DOMINANT_CAPACITY_BYTES)])
            }
        };
        Self { nodes, origin }
    }

    /// Starts with `config` instead of `--origin`. `ORIGIN` in it is replaced by the origin's URL.
    pub fn from_config(route: RequestRoute, config: &str) -> Self {
        Self::from_config_with(route, config, |setup| setup)
    }

    pub fn from_config_with(
        route: RequestRoute,
        config: &str,
        adjust: impl FnOnce(Setup) -> Setup,
    ) -> Self {
        let origin = Origin::start();
        let setup =
            Setup::new("").capacity(256 * MIB).config(&config.replace("ORIGIN", &origin.url()));
        Self::from_setup(route, origin, adjust(setup))
    }

    /// Starts with one catch-all route, which has `lines` in addition to its `url`.
    pub fn from_route_config(route: RequestRoute, lines: &str) -> Self {
        Self::from_config(route, &format!("[[origins]]\nurl = 'ORIGIN'\n{lines}"))
    }

    /// Returns the node that fetches from the origin. Requests to it bypass the viewers' node.
    pub fn home(&self) -> &Node {
        self.nodes.last().unwrap()
    }
}

impl Deref for Topology {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.nodes[0]
    }
}
