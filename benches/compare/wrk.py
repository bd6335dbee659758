"""Load from wrk, for as long as a `with` block lasts."""

import signal
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Literal, Self

from .environment import HOST, Environment, require, wait_until
from .objects import Objects
from .process import Process

Order = Literal["cycle", "uniform", "unique"]

MAX_LOAD_DURATION = "300s"
# The minimum and maximum size of a response's status line and headers.
HEAD_BYTES = (100, 700)


@dataclass(frozen=True)
class LoadSpec:
    """The requests that wrk sends. In `unique` order no path repeats, whatever the object count."""

    objects: Objects
    order: Order = "cycle"
    connections: int = 32


class Load:
    """Fails if any response failed, was truncated, or the total byte count is wrong.

    With `inspect`, wrk also measures each body. That slows it, so timed rounds do without.
    """

    requests: int
    seconds: float
    p99: float
    max_latency: float

    def __init__(
        self, env: Environment, port: int, load_spec: LoadSpec, *, inspect: bool = False
    ) -> None:
        objects, self._connections = load_spec.objects, load_spec.connections
        self._length = len(objects.body)
        command: list[object] = [
            "wrk",
            "-t1",
            f"-c{load_spec.connections}",
            f"-d{MAX_LOAD_DURATION}",
        ]
        command += ["--timeout=20s", "-s", Path(__file__).with_name("load.lua")]
        command += [f"-H{name}: {value}" for name, value in objects.headers.items()]
        command += [f"http://{HOST}:{port}", load_spec.order, objects.prefix, objects.suffix]
        command += [objects.count, objects.per_title]
        command += [self._length] if inspect else []
        self._wrk = Process(command, {env.client_core}, env.scratch / "wrk.log")

    def __enter__(self) -> Self:
        # wrk installs its SIGINT handler just after it starts sending requests.
        wait_until("wrk to begin", lambda: self._wrk.has_signal_handler(signal.SIGINT))
        return self

    def __exit__(
        self, kind: type[BaseException] | None, _: BaseException | None, __: TracebackType | None
    ) -> None:
        if kind:
            self._wrk.stop()
            return
        self._wrk.stop(signal.SIGINT)
        output = self._wrk.log.read_text()
        self.requests, received, microseconds, p99, max_latency, failed = map(
            int, output.split()[-6:]
        )
        self.seconds, self.p99, self.max_latency = microseconds / 1e6, p99 / 1e6, max_latency / 1e6
        require(failed == 0, f"{failed} responses failed or had the wrong length:\n{output}")
        min_bytes = self.requests * (self._length + HEAD_BYTES[0])
        max_bytes = (self.requests + self._connections) * (self._length + HEAD_BYTES[1])
        require(
            min_bytes <= received <= max_bytes,
            f"bodies are not {self._length} bytes long:\n{output}",
        )
