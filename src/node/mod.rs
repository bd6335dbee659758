//! Node lifecycle: component construction, start-up, config reload and shutdown.

mod error;
mod files;
mod session_secret;
mod sizing;
#[cfg(test)]
mod tests;
mod wiring;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

pub(crate) use self::error::Error;
pub(crate) use self::sizing::estimate_memory;
pub(crate) use crate::server::Listeners;
pub(crate) use crate::tasks::capacity::compute_usable_bytes;

use crate::admin;
use crate::cluster::anti_entropy::AntiEntropy;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::route::{Route, RouteTable};
use crate::server::{
    self, BoundSocket, ConnectionRegistry, ListenerService, ShutdownCommand, StartupResponder,
};
use crate::stats::EventKind;
use crate::tasks::backhaul_state;
use files::ConfigResources;
use wiring::NodeComponents;

/// How often connection timeouts and prefetch outcomes are checked.
const TICK_INTERVAL: Duration = Duration::from_millis(250);
/// The delay at shutdown for requests that clients sent before the node failed readiness.
const SHUTDOWN_GRACE_PERIOD: Duration = Duration::from_millis(150);
/// At shutdown, the time allowed to flush the access log, and to commit fills without readers.
const FINAL_FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// Dropping a `Node` stops it immediately.
pub(crate) struct Node {
    components: NodeComponents,
    /// One registry per listener, so that viewers cannot exhaust the admin connection limit.
    connections: Vec<Arc<ConnectionRegistry>>,
    listeners: JoinSet<()>,
    /// Shutdown aborts `background_tasks` first; `maintenance_tasks` run until the end.
    background_tasks: JoinSet<()>,
    maintenance_tasks: JoinSet<()>,
}

impl Node {
    /// Starts a node. Returns once the store is loaded and the siblings have been notified.
    pub async fn start(mut config: Config, listeners: Listeners) -> Result<Self, Error> {
        sizing::clamp_to_descriptor_limit(&mut config);
        let name = sizing::resolve_node_name(&config, listeners.addr());
        let (config, metrics) = (Arc::new(config), Arc::new(Metrics::new()));
        let files = open_files(&config, &metrics).await?;
        let sockets = list_sockets(listeners, &config);
        let mut startup_responders = JoinSet::new();
        for socket in &sockets {
            let tls = files.listener_config.tls.clone().filter(|_| socket.tls);
            let responder =
                StartupResponder { config: config.clone(), tls, has_admin: socket.has_admin };
            startup_responders.spawn(responder.run(socket.bound.to_async_listener()?));
        }
        let build = move || wiring::build_components(config, name.into(), files, metrics);
        let components = run_blocking_task(build).await?;
        let mut node = Self {
            components,
            connections: Vec::new(),
            listeners: JoinSet::new(),
            background_tasks: JoinSet::new(),
            maintenance_tasks: JoinSet::new(),
        };
        node.components.peer_resolver.refresh_peers().await;
        startup_responders.shutdown().await;
        let main_port = sockets[0].bound.address.port();
        sockets.into_iter().try_for_each(|socket| node.spawn_listener(socket, main_port))?;
        let components = &node.components;
        node.maintenance_tasks.spawn(components.capacity.clone().monitor_disk());
        node.maintenance_tasks.spawn(node.run_maintenance());
        let version = concat!("version ", env!("CARGO_PKG_VERSION"));
        components.stats.events.add(EventKind::Start, version);
        node.maintenance_tasks.spawn(components.stats_writer.clone().sample_stats_periodically());
        components.cluster.announce_change().await;
        // Before becoming ready, apply the purges that were issued while this node was down.
        let mut admin_log_sync =
            AntiEntropy::new(components.admin_log.clone(), components.cluster.clone());
        admin_log_sync.run_round().await;
        components.pins.restore_claims().await;
        components.lifecycle.set_ready();
        components.spawn_background_tasks(&mut node.background_tasks);
        node.background_tasks.spawn(admin_log_sync.run());
        Ok(node)
    }

    fn run_maintenance(&self) -> impl Future<Output = ()> + use<> {
        let NodeComponents { config, cluster, backhaul, prefetch, .. } = self.components.clone();
        let registries = self.connections.clone();
        async move {
            loop {
                tokio::time::sleep(TICK_INTERVAL).await;
                let limits = config.get().limits;
                registries.iter().for_each(|it| it.check_timeouts(TICK_INTERVAL, &limits));
                backhaul_state::refresh_estimates(&cluster, &backhaul);
                prefetch.prefetcher.tracker.expire_records();
            }
        }
    }

    fn spawn_listener(&mut self, socket: ListenerSocket, main_port: u16) -> Result<(), Error> {
        let ListenerSocket { bound, serves_viewers, has_admin, tls } = socket;
        let admin = has_admin
            .then(|| admin::build_router(self.components.build_admin_state(), bound.address));
        let plain_service = self.build_plain_service(main_port);
        let service = Arc::new(ListenerService { admin, serves_viewers, tls, ..plain_service });
        let (listener, connections) =
            (bound.to_async_listener()?, Arc::<ConnectionRegistry>::default());
        self.listeners.spawn(server::accept_connections(listener, service, connections.clone()));
        self.connections.push(connections);
        Ok(())
    }

    /// Builds a service for viewer requests only, without TLS.
    pub fn build_plain_service(&self, main_port: u16) -> ListenerService {
        self.components.build_plain_service(main_port)
    }

    pub fn name(&self) -> &str {
        &self.components.cluster.name
    }

