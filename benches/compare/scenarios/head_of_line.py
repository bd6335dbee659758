"""How long a small response waits behind a download on the same HTTP/2 connection."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing

from ..environment import KIB, MIB, Environment, log_progress, require
from ..frames import Viewer
from ..objects import DOWNLOAD_BYTES, Objects
from ..table import Table
from .secure import CACHES, SMALL, start_warm_servers

RATE = 4_000_000
"""The viewer's read rate, in bytes per second."""
REQUEST_OFFSET_BYTES = 2 * MIB
LARGE = Objects(DOWNLOAD_BYTES, 1)


def run(env: Environment) -> Iterator[Table]:
    title = "A 2 KiB response behind a 100 MB download that is read at 4 MB/s"
    table = Table(title, ["server"], ["waits ms", "behind KiB"])
    log_progress("Head of line")
    results: dict[str, list[tuple[float, int]]] = defaultdict(list)
    with start_warm_servers(env, [SMALL, LARGE], CACHES) as (site, servers):
        for server in env.interleave(servers):
            with closing(Viewer(server.port, site.make_client_context("h2"))) as viewer:
                results[server.name].append(_measure_delay(viewer))
    for name, result in results.items():
        waited, behind = map(statistics.median, zip(*result, strict=True))
        table.add(name, f"{1e3 * waited:,.0f}", f"{behind / KIB:,.0f}")
    yield table


def _measure_delay(viewer: Viewer) -> tuple[float, int]:
    """Seconds from the request to the last byte, and the download's bytes that came meanwhile."""
    download_stream, start_time, received = (
        viewer.send_request(LARGE.list_paths()[0]),
        time.monotonic(),
        0,
    )
    request_point, small = None, b""
    for stream, data, is_last in viewer.read_data_frames():
        if stream != download_stream:
            small += data
            if is_last:
                break
            continue
        require(not is_last, "the download has ended first")
        if (received + len(data)) // MIB > received // MIB:
            viewer.send_window_update(download_stream, MIB)
        received += len(data)
        time.sleep(max(0, start_time + received / RATE - time.monotonic()))
        if request_point is None and received >= REQUEST_OFFSET_BYTES:
            request_point = time.monotonic(), received
            viewer.send_request(SMALL.list_paths()[0])
    require(small == SMALL.body, "the small response has the wrong body")
    request_time, before = request_point or (start_time, 0)
    return time.monotonic() - request_time, received - before
