"""The base class of all servers."""

import shutil
import signal
import socket
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self

from ..environment import GIB, HOST, Environment, find_free_port, wait_until
from ..process import Process

CAPACITY = 4 * GIB
"""More than any scenario stores, unless it is about eviction."""


class Server(ABC):
    """Runs for the length of a `with` block, and leaves no file behind."""

    process: Process

    def __init__(self, env: Environment, name: str) -> None:
        self.name, self.port = name, find_free_port()
        self.directory = env.make_directory(name.replace(" ", ""))
        self.cores = {env.server_core}

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    @abstractmethod
    def prepare(self) -> Sequence[object]:
        """Writes its configuration, and returns its command."""

    def get_variables(self) -> Mapping[str, str]:
        return {}

    def is_ready(self) -> bool:
        """Called only after the server accepts connections."""
        return True

    def start(self) -> None:
        self.process = Process(
            self.prepare(), self.cores, self.directory / "log", self.get_variables()
        )
        try:
            wait_until(f"{self.name} to be ready", lambda: self._is_listening() and self.is_ready())
            self.process.set_affinity(self.cores)
        except BaseException:
            self.process.stop()
            raise

    def stop(self) -> None:
        """Shuts the server down gracefully, and keeps its files."""
        self.process.stop(signal.SIGTERM)

    def _is_listening(self) -> bool:
        self.process.check_running()
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.process.stop()
        shutil.rmtree(self.directory, ignore_errors=True)
