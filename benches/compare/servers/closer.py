"""A closer node, with metrics and popularity counting on, as they always are."""

import json
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from ..client import send_request
from ..environment import HOST, BenchError, Environment, require, wait_until
from .base import CAPACITY, Server

SECRET = secrets.token_hex(16)


class Closer(Server):
    """`settings` are keys of docs/reference/configuration.md; all others keep their defaults,
    unless the run sets them.
    """

    def __init__(
        self, env: Environment, origin: int, name: str = "closer", **settings: object
    ) -> None:
        super().__init__(env, name)
        self.admin_port = self.port
        self._binary, self.data = env.binary, self.directory / "data"
        self.settings = {
            "origin": f"http://{HOST}:{origin}",
            "listen": self.address,
            "data_dir": self.data,
            "node": name,
            "threads": 1,
            "capacity": CAPACITY,
            **settings,
            **env.settings,
        }

    def prepare(self) -> Sequence[object]:
        return [self._binary, "serve"]

    def get_variables(self) -> Mapping[str, str]:
        return {f"CLOSER_{key.upper()}": str(value) for key, value in self.settings.items()}

    def is_ready(self) -> bool:
        try:
            return bool(send_request(self.admin_port, "/readyz"))
        except BenchError:
            return False

    def read_metric(self, series: str) -> float:
        """The value of a series, named as `/metrics` prints it but for `closer_`."""
        lines = send_request(self.admin_port, "/metrics").decode().splitlines()
        values = [line.split()[-1] for line in lines if line.startswith(f"closer_{series} ")]
        require(len(values) == 1, f"/metrics has no closer_{series}")
        return float(values[0])

    def count_requests(self, source: str) -> int:
        return int(self.read_metric(f'requests_total{{source="{source}"}}'))

    def replan(self) -> None:
        unreached = json.loads(send_request(self.admin_port, "/admin/replan", "POST"))["unreached"]
        require(not unreached, f"a re-plan did not reach {unreached}")

    def fetch_placement(self) -> dict[str, Any]:
        return dict(json.loads(send_request(self.admin_port, "/admin/placement?limit=0")))


def configure_peers(nodes: Sequence[Closer]) -> None:
    """Makes a cluster of nodes that have not started yet."""
    peers = ",".join(f"http://{node.address}" for node in nodes)
    for node in nodes:
        node.settings.update(peers=peers, cluster_secret=SECRET)


def wait_until_joined(nodes: Sequence[Closer]) -> None:
    wait_until(
        "the nodes to find each other",
        lambda: all(node.read_metric("siblings_alive") == len(nodes) - 1 for node in nodes),
    )
    nodes[0].replan()
