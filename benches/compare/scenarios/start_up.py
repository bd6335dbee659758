"""Start-up delay and origin bytes of four closer nodes and four nginx nodes, on one trace.

While viewers only start, the clusters run side by side: they mostly wait, and whatever disturbs one
disturbs all. Continued playback uses one core per cluster, so those clusters run sequentially.
"""

import json
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field

from ..cluster import launcher, viewers
from ..cluster.launcher import Cluster
from ..cluster.viewers import PlaybackSpec, Start
from ..environment import Environment, log_progress
from ..process import Process
from ..table import Table

SECONDS = 110
WARM_UP_SHARE = 0.4
# For the viewers' processes to start.
LEAD_SECONDS = 1.5
# Not a multiple of any server's period, so that samples do not synchronise with eviction.
SAMPLE_SECONDS = 0.93


@dataclass
class Result:
    """All from after the warm-up."""

    name: str
    starts: list[Start] = field(default_factory=list)
    stored_bytes: list[int] = field(default_factory=list)
    origin_bytes: int = 0

    @property
    def mean(self) -> float:
        return statistics.mean(start.first_segment for start in self.starts)


def run(env: Environment) -> Iterator[Table]:
    log_progress(title := "Viewers leave after the opening")
    yield _make_table(
        title, _play_trace(env, launcher.list_cluster_names(env), continues_playback=False)
    )


def run_continued_playback(env: Environment) -> Iterator[Table]:
    log_progress(title := "Viewers go on after the opening")
    yield _make_table(
        title,
        [
            _play_trace(env, [name], continues_playback=True)[0]
            for name in launcher.list_cluster_names(env)
        ],
    )


def _play_trace(
    env: Environment, names: Sequence[str], *, continues_playback: bool
) -> list[Result]:
    seconds = SECONDS / env.scale_divisor
    warm_up = WARM_UP_SHARE * seconds
    with ExitStack() as exit_stack:
        clusters = [launcher.start_cluster(env, exit_stack, name, 1.2 * seconds) for name in names]
        results = [Result(cluster.name) for cluster in clusters]
        begin = time.monotonic() + LEAD_SECONDS
        players = []
        for cluster in clusters:
            playback_spec = PlaybackSpec(
                [node.port for node in cluster.nodes], begin, seconds, continues_playback
            )
            command = [sys.executable, "-m", viewers.__name__, json.dumps(asdict(playback_spec))]
            log = cluster.origin.directory / "viewers"
            players.append(Process(command, env.both_cores, log, launcher.PYTHON_VARIABLES))
            exit_stack.callback(players[-1].stop)

        time.sleep(max(0, begin + warm_up - time.monotonic()))
        _sample_clusters(clusters, results, begin + seconds)
        for player, result in zip(players, results, strict=True):
            starts = (Start(*row) for row in json.loads(player.wait_for_output(60)))
            result.starts = [start for start in starts if start.time >= warm_up]
    return results


def _sample_clusters(clusters: Sequence[Cluster], results: Sequence[Result], end: float) -> None:
    before = [cluster.origin.fetch_sent_bytes() for cluster in clusters]
    while True:
        for cluster, result in zip(clusters, results, strict=True):
            result.stored_bytes.append(cluster.measure_stored_bytes())
        if time.monotonic() + SAMPLE_SECONDS > end:
            break
        time.sleep(SAMPLE_SECONDS)
    time.sleep(max(0, end - time.monotonic()))
    for cluster, result, sent in zip(clusters, results, before, strict=True):
        result.origin_bytes = cluster.origin.fetch_sent_bytes() - sent


def _make_table(title: str, results: Sequence[Result]) -> Table:
    late = statistics.mean(start.late for result in results for start in result.starts)
    title += f" ({len(results[0].starts):,} starts; the viewers ran {1e3 * late:.1f} ms late)"
    delays = ["mean ms", "p95 ms", "against best nginx", "whole opening, mean ms"]
    table = Table(title, ["cluster"], [*delays, "origin MB", "held MB, mean", "most"])
    best = min(
        (result.mean for result in results if result.name != launcher.CLOSER_NAME), default=None
    )
    for result in results:
        p95 = statistics.quantiles([start.first_segment for start in result.starts], n=20)[-1]
        table.add(
            result.name,
            f"{1e3 * result.mean:.0f}",
            f"{1e3 * p95:.0f}",
            f"{result.mean / best - 1:+.0%}" if best else "",
            f"{1e3 * statistics.mean(start.opening for start in result.starts):.0f}",
            f"{result.origin_bytes / 1e6:,.0f}",
            f"{statistics.mean(result.stored_bytes) / 1e6:.1f}",
            f"{max(result.stored_bytes) / 1e6:.1f}",
        )
    return table
