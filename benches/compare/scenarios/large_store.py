"""A node with 100,000 stored objects against one with 10,000: hits, re-plans and restarts."""

import os
import shutil
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack

from .. import disk, rounds
from ..environment import KIB, Environment, log_progress, require, wait_until
from ..objects import Objects
from ..rounds import Round
from ..servers.base import Server
from ..servers.closer import Closer
from ..servers.nginx import Nginx
from ..servers.origin import Origin
from ..table import Table
from ..wrk import Load, LoadSpec
from .hits import WARM_OBJECTS

SMALL_COUNT, LARGE_COUNT = 10_000, 100_000
SIZE = 2 * KIB


def run(env: Environment) -> Iterator[Table]:
    small_count, large_count = SMALL_COUNT // env.scale_divisor, LARGE_COUNT // env.scale_divisor
    with ExitStack() as exit_stack:
        origin = exit_stack.enter_context(Origin(env))
        # No window closes unless requested, so that a round has either re-plans or none.
        small, large = (
            exit_stack.enter_context(Closer(env, origin.port, window="1h")) for _ in range(2)
        )
        counts: dict[Server, int] = {small: small_count, large: large_count}
        if "nginx" in env.servers:
            counts[exit_stack.enter_context(Nginx(env, origin.port))] = large_count
        for server, count in counts.items():
            log_progress(f"Storing {count:,} objects in {server.name}")
            _fill_store(env, origin, server, count)
        for node in (small, large):
            node.replan()
        os.sync()
        yield _measure_hits(env, origin, counts)
        yield _measure_replans(env, origin, large, large_count)
        yield _measure_restarts(origin, {small: small_count, large: large_count})


def _fill_store(env: Environment, origin: Origin, server: Server, count: int) -> None:
    expected_count = origin.count_requests() + count
    with Load(env, server.port, LoadSpec(Objects(SIZE, count))):
        wait_until(
            "every object to be fetched", lambda: origin.count_requests() >= expected_count, 280
        )
    rounds.wait_until_idle([server])


def _measure_hits(env: Environment, origin: Origin, counts: dict[Server, int]) -> Table:
    table = rounds.make_table("2 KiB hits in a large store", "CPU over first row")
    small_count = min(counts.values())
    cases = {
        "a hot set": WARM_OBJECTS,
        f"uniform over {small_count:,}": small_count,
        "uniform over all": LARGE_COUNT,
    }
    for case, object_count in cases.items():
        log_progress(f"Large store: {case}")
        results: dict[Server, list[Round]] = {server: [] for server in counts}
        for server in env.interleave(list(counts)):
            load_spec = LoadSpec(Objects(SIZE, min(object_count, counts[server])), "uniform")
            with origin.expect_no_requests(server.name):
                if not results[server]:
                    rounds.warm_up(env, server, load_spec)
                results[server].append(rounds.measure_round(env, [server], load_spec))
        baseline_cost = rounds.compute_median_cost(next(iter(results.values())))
        for server, result in results.items():
            name = f"{server.name}, {counts[server]:,} stored"
            table.add(
                case,
                name,
                *rounds.format_cells(result),
                f"{rounds.compute_median_cost(result) / baseline_cost:.2f}×",
            )
    return table


def _measure_replans(env: Environment, origin: Origin, node: Closer, units: int) -> Table:
    """Re-plans follow each other without a pause, so every hit of such a round meets one."""
    table = Table(
        f"Hits while {units:,} units are re-planned",
        ["the node may use"],
        ["p99 ms, no re-plan", "p99 ms, re-plans", "rise", "slowest ms", "a re-plan takes, s"],
    )
    load_spec = LoadSpec(Objects(SIZE, WARM_OBJECTS))
    for case, cores in {"one core": node.cores, "wrk's core too": env.both_cores}.items():
        log_progress(f"Re-plans on {case}")
        node.process.set_affinity(cores)
        loads: dict[bool, list[Load]] = defaultdict(list)
        elapsed = []
        for replanning in env.interleave([False, True]):
            with origin.expect_no_requests(node.name), Load(env, node.port, load_spec) as load:
                end = time.monotonic() + env.seconds
                while replanning and (start_time := time.monotonic()) < end:
                    node.replan()
                    elapsed.append(time.monotonic() - start_time)
                time.sleep(max(0, end - time.monotonic()))
            loads[replanning].append(load)
            rounds.wait_until_idle([node])
        planned = node.fetch_placement()["total_units"]
        require(planned >= units, f"the plan has {planned} units, not {units}")
        idle_p99, replan_p99 = (
            statistics.median(load.p99 for load in loads[key]) for key in (False, True)
        )
        max_latency = statistics.median(load.max_latency for load in loads[True])
        figures = [
            f"{1e3 * idle_p99:.2f}",
            f"{1e3 * replan_p99:.2f}",
            f"{replan_p99 / idle_p99:.2f}×",
        ]
        table.add(case, *figures, f"{1e3 * max_latency:.1f}", f"{statistics.median(elapsed):.2f}")
    return table


def _measure_restarts(origin: Origin, counts: dict[Closer, int]) -> Table:
    """An object's memory is the difference between the two nodes, over that of their counts."""
    (small, small_count), (large, large_count) = counts.items()
    table = Table(
        f"A restart with {large_count:,} stored objects",
        ["case"],
        ["ready after, s", "bytes an object"],
    )
    for case, is_cold, keeps_state in [
        ("index, estimates and plan", False, True),
        ("the same, no file in the page cache", True, True),
        ("index alone", False, False),
    ]:
        log_progress(f"Restart: {case}")
        ready, memory = {}, {}
        for node, count in counts.items():
            ready[node] = _time_restart(node, is_cold=is_cold, keeps_state=keeps_state)
            memory[node] = node.process.read_memory_bytes()
            with origin.expect_no_requests("a restarted node"):
                Objects(SIZE, min(count, 200)).fetch(node.port)
        object_bytes = (memory[large] - memory[small]) / (large_count - small_count)
        table.add(case, f"{ready[large]:.2f}", f"{object_bytes:,.0f}")
    return table


def _time_restart(node: Closer, *, is_cold: bool, keeps_state: bool) -> float:
    node.stop()
    if not keeps_state:
        shutil.rmtree(node.data / "state")
    if is_cold:
        disk.evict_from_page_cache(node.data)
    start_time = time.monotonic()
    node.start()
    elapsed = time.monotonic() - start_time
    wait_until("the first plan", lambda: node.read_metric("window") > 0)
    rounds.wait_until_idle([node])
    return elapsed
