"""Each scenario takes an `Environment` and yields tables."""

from collections.abc import Callable, Iterator

from ..environment import Environment
from ..table import Table
from . import (
    baseline,
    cold_reads,
    first_byte,
    head_of_line,
    hits,
    large_store,
    million,
    misses,
    routes,
    scale,
    secure,
    start_up,
)

SCENARIOS: dict[str, Callable[[Environment], Iterator[Table]]] = {
    "tls": secure.run_hits,
    "handshakes": secure.run_handshakes,
    "idle": secure.run_idle_connections,
    "head-of-line": head_of_line.run,
    "hits": hits.run_whole_objects,
    "ranges": hits.run_ranges,
    "connections": hits.run_connections,
    "routes": routes.run,
    "misses": misses.run,
    "first-byte": first_byte.run,
    "large-store": large_store.run,
    "million": million.run,
    "cold-reads": cold_reads.run,
    "start-up": start_up.run,
    "going-on": start_up.run_continued_playback,
    "scale": scale.run,
    "baseline": baseline.run,
}
