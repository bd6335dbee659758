"""Hits and misses, against another build of closer."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace

from .. import h2load, paired, rounds
from ..environment import BenchError, Environment, log_progress
from ..objects import Objects, format_size
from ..paired import Sampler, SamplerFactory
from ..rounds import Round
from ..servers import secure
from ..servers.closer import Closer
from ..servers.origin import Origin
from ..table import Table
from ..wrk import LoadSpec
from . import misses
from .hits import WARM_OBJECTS

TOLERANCE = 1.05

Case = Callable[[Environment, Origin, ExitStack, int], Sampler]
"""Starts a server, and warms it up with objects of the given size."""


def run(env: Environment) -> Iterator[Table]:
    if env.baseline is None:
        raise BenchError("name the other binary with --baseline")
    builds = [
        paired.with_short_samples(replace(env, binary=binary))
        for binary in (env.binary, env.baseline)
    ]
    trials = paired.TRIALS_PER_ROUND * env.rounds
    table = Table(
        f"CPU a request over the baseline's, in {trials} trials",
        ["case", "verdict"],
        ["current µs", "baseline µs", *paired.COLUMNS],
    )
    cases: dict[str, Case] = {"hit": _prepare_hits, "miss": _prepare_misses}
    cases |= {
        f"hit in TLS, {name}": _make_tls_case(alpn) for name, alpn in h2load.PROTOCOLS.items()
    }
    with Origin(env) as origin:
        for kind, case in cases.items():
            for size in env.sizes:
                log_progress(f"Against the baseline: {format_size(size)} {kind}")
                current, baseline = (
                    _make_sampler_factory(build, origin, case, size) for build in builds
                )
                table.add(
                    f"{format_size(size)} {kind}",
                    *paired.compare_cpu_cost(env, current, baseline, TOLERANCE),
                )
    yield table


def _make_sampler_factory(
    env: Environment, origin: Origin, case: Case, size: int
) -> SamplerFactory:
    return lambda exit_stack: case(env, origin, exit_stack, size)


def _prepare_hits(env: Environment, origin: Origin, exit_stack: ExitStack, size: int) -> Sampler:
    server = exit_stack.enter_context(Closer(env, origin.port))
    return paired.prepare_hit_sampler(env, origin, server, LoadSpec(Objects(size, WARM_OBJECTS)))


def _prepare_misses(env: Environment, origin: Origin, exit_stack: ExitStack, size: int) -> Sampler:
    server = exit_stack.enter_context(Closer(env, origin.port))
    rounds.warm_up(env, server, LoadSpec(Objects(size, 0, "warm-up"), "unique"))
    return lambda number: misses.measure_round(
        env, origin, server, Objects(size, 0, f"turn-{number}")
    )


def _make_tls_case(protocol: str) -> Case:
    def case(env: Environment, origin: Origin, exit_stack: ExitStack, size: int) -> Sampler:
        site = secure.Site.create(env, origin.port, Objects(size, WARM_OBJECTS))
        server = exit_stack.enter_context(secure.make_closer(env, site))
        site.objects.fetch(server.port, site.make_client_context(), origin=h2load.HEADERS["origin"])
        h2load.measure_round(env, server, site.objects, protocol)

        def take_sample(_: int) -> Round:
            with origin.expect_no_requests(server.name):
                return h2load.measure_round(env, server, site.objects, protocol)

        return take_sample

    return case
