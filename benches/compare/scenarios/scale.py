"""What agreeing on a plan costs as a cluster grows: real nodes, then simulated ones."""

import json
import random
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from ..cluster.workload import ZIPF_EXPONENT
from ..environment import KIB, MIB, Environment, log_progress, require, wait_until
from ..objects import Objects
from ..process import Process
from ..servers.closer import Closer, configure_peers, wait_until_joined
from ..servers.origin import Origin
from ..table import Table
from ..wrk import Load, LoadSpec

REAL_NODES = (4, 16)
SIMULATED_NODES = (4, 16, 64)
UNITS = 3000
# Capacity for a fifth of the units, so that the planner has to choose.
CAPACITY = 2560 * KIB
SIMULATED_TITLES = 100_000
SIMULATED_VIEWS_PER_NODE = 20_000
IDLE_SECONDS = 2


def run(env: Environment) -> Iterator[Table]:
    table = Table(
        "Real nodes, each of whose viewers ask for every unit",
        ["nodes"],
        [
            *["units", "kB a window, a node", "all nodes", "plan ms", "re-plan ms, all nodes"],
            *["re-plan CPU ms, a node", "idle CPU %, a node", "MiB a node"],
        ],
    )
    for count in REAL_NODES if env.scale_divisor == 1 else REAL_NODES[:1]:
        log_progress(f"Scale: {count} real nodes")
        table.add(str(count), *_measure_real_nodes(env, count))
    yield table

    table = Table(
        "Simulated nodes", ["nodes"], ["units", "kB a window, a node", "all nodes", "plan ms"]
    )
    for count in SIMULATED_NODES if env.scale_divisor == 1 else SIMULATED_NODES[:1]:
        log_progress(f"Scale: {count} simulated nodes")
        table.add(str(count), *_measure_simulated_nodes(env, count))
    yield table


def _measure_real_nodes(env: Environment, count: int) -> list[str]:
    with Origin(env) as origin, ExitStack() as exit_stack:
        nodes = [
            Closer(env, origin.port, f"node-{index}", capacity=CAPACITY, window="1h")
            for index in range(count)
        ]
        configure_peers(nodes)
        for node in nodes:
            node.cores = env.both_cores
            exit_stack.enter_context(node)
        wait_until_joined(nodes)
        for node in nodes:
            _request_all_units(env, node, Objects(2 * KIB, UNITS // env.scale_divisor))
        # The first plan also has the units described, and starts many moves.
        _measure_replan(nodes)
        received, planning, elapsed, cpu = zip(
            *(_measure_replan(nodes) for _ in range(env.rounds)), strict=True
        )

        idle_seconds, before = IDLE_SECONDS / env.scale_divisor, _read_mean_cpu_seconds(nodes)
        time.sleep(idle_seconds)
        idle = (_read_mean_cpu_seconds(nodes) - before) / idle_seconds
        return [
            f"{nodes[0].fetch_placement()['total_units']:,}",
            *_format_traffic(statistics.median(received), count),
            *(f"{1e3 * statistics.median(seconds):,.1f}" for seconds in (planning, elapsed, cpu)),
            f"{100 * idle:.1f}",
            f"{statistics.mean(node.process.read_memory_bytes() for node in nodes) / MIB:.0f}",
        ]


def _request_all_units(env: Environment, node: Closer, objects: Objects) -> None:
    load_spec = LoadSpec(objects, connections=8)
    with Load(env, node.port, load_spec):
        expected_count = objects.count + load_spec.connections
        wait_until(
            "a view of every unit", lambda: node.read_metric("views_total") >= expected_count
        )


def _measure_replan(nodes: Sequence[Closer]) -> tuple[float, float, float, float]:
    """Bytes that all received; and seconds: a node's planner, the whole call, a node's CPU."""
    received, cpu, start_time = (
        _sum_report_bytes(nodes),
        _read_mean_cpu_seconds(nodes),
        time.monotonic(),
    )
    nodes[0].replan()
    elapsed, cpu = time.monotonic() - start_time, _read_mean_cpu_seconds(nodes) - cpu
    digests = {node.fetch_placement()["digest"] for node in nodes}
    require(len(digests) == 1, f"the nodes follow {len(digests)} plans")
    planning = statistics.median(node.read_metric("plan_duration_seconds") for node in nodes)
    wait_until("the moves", lambda: not any(node.read_metric("moves_pending") for node in nodes))
    return _sum_report_bytes(nodes) - received, planning, elapsed, cpu


def _sum_report_bytes(nodes: Sequence[Closer]) -> float:
    return sum(node.read_metric("report_bytes_total") for node in nodes)


def _read_mean_cpu_seconds(nodes: Sequence[Closer]) -> float:
    return statistics.mean(node.process.read_cpu_seconds() for node in nodes)


def _measure_simulated_nodes(env: Environment, count: int) -> list[str]:
    views = count * SIMULATED_VIEWS_PER_NODE // env.scale_divisor
    weights = (rank**-ZIPF_EXPONENT for rank in range(1, SIMULATED_TITLES + 1))
    titles = random.Random(1).choices(range(SIMULATED_TITLES), list(weights), k=views)
    trace = env.scratch / "trace.csv"
    trace.write_text("\n".join(["video", *map(str, titles), ""]))
    command = [env.binary, "simulate", f"--trace={trace}", f"--nodes={count}", "--capacity=20GB"]
    command += ["--policy=adaptive", f"--window={views // 5}", "--window-costs", "--format=json"]
    output = Process(command, {env.server_core}, env.scratch / "simulate.log").wait_for_output(120)
    window = json.loads(output[output.index("{") :])["results"][0]["last_window"]
    # Each report goes to every other node.
    traffic = _format_traffic((count - 1) * window["report_bytes"], count)
    return [f"{window['units']:,}", *traffic, f"{1e3 * window['plan_seconds']:,.1f}"]


def _format_traffic(received: float, nodes: int) -> list[str]:
    return [f"{received / nodes / 1e3:,.0f}", f"{received / 1e3:,.0f}"]
