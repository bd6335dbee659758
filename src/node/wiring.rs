//! Builds a node's components in dependency order.

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::files::ConfigResources;
use super::{Error, session_secret, sizing};
use crate::admin::{
    AdminLogRoutes, AdminState, HealthRoutes, NodeReader, PlacementRoutes, ReplanRoutes,
    SiblingRoutes, WarmListRoutes,
};
use crate::cache::Cache;
use crate::catalog::Catalog;
use crate::cluster::anti_entropy::AntiEntropy;
use crate::cluster::{Cluster, MembershipObserver};
use crate::config::Config;
use crate::coordinator::UnitCoordinator;
use crate::metrics::Metrics;
use crate::policy::{ClusterMember, PolicyEngine};
use crate::prefetch::{PrefetchService, VideoRules};
use crate::proxy::{NodeLifecycle, RequestPipeline};
use crate::route::LiveConfig;
use crate::server::{ListenerService, LogContext, SharedListenerConfig};
use crate::stats::{NodeStats, saved};
use crate::store::Store;
use crate::tasks::admin_log::AdminLog;
use crate::tasks::capacity::CapacityController;
use crate::tasks::hello::HelloBuilder;
use crate::tasks::moves::{self, TransferPacer};
use crate::tasks::peer_discovery::PeerResolver;
use crate::tasks::pins::PinRegistry;
use crate::tasks::revalidation::Revalidator;
use crate::tasks::runner::BackgroundRunner;
use crate::tasks::state::StateWriter;
use crate::tasks::stats_writer::StatsWriter;
use crate::tasks::warming::{self, WarmLists, WarmWorker};
use crate::tasks::window::{WindowCloser, WindowPlanner};
use crate::tasks::{backhaul_state, state};
use crate::upstream::{Backhaul, Upstream};

/// A struct literal whose listed fields are clones of the same fields of `$source`, or of the
/// local variables with their names. Fields after `;` have explicit values.
macro_rules! construct {
    ($type:ident { $($field:ident),* $(; $($name:ident: $value:expr),*)? }) => {
        $type { $($field: $field.clone(),)* $($($name: $value),*)? }
    };
    ($source:ident => $type:ident { $($field:ident),* $(; $($name:ident: $value:expr),*)? }) => {
        $type { $($field: $source.$field.clone(),)* $($($name: $value),*)? }
    };
}

/// A node's components. Private to `node`, which passes each task and route only those it uses.
#[derive(Clone)]
pub(super) struct NodeComponents {
    pub listener_config: Arc<SharedListenerConfig>,
    pub config: Arc<LiveConfig>,
    pub lifecycle: Arc<NodeLifecycle>,
    pub metrics: Arc<Metrics>,
    pub cluster: Arc<Cluster>,
    pub store: Arc<Store>,
    pub capacity: Arc<CapacityController>,
    pub coordinator: Arc<UnitCoordinator>,
    pub cache: Arc<Cache>,
    pub prefetch: Arc<PrefetchService>,
    pub backhaul: Arc<Backhaul>,
    pub pins: Arc<PinRegistry>,
    pub admin_log: Arc<AdminLog>,
    pub warm_lists: Arc<WarmLists>,
    pub stats: Arc<NodeStats>,
    pub runner: Arc<BackgroundRunner>,
    pub window_closer: Arc<WindowCloser>,
    pub hello: Arc<HelloBuilder>,
    pub state_writer: Arc<StateWriter>,
    pub stats_writer: Arc<StatsWriter>,
    pub peer_resolver: Arc<PeerResolver>,
    pub pipeline: Arc<RequestPipeline>,
    pub upstream: Arc<Upstream>,
}