    /// Records a `Reload` event. The error text is omitted because it may quote a config secret.
    pub fn record_rejected_reload(&self) {
        let text = "rejected, and the old settings stay; the node's log has the cause";
        self.components.stats.events.add(EventKind::Reload, text);
    }

    /// Reopens the access log by path, so that rotation works even if a reload is rejected.
    pub async fn reopen_log(&self) -> Result<(), Error> {
        let (config, metrics) = (self.components.config.get(), self.components.metrics.clone());
        let access_log =
            run_blocking_task(move || files::open_access_log(&config, &metrics)).await?;
        self.components.listener_config.replace_log(access_log);
        Ok(())
    }

    /// Applies `config`, except its restart-only keys. On an error the old config stays active.
    pub async fn reload(&self, mut config: Config) -> Result<(), Error> {
        let components = &self.components;
        sizing::clamp_to_descriptor_limit(&mut config);
        let unapplied_keys = config.restore_restart_only_keys(&components.config.get());
        let config = Arc::new(config);
        let files = open_files(&config, &components.metrics).await?;

        components.listener_config.replace(files.listener_config);
        components.cluster.set_secret_and_client(config.cluster_secret.clone(), files.siblings);
        let (old_routes, routes) = (components.config.routes(), RouteTable::new(config.clone()));
        components.upstream.set_client(files.origins);
        components.upstream.set_routes(&routes);
        let find_old_index =
            |route: &Route| old_routes.as_slice().iter().position(|other| other.id == route.id);
        let delays =
            routes.as_slice().iter().map(find_old_index).zip(sizing::list_origin_delays(&config));
        components.coordinator.set_origins(&delays.collect::<Vec<_>>());
        components.config.replace(routes);
        let (capacity, store) = (components.capacity.clone(), components.store.clone());
        let _ = tokio::task::spawn_blocking(move || {
            capacity.apply_limits();
            session_secret::save_secret_if_used(&store, &config);
        })
        .await;
        components.peer_resolver.refresh_peers().await;
        components.cluster.notify_membership_change();
        components.cluster.announce_change().await;
        if !unapplied_keys.is_empty() {
            tracing::warn!(
                keys = unapplied_keys.join(", "),
                "these settings keep their old values until a restart"
            );
        }
        components.stats.events.add(EventKind::Reload, "the config was applied");
        tracing::info!("reloaded the config");
        Ok(())
    }

    /// Notifies siblings, finishes in-flight responses within `drain_timeout`, and saves state.
    pub async fn shutdown(mut self) {
        let components = &self.components;
        components.lifecycle.set_draining();
        self.background_tasks.abort_all();
        components.stats.events.add(EventKind::Stop, "shutdown requested");
        tokio::join!(
            components.cluster.announce_change(),
            self.save_state(),
            tokio::time::sleep(SHUTDOWN_GRACE_PERIOD)
        );
        self.listeners.shutdown().await;
        tokio::time::sleep(SHUTDOWN_GRACE_PERIOD / 3).await;
        self.broadcast_command(ShutdownCommand::Drain);
        let is_drained = || self.connections.iter().all(|registry| registry.is_empty());
        if !wait_until(components.config.get().drain_timeout, is_drained).await {
            tracing::warn!("drain_timeout has expired; aborting the remaining responses");
        }
        if let Some(log) = self.components.listener_config.access_log() {
            let flushing = tokio::task::spawn_blocking(move || log.flush());
            let _ = tokio::time::timeout(FINAL_FLUSH_TIMEOUT, flushing).await;
        }
        wait_until(FINAL_FLUSH_TIMEOUT, || components.cache.is_idle()).await;
        self.save_state().await;
    }

    fn broadcast_command(&self, command: ShutdownCommand) {
        self.connections.iter().for_each(|registry| registry.broadcast_command(command));
    }

    async fn save_state(&self) {
        self.components.state_writer.save_state().await;
        self.components.stats_writer.save_stats().await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.components.cluster.set_peers(&[]);
        self.broadcast_command(ShutdownCommand::Close);
    }
}

/// A bound socket and the kinds of request that it accepts.
struct ListenerSocket {
    bound: BoundSocket,
    serves_viewers: bool,
    has_admin: bool,
    tls: bool,
}

/// Returns the sockets to serve, starting with the one for `config.listen`.
fn list_sockets(
    Listeners { main, admin, plain }: Listeners,
    config: &Config,
) -> Vec<ListenerSocket> {
    let socket = |bound, serves_viewers, has_admin, tls| ListenerSocket {
        bound,
        serves_viewers,
        has_admin,
        tls,
    };
    let main = socket(main, true, admin.is_none(), config.viewers_use_tls());
    let plain = plain.map(|plain| socket(plain, true, false, false));
    let admin = admin.map(|admin| socket(admin, false, true, config.admin_uses_tls()));
    [main].into_iter().chain(plain).chain(admin).collect()
}

async fn open_files(
    config: &Arc<Config>,
    metrics: &Arc<Metrics>,
) -> Result<ConfigResources, Error> {
    let (config, metrics) = (config.clone(), metrics.clone());
    run_blocking_task(move || ConfigResources::open(&config, &metrics)).await
}

async fn run_blocking_task<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Interrupted)?
}

/// Polls `condition` until `timeout` elapses, and returns whether it became true.
async fn wait_until(timeout: Duration, condition: impl Fn() -> bool) -> bool {
    let waiting = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(timeout, waiting).await.is_ok()
}
