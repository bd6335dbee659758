"""A store of 1,000,000 blocks of 10,000 titles against a tenth of that."""

import json
import os
import signal
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

from .. import disk, rounds
from ..client import fetch_all, send_request
from ..environment import KIB, MIB, BenchError, Environment, log_progress, require, wait_until
from ..objects import Objects
from ..rounds import Round
from ..servers.closer import Closer
from ..servers.origin import Origin
from ..table import Table
from ..wrk import Load, LoadSpec
from .hits import WARM_OBJECTS

BLOCKS, PER_TITLE = 1_000_000, 100
# Memory bounds in docs/reference/guarantees.md: fixed (default memory tier), per block, per unit.
FIXED_BYTES, BLOCK_BYTES, UNIT_BYTES = (48 + 64) * MIB, KIB, 8 * KIB
READY_SECONDS = 10
PURGES = 3

MANIFEST = f"""<MPD type="static" mediaPresentationDuration="PT{4 * PER_TITLE}S"><Period>
<AdaptationSet mimeType="video/mp4"><Representation id="v" bandwidth="4096">
<SegmentTemplate duration="4" startNumber="0" media="$Number$.m4s"/>
</Representation></AdaptationSet></Period></MPD>"""

Stores = dict[Closer, Objects]


def run(env: Environment) -> Iterator[Table]:
    with ExitStack() as exit_stack:
        origin = exit_stack.enter_context(Origin(env))
        (origin.directory / "manifest").write_text(MANIFEST)
        stores: Stores = {}
        for count in (BLOCKS // env.scale_divisor // 10, BLOCKS // env.scale_divisor):
            node = exit_stack.enter_context(Closer(env, origin.port, capacity="10TB"))
            stores[node] = Objects(2 * KIB, count, per_title=PER_TITLE)
            log_progress(f"Storing {count:,} blocks")
            _fill_store(env, node, stores[node])
        os.sync()
        counts = [f"{objects.count:,} blocks" for objects in stores.values()]
        table = Table("A million blocks", ["measure"], [*counts, "ratio"])
        for name, (small, large) in _run_measurements(env, origin, stores):
            table.add(name, f"{small:,.2f}", f"{large:,.2f}", f"{large / small:.2f}×")
        yield table


def _run_measurements(
    env: Environment, origin: Origin, stores: Stores
) -> Iterator[tuple[str, list[float]]]:
    yield "memory when full, MiB", [_measure_memory(*store) for store in stores.items()]
    yield (
        "its documented bound, MiB",
        [_compute_memory_bound(objects) / MIB for objects in stores.values()],
    )
    for name, stop_signal in {"a stop": signal.SIGTERM, "`kill -9`": signal.SIGKILL}.items():
        yield f"ready after {name}, s", [_time_restart(node, stop_signal) for node in stores]
    yield "memory after that, MiB", [_measure_memory(*store) for store in stores.items()]
    min_count = min(objects.count for objects in stores.values())
    cases = {
        "a hot set": WARM_OBJECTS,
        f"{min_count // 10:,} blocks": min_count // 10,
        "all": BLOCKS,
    }
    for name, object_count in cases.items():
        log_progress(f"Hits on {name}")
        yield f"a hit on {name}, CPU µs", _measure_hits(env, origin, stores, object_count)
    for first, kind in enumerate(["url", "title", "prefix"]):
        titles = range(first * PURGES, (first + 1) * PURGES)
        yield (
            f"a purge by {kind}, ms",
            [_time_purges(*store, kind, titles) for store in stores.items()],
        )


def _get_manifest_path(objects: Objects, title: int) -> str:
    return f"{objects.prefix}{title}/title.mpd"


def _fill_store(env: Environment, node: Closer, objects: Objects) -> None:
    """A block that found the writer busy is not stored, so this may take several passes."""
    manifests = [_get_manifest_path(objects, title) for title in range(objects.count // PER_TITLE)]
    require(all(fetch_all(node.port, manifests, {})), "a manifest is empty")
    expected_count = objects.count + len(manifests)

    def is_full() -> bool:
        time.sleep(0.5)
        states = len(list((node.data / "state").iterdir()))
        return node.read_metric("store_files") - states >= expected_count

    for _ in range(4):
        with Load(env, node.port, LoadSpec(objects)), suppress(BenchError):
            wait_until("the store to fill", is_full, 280)
        if is_full():
            break
    require(
        is_full(),
        f"the store took {node.read_metric('store_files'):,.0f} of {expected_count:,} files",
    )
    node.replan()
    rounds.wait_until_idle([node])


def _compute_memory_bound(objects: Objects) -> int:
    return FIXED_BYTES + objects.count * BLOCK_BYTES + objects.count // PER_TITLE * UNIT_BYTES


def _measure_memory(node: Closer, objects: Objects) -> float:
    memory = node.process.read_memory_bytes()
    require(
        memory <= _compute_memory_bound(objects),
        f"{objects.count:,} blocks take {memory:,} bytes of memory",
    )
    return memory / MIB


def _time_restart(node: Closer, stop_signal: signal.Signals) -> float:
    node.process.stop(stop_signal)
    disk.evict_from_page_cache(node.data / "state")
    start_time = time.monotonic()
    node.start()
    elapsed = time.monotonic() - start_time
    require(elapsed < READY_SECONDS, f"the node was ready only after {elapsed:.1f} s")
    wait_until("the first plan", lambda: node.read_metric("window") > 0)
    rounds.wait_until_idle([node])
    return elapsed


def _measure_hits(
    env: Environment, origin: Origin, stores: Stores, object_count: int
) -> list[float]:
    results: dict[Closer, list[Round]] = {node: [] for node in stores}
    for node in env.interleave(list(stores)):
        load_spec = LoadSpec(
            replace(stores[node], count=min(object_count, stores[node].count)), "uniform"
        )
        with origin.expect_no_requests(node.name):
            if not results[node]:
                rounds.warm_up(env, node, load_spec)
            results[node].append(rounds.measure_round(env, [node], load_spec))
    return [1e6 * rounds.compute_median_cost(result) for result in results.values()]


def _time_purges(node: Closer, objects: Objects, kind: str, titles: range) -> float:
    elapsed = []
    for title in titles:
        name = _get_manifest_path(objects, title)
        request = {kind: name.removesuffix("title.mpd") if kind == "prefix" else name}
        start_time = time.monotonic()
        response = json.loads(
            send_request(node.port, "/admin/purge", "POST", json.dumps(request).encode())
        )
        elapsed.append(time.monotonic() - start_time)
        require(
            response["objects"] == (1 if kind == "url" else PER_TITLE + 1),
            f"a purge of {request} gave {response}",
        )
    return 1e3 * statistics.median(elapsed)