/// Opens the store, and restores the state that an earlier run saved. Performs blocking I/O.
pub(super) fn build_components(
    settings: Arc<Config>,
    name: Arc<str>,
    files: ConfigResources,
    metrics: Arc<Metrics>,
) -> Result<NodeComponents, Error> {
    let limits = sizing::build_store_limits(&settings);
    let store = Arc::new(Store::open(&settings.data_dir, &limits, metrics.store.clone())?);
    session_secret::restore_secret(&store);
    session_secret::save_secret_if_used(&store, &settings);
    let config = Arc::new(LiveConfig::new(settings.clone()));
    let coordinator = Arc::new(UnitCoordinator::new(
        PolicyEngine::new(sizing::build_policy_settings(&settings, &name)),
        Catalog::new(sizing::compute_catalog_limit(&settings)),
        store.clone(),
        sizing::compute_unit_capacity(&settings),
        metrics.views.clone(),
    ));
    state::restore_state(&store, &coordinator);
    let stats = Arc::new(NodeStats::new(coordinator.titles.clone()));
    saved::restore_stats(&store, &stats);

    let (secret, timeout) = (settings.cluster_secret.clone(), settings.limits.sibling_timeout);
    let observer = create_membership_observer(coordinator.clone(), name.clone());
    let cluster = Arc::new(Cluster::new(name, secret, files.siblings, timeout, observer));
    let upstream =
        Arc::new(Upstream::new(files.origins, &cluster.name, cluster.instance, metrics.clone()));
    upstream.set_routes(&config.routes());
    let backhaul = upstream.backhaul.clone();
    backhaul_state::restore_estimates(&store, &backhaul);
    let cache = Arc::new(Cache::new(
        config.clone(),
        store.clone(),
        coordinator.clone(),
        cluster.clone(),
        upstream.clone(),
        metrics.clone(),
        stats.titles.clone(),
        Arc::new(VideoRules(coordinator.clone())),
    ));
    let prefetch = PrefetchService::new(
        &settings,
        cache.clone(),
        store.clone(),
        coordinator.clone(),
        cluster.clone(),
        upstream.clone(),
        metrics.clone(),
    );
    let lifecycle = Arc::<NodeLifecycle>::default();
    let pipeline = Arc::new(RequestPipeline::new(
        cache.clone(),
        prefetch.clone(),
        coordinator.clone(),
        upstream.clone(),
        cluster.clone(),
        lifecycle.clone(),
        metrics.clone(),
    ));

    let pins = Arc::new(PinRegistry::new(
        config.clone(),
        cache.clone(),
        prefetch.clone(),
        coordinator.clone(),
        store.clone(),
    ));
    let admin_log = Arc::new(AdminLog::new(
        cache.clone(),
        coordinator.clone(),
        store.clone(),
        cluster.clone(),
        pins.clone(),
    ));
    admin_log.restore_state();
    let warm_lists = Arc::new(WarmLists::restore(pins.clone(), store.clone()));
    let capacity = Arc::new(CapacityController::new(
        config.clone(),
        cluster.clone(),
        store.clone(),
        coordinator.clone(),
    ));
    // `apply_limits` may evict, so it must run after units and pins have reserved their capacity.
    capacity.apply_limits();

    let runner = Arc::new(construct! { BackgroundRunner { config, metrics } });
    let window_closer = Arc::new(construct! { WindowCloser { cluster, coordinator, runner } });
    let hello = Arc::new(construct! { HelloBuilder {
        config, lifecycle, metrics, cluster, capacity, coordinator, backhaul, admin_log, warm_lists,
        stats
    }});
    let state_writer = Arc::new(construct! { StateWriter {
        config, lifecycle, cluster, store, capacity, coordinator, backhaul, runner;
        last_save: Default::default()
    }});
    let stats_writer = Arc::new(construct! { StatsWriter {
        metrics, cluster, store, capacity, stats, runner; save_lock: Default::default()
    }});
    let peer_resolver = Arc::new(PeerResolver::new(config.clone(), cluster.clone()));
    let listener_config = Arc::new(SharedListenerConfig::new(files.listener_config));
    Ok(construct! { NodeComponents {
        listener_config, config, lifecycle, metrics, cluster, store, capacity, coordinator, cache,
        prefetch, backhaul, pins, admin_log, warm_lists, stats, runner, window_closer, hello,
        state_writer, stats_writer, peer_resolver, pipeline, upstream
    }})
}

