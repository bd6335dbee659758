"""A fast origin, on the client's core: nginx, with one file for every path under `/SIZE/`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..client import send_request
from ..environment import Environment, require
from ..objects import SIZES, make_content
from . import nginx
from .base import Server


class Origin(Server):
    def __init__(self, env: Environment) -> None:
        super().__init__(env, "origin")
        self.cores = {env.client_core}
        self._own_requests = 0

    def prepare(self) -> Sequence[object]:
        for size in SIZES.values():
            self.publish(size)
        return nginx.prepare_command(
            self.directory,
            f"""
            open_file_cache max=16; default_type video/mp4;
            server {{
                listen {self.address} backlog=4096;
                location = /status {{ stub_status; }}
                location ~ [.]mpd$ {{
                    alias {self.directory}/manifest; default_type application/dash+xml;
                    add_header Cache-Control max-age=86400;
                }}
                location ~ ^/([0-9]+)/ {{
                    alias {self.directory}/$1; add_header Cache-Control max-age=86400;
                }}
            }}""",
        )

    def publish(self, size: int) -> None:
        file = self.directory / str(size)
        if not file.exists():
            file.write_bytes(make_content(size))

    def count_requests(self) -> int:
        """The number of object requests received, excluding those for /status."""
        self._own_requests += 1
        counts = send_request(self.port, "/status").splitlines()[2]
        return int(counts.split()[2]) - self._own_requests

    @contextmanager
    def expect_no_requests(self, client_name: str) -> Iterator[None]:
        """Checks that every response in the block was a hit."""
        before = self.count_requests()
        yield
        request_count = self.count_requests() - before
        require(
            request_count == 0, f"{client_name} sent {request_count} origin requests; expected 0"
        )
