"""One timed round against a server, and the medians of several."""

import statistics
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from .environment import MIB, Environment, require
from .servers.base import Server
from .table import Table
from .wrk import Load, LoadSpec

WARM_UP_SECONDS = 0.3
# A server that uses less than this share of a core has finished its work.
IDLE_CPU_FRACTION = 0.1


@dataclass(frozen=True)
class Round:
    requests: int
    seconds: float
    p99: float
    cpu: Sequence[float]
    """Seconds, for each server that was measured."""
    memory: int

    @property
    def cost(self) -> float:
        """CPU seconds per request."""
        return sum(self.cpu) / self.requests

    def select_server(self, server: int) -> "Round":
        return replace(self, cpu=[self.cpu[server]])


def warm_up(env: Environment, server: Server, load_spec: LoadSpec) -> None:
    with Load(env, server.port, load_spec, inspect=True):
        time.sleep(WARM_UP_SECONDS)
    wait_until_idle([server])


def measure_round(env: Environment, servers: Sequence[Server], load_spec: LoadSpec) -> Round:
    """Loads the first server. Includes the CPU time of deferred work on all `servers`."""
    before = [server.process.read_cpu_seconds() for server in servers]
    with Load(env, servers[0].port, load_spec) as load:
        time.sleep(env.seconds)
        memory = servers[0].process.read_memory_bytes()
    wait_until_idle(servers)
    require(load.requests > 0, f"{servers[0].name} served no request; raise --seconds")
    cpu = [
        s.process.read_cpu_seconds() - start_time
        for s, start_time in zip(servers, before, strict=True)
    ]
    return Round(load.requests, load.seconds, load.p99, cpu, memory)


def wait_until_idle(servers: Sequence[Server]) -> None:
    interval = 0.03
    for _ in range(100):
        before = sum(server.process.read_cpu_seconds() for server in servers)
        time.sleep(interval)
        if (
            sum(server.process.read_cpu_seconds() for server in servers) - before
            < IDLE_CPU_FRACTION * interval
        ):
            return


def compute_median_cost(rounds: Iterable[Round]) -> float:
    return statistics.median(each.cost for each in rounds)


def make_table(title: str, *extra_columns: str) -> Table:
    """Each row has a case, a server, `format_cells` and `extra_columns`."""
    figures = ["CPU µs", "range", "per CPU-second", "per second", "p99 ms"]
    return Table(title, ["case", "server"], [*figures, *extra_columns])


def format_cells(rounds: Sequence[Round]) -> list[str]:
    costs = [1e6 * each.cost for each in rounds]
    return [
        f"{1e6 * compute_median_cost(rounds):,.1f}",
        f"{min(costs):,.0f}–{max(costs):,.0f}",
        f"{1 / compute_median_cost(rounds):,.0f}",
        f"{statistics.median(each.requests / each.seconds for each in rounds):,.0f}",
        f"{1e3 * statistics.median(each.p99 for each in rounds):,.2f}",
    ]


def format_memory(rounds: Iterable[Round]) -> str:
    return f"{statistics.median(each.memory for each in rounds) / MIB:,.1f}"
