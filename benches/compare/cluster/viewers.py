"""Plays the trace through one cluster. Takes a `PlaybackSpec` as JSON, and prints each `Start`."""

import asyncio
import contextlib
import json
import re
import sys
import time
from dataclasses import dataclass
from typing import NamedTuple

from ..environment import HOST, require
from . import workload
from .workload import OPENING_SEGMENTS, View


@dataclass(frozen=True)
class PlaybackSpec:
    ports: list[int]
    begin: float
    """On the monotonic clock, which all processes share."""
    seconds: float
    continues_playback: bool


class Start(NamedTuple):
    """Seconds: into the trace, and from then until the viewer began and its bytes had come."""

    time: float
    late: float
    first_segment: float
    opening: float


async def _play_view(playback_spec: PlaybackSpec, view: View) -> Start:
    """One connection, one request at a time. Lateness of this process counts as delay."""
    due = playback_spec.begin + view.time
    await asyncio.sleep(due - time.monotonic())
    late = time.monotonic() - due
    reader, writer = await asyncio.open_connection(
        HOST, playback_spec.ports[view.node], limit=1 << 20
    )

    async def fetch_file(file: str) -> float:
        path = f"/{view.title}/{file}"
        writer.write(f"GET {path} HTTP/1.1\r\nHost: video.test\r\n\r\n".encode())
        head = await reader.readuntil(b"\r\n\r\n")
        length = re.search(rb"(?i)\ncontent-length: (\d+)", head)
        body = await reader.readexactly(int(length[1])) if length else None
        require(body == workload.make_body(path), f"{path} has the wrong body: {head!r}")
        return time.monotonic() - due

    with contextlib.closing(writer):
        await fetch_file("manifest.mpd")
        await fetch_file("init.mp4")
        delays = [await fetch_file(f"{number + 1}.m4s") for number in range(OPENING_SEGMENTS)]
        for later in range(1, view.later_segments + 1 if playback_spec.continues_playback else 0):
            request_time = due + delays[-1] + later * workload.SEGMENT_SECONDS / workload.SPEED
            if request_time > playback_spec.begin + playback_spec.seconds:
                break
            await asyncio.sleep(request_time - time.monotonic())
            await fetch_file(f"{OPENING_SEGMENTS + later}.m4s")
    return Start(view.time, late, delays[0], delays[-1])


async def _main(playback_spec: PlaybackSpec) -> None:
    views = workload.generate_trace(playback_spec.seconds)
    print(json.dumps(await asyncio.gather(*(_play_view(playback_spec, view) for view in views))))


if __name__ == "__main__":
    asyncio.run(_main(PlaybackSpec(**json.loads(sys.argv[1]))))
