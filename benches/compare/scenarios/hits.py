"""Hits: whole objects, ranges, and many connections. Each also shows the servers' memory."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace

from .. import rounds
from ..environment import KIB, MIB, Environment, log_progress
from ..objects import Objects, format_size
from ..rounds import Round
from ..servers import CACHES
from ..servers.origin import Origin
from ..table import Table
from ..wrk import LoadSpec

WARM_OBJECTS = 64


def run_whole_objects(env: Environment) -> Iterator[Table]:
    cases = {format_size(size): LoadSpec(Objects(size, WARM_OBJECTS)) for size in env.sizes}
    yield _compare_servers(env, "Hits on 32 connections", cases)


def run_ranges(env: Environment) -> Iterator[Table]:
    objects = Objects(2 * MIB, WARM_OBJECTS, span=range(1_000_000, 1_000_000 + 256 * KIB))
    yield _compare_servers(
        env, "Range hits on 32 connections", {"256 KiB of 2 MiB": LoadSpec(objects)}
    )


def run_connections(env: Environment) -> Iterator[Table]:
    # Opening them is to be a small part of a round.
    env = replace(env, seconds=max(env.seconds, 1.5))
    load_spec = LoadSpec(Objects(2 * KIB, WARM_OBJECTS), connections=1000)
    yield _compare_servers(env, "Hits on 1,000 connections", {"2 KiB": load_spec})


def _compare_servers(env: Environment, title: str, cases: Mapping[str, LoadSpec]) -> Table:
    table = rounds.make_table(title, "memory MiB", "against best peer")
    for case, load_spec in cases.items():
        log_progress(f"{title}: {case}")
        results = _measure_servers(env, load_spec)
        peers = [
            rounds.compute_median_cost(result)
            for name, result in results.items()
            if name != "closer"
        ]
        for name, result in results.items():
            ratio = f"{min(peers) / rounds.compute_median_cost(result):.2f}×" if peers else ""
            table.add(case, name, *rounds.format_cells(result), rounds.format_memory(result), ratio)
    return table


def _measure_servers(env: Environment, load_spec: LoadSpec) -> dict[str, list[Round]]:
    with Origin(env) as origin, ExitStack() as exit_stack:
        servers = [
            exit_stack.enter_context(CACHES[name](env, origin.port))
            for name in env.servers
            if name in CACHES
        ]
        for server in servers:
            replace(load_spec.objects, span=None).fetch(server.port)
            rounds.warm_up(env, server, load_spec)
        results: dict[str, list[Round]] = {server.name: [] for server in servers}
        for server in env.interleave(servers):
            with origin.expect_no_requests(server.name):
                results[server.name].append(rounds.measure_round(env, [server], load_spec))
        for server in servers:
            with origin.expect_no_requests(server.name):
                load_spec.objects.fetch(server.port)
        return results
