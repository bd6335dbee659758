"""The clusters that are compared, each with a slow origin of its own."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from .. import disk
from ..client import send_request
from ..environment import ROOT, Environment
from ..servers.base import Server
from ..servers.closer import Closer, configure_peers, wait_until_joined
from . import slow_origin
from .nginx_node import NginxNode
from .workload import NODE_CAPACITY, NODES, SPEED

PYTHON_VARIABLES = {"PYTHONPATH": str(ROOT)}
# Our memory tier comes out of the capacity, since nginx has none.
MEMORY_TIER = NODE_CAPACITY // 20
WINDOW = 60 / SPEED


class SlowOrigin(Server):
    def __init__(self, env: Environment) -> None:
        super().__init__(env, "slow origin")
        self.cores = env.both_cores

    def prepare(self) -> Sequence[object]:
        return [sys.executable, "-m", slow_origin.__name__, self.port]

    def get_variables(self) -> Mapping[str, str]:
        return PYTHON_VARIABLES

    def fetch_sent_bytes(self) -> int:
        return int(send_request(self.port, slow_origin.SENT_BYTES_PATH))


@dataclass(frozen=True)
class Cluster:
    name: str
    origin: SlowOrigin
    nodes: Sequence[Closer | NginxNode]
    memory_tiers: int = 0

    def measure_stored_bytes(self) -> int:
        """Bytes on disk now, with the memory tiers taken to be full."""
        return self.memory_tiers + sum(disk.measure_usage(node.data) for node in self.nodes)


CLOSER_NAME = "closer"
NGINX = {
    "nginx, independent": (False, 1),
    "nginx, hashed": (True, 1),
    "nginx, hashed, min_uses 2": (True, 2),
}
"""Whether URLs are hashed to nodes, and the requests after which an object is kept."""


def list_cluster_names(env: Environment) -> list[str]:
    return [name for name in [CLOSER_NAME, *NGINX] if name.split(",")[0] in env.servers]


def start_cluster(env: Environment, exit_stack: ExitStack, name: str, seconds: float) -> Cluster:
    """`seconds` is the maximum run time of the cluster."""
    return (
        _start_closer_cluster(env, exit_stack)
        if name == CLOSER_NAME
        else _start_nginx_cluster(env, exit_stack, name, seconds)
    )


def _start_closer_cluster(env: Environment, exit_stack: ExitStack) -> Cluster:
    origin = exit_stack.enter_context(SlowOrigin(env))
    settings = {"capacity": NODE_CAPACITY - MEMORY_TIER, "memory": MEMORY_TIER, "window": WINDOW}
    nodes = [Closer(env, origin.port, f"node-{index}", **settings) for index in range(NODES)]
    configure_peers(nodes)
    for node in nodes:
        node.cores = env.both_cores
        exit_stack.enter_context(node)
    wait_until_joined(nodes)
    return Cluster(CLOSER_NAME, origin, nodes, NODES * MEMORY_TIER)


def _start_nginx_cluster(
    env: Environment, exit_stack: ExitStack, name: str, seconds: float
) -> Cluster:
    hashed, min_uses = NGINX[name]
    origin = exit_stack.enter_context(SlowOrigin(env))
    nodes = [NginxNode(env, origin.port, min_uses) for _ in range(NODES)]
    for node in nodes:
        node.cores = env.both_cores
        node.homes = [other.cache_port for other in nodes if hashed]
        exit_stack.enter_context(node).schedule_cache_manager(seconds)
    return Cluster(name, origin, nodes)
