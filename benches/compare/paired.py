"""The CPU that two set-ups of closer take for a request, as a ratio.

A machine's speed drifts within seconds, and each process is a little faster or slower than the next
by its memory layout. So a trial starts both servers afresh and alternates short samples, and the
spread is taken over trials.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

from . import rounds
from .environment import Environment
from .rounds import Round
from .servers.closer import Closer
from .servers.origin import Origin
from .wrk import LoadSpec

TRIALS_PER_ROUND = 2
# The server index of each sample. A linear drift affects both servers equally.
SAMPLE_ORDER = (0, 1, 1, 0, 1, 0, 0, 1)
SAMPLE_SECONDS = 0.2
COLUMNS = ["ratio", "95% interval", "range"]

Sampler = Callable[[int], Round]
"""Measures one server, given the sample index."""
SamplerFactory = Callable[[ExitStack], Sampler]
"""Starts and warms up a server, which runs until the stack closes."""


def with_short_samples(env: Environment) -> Environment:
    return replace(env, seconds=min(env.seconds, SAMPLE_SECONDS))


def compare_cpu_cost(
    env: Environment, first: SamplerFactory, second: SamplerFactory, limit: float
) -> list[str]:
    """The result, each side's µs and `COLUMNS`. `limit` is the maximum acceptable ratio."""
    costs = []
    for number in range(TRIALS_PER_ROUND * env.rounds):
        # Alternate the start order between trials.
        step = -1 if number % 2 else 1
        costs.append(_run_trial([first, second][::step])[::step])
    return _format_cells([each[0] for each in costs], [each[1] for each in costs], limit)


def prepare_hit_sampler(
    env: Environment, origin: Origin, server: Closer, load_spec: LoadSpec
) -> Sampler:
    load_spec.objects.fetch(server.port)
    rounds.warm_up(env, server, load_spec)

    def take_sample(_: int) -> Round:
        with origin.expect_no_requests(server.name):
            return rounds.measure_round(env, [server], load_spec)

    return take_sample


def _run_trial(sides: Sequence[SamplerFactory]) -> list[float]:
    """CPU seconds per request, for each side."""
    results: list[list[Round]] = [[] for _ in sides]
    with ExitStack() as exit_stack:
        samplers = [side(exit_stack) for side in sides]
        for number, side in enumerate(SAMPLE_ORDER):
            results[side].append(samplers[side](number))
    return [rounds.compute_median_cost(each) for each in results]


def _format_cells(first: Sequence[float], second: Sequence[float], limit: float) -> list[str]:
    ratios = [
        first_cost / second_cost for first_cost, second_cost in zip(first, second, strict=True)
    ]
    ratio = statistics.geometric_mean(ratios)
    error = statistics.stdev(map(math.log, ratios)) / math.sqrt(len(ratios))
    margin = math.exp(_compute_t_quantile(len(ratios) - 1) * error)
    low, high, tolerance = ratio / margin, ratio * margin, f"{limit - 1:.0%}"
    return [
        f"within {tolerance}"
        if high <= limit
        else f"over {tolerance} more"
        if low > limit
        else "too noisy",
        f"{1e6 * statistics.geometric_mean(first):,.1f}",
        f"{1e6 * statistics.geometric_mean(second):,.1f}",
        f"{ratio:.3f}",
        f"{low:.3f}–{high:.3f}",
        f"{min(ratios):.2f}–{max(ratios):.2f}",
    ]


def _compute_t_quantile(degrees_of_freedom: int) -> float:
    """The 97.5th percentile of Student's t. From 2 degrees on, the series is within 1% of it."""
    terms = (1.960, 2.372, 2.823, 2.556, 1.590)
    return (
        12.706
        if degrees_of_freedom == 1
        else sum(term / degrees_of_freedom**n for n, term in enumerate(terms))
    )