impl NodeComponents {
    pub fn build_admin_state(&self) -> AdminState {
        let warm_list_routes =
            Arc::new(construct!(self => WarmListRoutes { config, cluster, warm_lists, stats }));
        let reader = Arc::new(construct!(self => NodeReader {
            config, metrics, cluster, store, coordinator, cache, prefetch, pins, stats
        }));
        AdminState {
            config: self.config.clone(),
            health: Arc::new(construct!(self => HealthRoutes {
                lifecycle, metrics, cluster, coordinator, stats, hello
            })),
            replan: Arc::new(construct!(self => ReplanRoutes {
                cluster, coordinator, stats, window_closer, hello
            })),
            admin_log: Arc::new(construct!(self => AdminLogRoutes {
                config, coordinator, prefetch, pins, admin_log, stats;
                warm_list_routes: warm_list_routes.clone()
            })),
            placement: Arc::new(construct!(self => PlacementRoutes {
                config, cluster, coordinator, pins, hello;
                reader: reader.clone(), warm_list_routes: warm_list_routes.clone()
            })),
            siblings: Arc::new(construct!(self => SiblingRoutes {
                config, cluster, coordinator, cache, admin_log, warm_lists, runner, window_closer,
                hello; reader: reader.clone()
            })),
            warm_lists: warm_list_routes,
            reader,
        }
    }

    /// Builds a service for viewer requests only, without TLS.
    pub fn build_plain_service(&self, main_port: u16) -> ListenerService {
        let log_context = Arc::new(construct!(self => LogContext { cluster, coordinator, stats }));
        construct!(self => ListenerService {
            pipeline, config, lifecycle, metrics, cluster, cache, listener_config;
            log_context: log_context,
            admin: None, serves_viewers: true, tls: false, main_port: main_port
        })
    }

    /// Spawns the tasks that run from readiness until shutdown begins.
    pub fn spawn_background_tasks(&self, tasks: &mut JoinSet<()>) {
        let planner = construct!(self => WindowPlanner {
            config, metrics, cluster, coordinator, runner, window_closer, hello, state_writer;
            move_queue: Default::default()
        });
        let pacer = Arc::new(construct!(self => TransferPacer {
            config, metrics, cache, prefetch; next_transfer_at: Instant::now().into()
        }));
        for _ in 0..moves::MAX_CONCURRENT_MOVES {
            let (coordinator, prefetch) = (self.coordinator.clone(), self.prefetch.clone());
            let move_queue = planner.move_queue.subscribe();
            tasks.spawn(moves::run_move_loop(coordinator, prefetch, move_queue, pacer.clone()));
        }
        tasks.spawn(warming::work::run_worker(construct!(self => WarmWorker {
            cluster, store, coordinator, cache, pins, warm_lists; pacer: pacer.clone()
        })));
        tasks.spawn(AntiEntropy::new(self.warm_lists.clone(), self.cluster.clone()).run());
        let revalidator = construct!(self => Revalidator {
            config, cluster, store, coordinator, cache, prefetch, runner; pacer: pacer
        });
        tasks.spawn(Arc::new(revalidator).run(planner.move_queue.subscribe()));
        tasks.spawn(planner.run());
        tasks.spawn(self.stats_writer.clone().save_stats_periodically());
        tasks.spawn(self.peer_resolver.clone().run());
        tasks.spawn(self.pins.clone().run_refresh_loop());
    }
}

/// Passes the cluster's members, including this node, to the policy.
fn create_membership_observer(
    coordinator: Arc<UnitCoordinator>,
    name: Arc<str>,
) -> MembershipObserver {
    Box::new(move |siblings| {
        let siblings = siblings.iter().map(|hello| ClusterMember {
            name: hello.name.as_str().into(),
            capacity: hello.unit_capacity,
        });
        let own = ClusterMember { name: name.clone(), capacity: coordinator.advertised_capacity() };
        coordinator.set_members(&siblings.chain([own]).collect::<Vec<_>>());
    })
}
