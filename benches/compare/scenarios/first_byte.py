"""What a miss and a sibling hit add to the time until a body's first byte, on an idle server."""

import socket
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from http.client import HTTPResponse

from ..environment import HOST, Environment, log_progress, require
from ..objects import Objects, format_size, make_content
from ..servers import CACHES
from ..servers.origin import Origin
from ..servers.pair import start_pair
from ..table import Table

REQUESTS = 40
# Lets the server finish storing one object before the next is requested.
REQUEST_INTERVAL_SECONDS = 0.003
DIRECT = "the origin itself"


def run(env: Environment) -> Iterator[Table]:
    table = Table("Time to the first byte", ["case", "server"], ["median ms", "p95 ms", "added ms"])
    for size in env.sizes:
        log_progress(f"First byte: {format_size(size)}")
        results = _measure_servers(env, size)
        direct = statistics.median(results[DIRECT])
        for name, times in results.items():
            median, p95 = statistics.median(times), statistics.quantiles(times, n=20)[-1]
            figures = (f"{1e3 * seconds:.2f}" for seconds in (median, p95, median - direct))
            table.add(format_size(size), name, *figures)
    yield table


def _measure_servers(env: Environment, size: int) -> dict[str, list[float]]:
    results: dict[str, list[float]] = defaultdict(list)
    with Origin(env) as origin, ExitStack() as exit_stack:
        servers = [
            exit_stack.enter_context(CACHES[name](env, origin.port))
            for name in env.servers
            if name in CACHES
        ]
        nodes = (
            exit_stack.enter_context(start_pair(env, origin, size))
            if "closer" in env.servers
            else None
        )
        for round_index, server in enumerate(env.interleave([origin, *servers])):
            name = DIRECT if server is origin else f"{server.name}, miss"
            before = origin.count_requests()
            results[name] += _time_first_bytes(
                server.port, Objects(size, REQUESTS, f"t{round_index}").list_paths(), size
            )
            require(origin.count_requests() - before >= REQUESTS, f"{name}: some were hits")
            if nodes and server.name == "closer":
                paths = nodes.objects.list_paths()[-REQUESTS:]
                with nodes.expect_sibling_hits():
                    results["sibling hit"] += _time_first_bytes(nodes.requester.port, paths, size)
    return results


def _time_first_bytes(port: int, paths: Sequence[str], size: int) -> list[float]:
    """Leaves out the first request, which opens the connections."""
    times = []
    with socket.create_connection((HOST, port), timeout=20) as connection:
        for path in paths:
            request = f"GET {path} HTTP/1.1\r\nHost: {HOST}:{port}\r\n\r\n".encode()
            time.sleep(REQUEST_INTERVAL_SECONDS)
            start_time = time.perf_counter()
            connection.sendall(request)
            while not connection.recv(2048, socket.MSG_PEEK).partition(b"\r\n\r\n")[2]:
                require(time.perf_counter() - start_time < 20, f"{path} has no body")
                # The origin needs this core, so wait without spinning.
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1024)
            times.append(time.perf_counter() - start_time)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)
            with HTTPResponse(connection) as response:
                response.begin()
                require(response.read() == make_content(size), f"{path} has the wrong body")
    return times[1:]
