"""Viewers' real connections: hits in TLS, new connections, and idle ones."""

import ssl
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import product

from .. import h2load, rounds
from ..environment import KIB, MIB, Environment, log_progress, require
from ..frames import Viewer
from ..h2load import PROTOCOLS
from ..objects import Objects, format_size
from ..rounds import Round
from ..servers.base import Server
from ..servers.origin import Origin
from ..servers.secure import SECURE, Floor, Site
from ..table import Table
from .hits import WARM_OBJECTS

CONNECTIONS = 1000
SMALL = Objects(2 * KIB, 1)
CACHES = ("closer", "nginx", "trafficserver")


@contextmanager
def start_warm_servers(
    env: Environment, sets: Sequence[Objects], names: Sequence[str] = tuple(SECURE)
) -> Iterator[tuple[Site, list[Server]]]:
    """Starts the selected servers among `names`. Every response in the block must be a hit."""
    with Origin(env) as origin, ExitStack() as exit_stack:
        site = Site.create(env, origin.port, sets[0])
        for objects in sets:
            origin.publish(objects.size)
        selected = [name for name in names if name in env.servers]
        servers = [exit_stack.enter_context(SECURE[name](env, site)) for name in selected]

        def fetch_all() -> None:
            for server, objects in product(servers, sets):
                objects.fetch(
                    server.port, site.make_client_context(), origin=h2load.HEADERS["origin"]
                )
            rounds.wait_until_idle(servers)

        fetch_all()
        with origin.expect_no_requests("a server"):
            yield site, servers
            fetch_all()


def _format_nginx_ratio(costs: dict[str, float], name: str) -> str:
    return f"{costs['nginx'] / costs[name]:.2f}×" if "nginx" in costs else ""


def run_hits(env: Environment) -> Iterator[Table]:
    figures = ["CPU µs", "range", "per CPU-second", "per second", "against nginx"]
    table = Table("Hits in TLS, logged", ["case", "server"], figures)
    for size in env.sizes:
        with start_warm_servers(env, [Objects(size, WARM_OBJECTS)]) as (site, servers):
            for protocol, alpn in PROTOCOLS.items():
                log_progress(f"Hits in TLS: {format_size(size)}, {protocol}")
                supported = [
                    server for server in servers if alpn != "h2" or not isinstance(server, Floor)
                ]
                results: dict[str, list[Round]] = {server.name: [] for server in supported}
                for server in supported:
                    h2load.measure_round(replace(env, seconds=0.3), server, site.objects, alpn)
                for server in env.interleave(supported):
                    results[server.name].append(
                        h2load.measure_round(env, server, site.objects, alpn)
                    )
                costs = {
                    name: rounds.compute_median_cost(result) for name, result in results.items()
                }
                for name, result in results.items():
                    cells = [*rounds.format_cells(result)[:-1], _format_nginx_ratio(costs, name)]
                    table.add(f"{format_size(size)}, {protocol}", name, *cells)
            for server in servers:
                logs = [log for log in server.directory.glob("access*") if log.stat().st_size]
                require(bool(logs) or server.name not in CACHES, f"{server.name} logged nothing")
    yield table


def run_handshakes(env: Environment) -> Iterator[Table]:
    figures = ["CPU µs", "per CPU-second", "against nginx"]
    table = Table("New connections, each with one 2 KiB hit", ["handshake", "server"], figures)
    with start_warm_servers(env, [SMALL], [*CACHES, "h2o"]) as (site, servers):
        for kind in ("full", "resumed"):
            log_progress(f"Handshakes: {kind}")
            results: dict[str, list[float]] = defaultdict(list)
            for server in env.interleave(servers):
                cost = _measure_handshakes(
                    server, site.make_client_context(), 300 // env.scale_divisor, kind == "resumed"
                )
                results[server.name].append(cost)
            costs = {name: statistics.median(result) for name, result in results.items()}
            for name, cost in costs.items():
                cells = [f"{1e6 * cost:,.0f}", f"{1 / cost:,.0f}", _format_nginx_ratio(costs, name)]
                table.add(kind, name, *cells)
    yield table


def _measure_handshakes(
    server: Server, context: ssl.SSLContext, count: int, resumes: bool
) -> float:
    def fetch_once(session: ssl.SSLSession | None) -> ssl.SSLSession | None:
        with closing(Viewer(server.port, context, session)) as viewer:
            require(viewer.fetch(SMALL.list_paths()[0]) == SMALL.body, "a body is incorrect")
            require(viewer.tls.session_reused == bool(session), f"{server.name} did not resume")
            return viewer.tls.session if resumes else None

    session = fetch_once(None)
    before = server.process.read_cpu_seconds()
    for _ in range(count):
        session = fetch_once(session)
    rounds.wait_until_idle([server])
    return (server.process.read_cpu_seconds() - before) / count


def run_idle_connections(env: Environment) -> Iterator[Table]:
    count = CONNECTIONS // env.scale_divisor
    figures = ["MiB", "over nginx", "KiB a connection", "over nginx"]
    title = f"Memory with {count:,} idle connections in TLS, each after one hit"
    table = Table(title, ["protocol", "server"], figures)
    for protocol, alpn in PROTOCOLS.items():
        log_progress(f"Idle connections: {protocol}")
        with start_warm_servers(env, [SMALL], CACHES) as (site, servers):
            sizes = {
                server.name: _measure_idle_memory(server, site.make_client_context(alpn), count)
                for server in servers
            }
        for name, (total_bytes, connection_bytes) in sizes.items():
            base = sizes.get("nginx")
            ratios = (
                [f"{total_bytes / base[0]:.2f}×", f"{connection_bytes / base[1]:.2f}×"]
                if base
                else ["", ""]
            )
            cells = [
                f"{total_bytes / MIB:.1f}",
                ratios[0],
                f"{connection_bytes / KIB:.1f}",
                ratios[1],
            ]
            table.add(protocol, name, *cells)
    yield table


def _measure_idle_memory(server: Server, context: ssl.SSLContext, count: int) -> tuple[int, float]:
    """The server's memory in bytes, and its increase per connection."""
    before = server.process.read_memory_bytes()
    with ExitStack() as connections:
        for _ in range(count):
            viewer = connections.enter_context(closing(Viewer(server.port, context)))
            require(viewer.fetch(SMALL.list_paths()[0]) == SMALL.body, "a body is incorrect")
        rounds.wait_until_idle([server])
        memory = server.process.read_memory_bytes()
    return memory, max(memory - before, 1) / count
