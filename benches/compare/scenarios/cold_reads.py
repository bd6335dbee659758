"""Whether reading one viewer's object from the disk stalls the hits of the others."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from .. import disk
from ..environment import KIB, MIB, Environment, log_progress, require
from ..objects import Objects
from ..servers.closer import Closer
from ..servers.origin import Origin
from ..table import Table
from ..wrk import Load, LoadSpec
from .hits import WARM_OBJECTS

LARGE_OBJECTS = 100
# The kernel evicts only unused pages, and the node assumes that a file stays cached for 1 s.
UNUSED_SECONDS = 1.1
# The first is the control: the same reader, costing both cores the same, but for the disk.
WARM = "in the page cache"
OPEN = "on disk, and the node has them open"
CLOSED = "on disk, after a restart"


@dataclass(frozen=True)
class ReadResult:
    p99: float
    max_latency: float
    read: int
    read_while_serving: int


def run(env: Environment) -> Iterator[Table]:
    log_progress("Cold reads")
    hot, large = (
        Objects(2 * KIB, WARM_OBJECTS),
        Objects(2 * MIB, LARGE_OBJECTS // env.scale_divisor),
    )
    results: dict[str, list[ReadResult]] = defaultdict(list)
    with Origin(env) as origin, Closer(env, origin.port, window="1h") as node:
        hot.fetch(node.port)
        large.fetch(node.port)
        with origin.expect_no_requests(node.name):
            for case in env.interleave([WARM, OPEN, CLOSED]):
                if case == CLOSED:
                    node.stop()
                    node.start()
                else:
                    large.fetch(node.port)
                with Load(env, node.port, LoadSpec(hot)):
                    time.sleep(UNUSED_SECONDS)
                if case != WARM:
                    disk.evict_from_page_cache(node.data)
                hot.fetch(node.port)
                results[case].append(_measure_reads(env, node, hot, large))
    cold = sum(sample.read for sample in results[CLOSED])
    require(cold > 0, "nothing was read from a disk; give --scratch a directory on one")

    table = Table(
        f"2 KiB hits while another viewer reads {large.count} objects of 2 MiB",
        ["those objects are"],
        ["p99 ms", "slowest ms", "MiB from disk", "by the serving thread"],
    )
    for case, samples in results.items():
        table.add(
            case,
            f"{1e3 * statistics.median(each.p99 for each in samples):.2f}",
            f"{1e3 * statistics.median(each.max_latency for each in samples):.1f}",
            f"{statistics.median(each.read for each in samples) / MIB:.0f}",
            f"{statistics.median(each.read_while_serving for each in samples) / MIB:.0f}",
        )
    yield table


def _measure_reads(env: Environment, node: Closer, hot: Objects, large: Objects) -> ReadResult:
    process = node.process
    serving = process.find_busiest_thread()
    before = process.count_disk_read_bytes(), process.count_disk_read_bytes(serving)
    with Load(env, node.port, LoadSpec(hot)) as load:
        time.sleep(0.05)
        large.fetch(node.port)
    read, by_serving = (
        process.count_disk_read_bytes() - before[0],
        process.count_disk_read_bytes(serving) - before[1],
    )
    return ReadResult(load.p99, load.max_latency, read, by_serving)
