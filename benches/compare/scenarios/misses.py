"""Misses into free capacity, and sibling hits, both against an nginx miss."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from .. import rounds
from ..environment import Environment, log_progress, require
from ..objects import Objects, format_size
from ..rounds import Round
from ..servers import CACHES
from ..servers.base import Server
from ..servers.origin import Origin
from ..servers.pair import start_pair
from ..table import Table
from ..wrk import LoadSpec

# A longer round would write so much that the kernel starts to flush it, on either core.
MAX_ROUND_SECONDS = 0.7
SAMPLE_COUNT = 16


def run(env: Environment) -> Iterator[Table]:
    env = replace(env, seconds=min(env.seconds, MAX_ROUND_SECONDS))
    table = rounds.make_table("Misses and sibling hits on 32 connections", "CPU over nginx's miss")
    with Origin(env) as origin:
        for size in env.sizes:
            log_progress(f"Misses: {format_size(size)}")
            results: dict[str, list[Round]] = defaultdict(list)
            for cache in env.interleave([name for name in env.servers if name in CACHES]):
                name, result = _measure_miss(env, origin, cache, size)
                results[f"{name}, miss"].append(result)
                if cache == "closer":
                    both = _measure_sibling_hit(env, origin, size)
                    results["sibling hit, asking node"].append(both.select_server(0))
                    results["sibling hit, holder"].append(both.select_server(1))
                    results["sibling hit, both"].append(both)
            nginx = results.get("nginx, miss")
            for name, each in results.items():
                ratio = (
                    f"{rounds.compute_median_cost(each) / rounds.compute_median_cost(nginx):.2f}×"
                    if nginx
                    else ""
                )
                table.add(format_size(size), name, *rounds.format_cells(each), ratio)
    yield table


def _measure_miss(env: Environment, origin: Origin, cache: str, size: int) -> tuple[str, Round]:
    """On a new server, so that the previous round's files add no CPU time."""
    with CACHES[cache](env, origin.port) as server:
        rounds.warm_up(env, server, LoadSpec(Objects(size, 0, "warm-up"), "unique"))
        return server.name, measure_round(env, origin, server, Objects(size, 0))


def measure_round(env: Environment, origin: Origin, server: Server, objects: Objects) -> Round:
    """One round of misses, for objects whose name the server has not seen."""
    before = origin.count_requests()
    result = rounds.measure_round(env, [server], LoadSpec(objects, "unique"))
    origin_request_count = origin.count_requests() - before
    require(
        origin_request_count >= result.requests,
        f"{server.name} missed {origin_request_count} of {result.requests}",
    )

    # A cache that keeps nothing would have cheap misses. wrk never sends its first request.
    sample = replace(objects, count=min(SAMPLE_COUNT, result.requests))
    before = origin.count_requests()
    sample.fetch(server.port)
    cached_count = sample.count - (origin.count_requests() - before)
    require(
        cached_count >= sample.count // 2,
        f"{server.name} kept {cached_count} of {sample.count} misses",
    )
    # Count origin requests, since those in flight when wrk stopped also used CPU time.
    return replace(result, requests=origin_request_count)


def _measure_sibling_hit(env: Environment, origin: Origin, size: int) -> Round:
    with start_pair(env, origin, size) as nodes:
        load_spec = LoadSpec(nodes.objects)
        rounds.warm_up(env, nodes.requester, load_spec)
        with nodes.expect_sibling_hits():
            return rounds.measure_round(env, [nodes.requester, nodes.owner], load_spec)
