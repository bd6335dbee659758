"""The environment of every scenario: the run's options, cores and scratch directory."""

import itertools
import socket
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from typing import TypeVar

ROOT = Path(__file__).parents[2]
KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
HOST = "127.0.0.1"

T = TypeVar("T")

# Below Linux's ephemeral port range, so no client takes a port before its server binds.
_PORTS = itertools.cycle(range(21_000, 32_000))


class BenchError(Exception):
    """A failed check that invalidates the measurement."""


@dataclass(frozen=True)
class Environment:
    """The options of one run."""

    binary: Path
    baseline: Path | None
    """Another closer, for the scenario that compares the two."""
    scratch: Path
    servers: Sequence[str]
    sizes: Sequence[int]
    rounds: int
    seconds: float
    scale_divisor: int
    """Divides object and viewer counts. Results are for publication only if it is 1."""
    settings: Mapping[str, str]
    """Applied to every closer node."""
    server_core: int
    client_core: int

    @property
    def both_cores(self) -> set[int]:
        return {self.server_core, self.client_core}

    def make_directory(self, name: str) -> Path:
        return Path(mkdtemp(prefix=f"{name}-", dir=self.scratch))

    def interleave(self, candidates: Sequence[T]) -> Iterator[T]:
        """Yields each of `candidates` once per round, rotating the order by one each round."""
        for round_index in range(self.rounds):
            first = round_index % len(candidates)
            yield from [*candidates[first:], *candidates[:first]]


def find_free_port() -> int:
    for port in itertools.islice(_PORTS, 1000):
        with socket.socket() as probe:
            try:
                probe.bind((HOST, port))
            except OSError:
                continue
            return port
    raise BenchError("found no free port")


def require(condition: bool, message: str) -> None:
    if not condition:
        raise BenchError(message)


def wait_until(description: str, condition: Callable[[], bool], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        require(
            time.monotonic() < deadline,
            f"timed out after {seconds:.0f} s waiting for {description}",
        )
        time.sleep(0.02)


def log_progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
