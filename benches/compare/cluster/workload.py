"""The titles, and the trace of viewers that every cluster is given.

Time runs 16 times faster than real time and sizes are about a thirtieth, so that a cache turns over
many times in two minutes. Latency is not scaled.
"""

import functools
import itertools
import random
from dataclasses import dataclass

from ..objects import make_box

TITLES = 1000
ZIPF_EXPONENT = 0.8
VIEWS_PER_SECOND = 30
NODES = 4

SEGMENT_SECONDS = 4
SEGMENTS = 60
OPENING_SEGMENTS = 3
SEGMENT_BYTES = (43_000, 85_000)
SPEED = 16
# After the opening a viewer leaves with the same chance at each segment.
MEAN_LATER_SEGMENTS = 6

NODE_CAPACITY = 10_000_000
"""Four of these hold a fifth of the openings."""
ORIGIN_LATENCY = 0.08
ORIGIN_BYTES_PER_SECOND = 20_000_000

MANIFEST = f"""<?xml version="1.0" encoding="utf-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"
  type="static" mediaPresentationDuration="PT{SEGMENTS * SEGMENT_SECONDS}S" minBufferTime="PT4S">
  <Period>
    <AdaptationSet contentType="video" mimeType="video/mp4">
      <Representation id="v" codecs="avc1.4d401f" bandwidth="128000">
        <SegmentTemplate duration="{SEGMENT_SECONDS}" startNumber="1"
          initialization="init.mp4" media="$Number$.m4s"/>
      </Representation>
    </AdaptationSet>
  </Period>
</MPD>
""".encode()

_RANDOM_BYTES = random.Random(0).randbytes(SEGMENT_BYTES[1])


@dataclass(frozen=True)
class View:
    time: float
    node: int
    title: int
    later_segments: int


def generate_trace(seconds: float) -> list[View]:
    rng = random.Random(1)
    weights = list(itertools.accumulate(k**-ZIPF_EXPONENT for k in range(1, TITLES + 1)))
    views: list[View] = []
    time = 0.0
    while (time := time + rng.expovariate(VIEWS_PER_SECOND)) < seconds:
        [title] = rng.choices(range(TITLES), cum_weights=weights)
        later = 0
        while later < SEGMENTS - OPENING_SEGMENTS and rng.randrange(MEAN_LATER_SEGMENTS + 1):
            later += 1
        views.append(View(time, rng.randrange(NODES), title, later))
    return views


def make_body(path: str) -> bytes:
    """The bytes at `/TITLE/FILE`. Each segment contains its path, so all bodies are distinct."""
    _, title, file = path.split("/")
    if file == "manifest.mpd":
        return MANIFEST
    name = make_box(b"free", path.encode())
    if file == "init.mp4":
        return make_box(b"ftyp", b"iso6\0\0\0\0") + name + make_box(b"free", bytes(800))
    return (
        make_box(b"styp", b"msdh")
        + name
        + make_box(b"mdat", _RANDOM_BYTES[: _get_segment_bytes(int(title))])
    )


@functools.cache
def _get_segment_bytes(title: int) -> int:
    return random.Random(title).randint(*SEGMENT_BYTES)
