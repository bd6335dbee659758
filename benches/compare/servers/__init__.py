"""The caches under test, each as tuned as we could make it, and their origin."""

from collections.abc import Callable

from ..environment import Environment
from .base import Server
from .closer import Closer
from .nginx import Nginx
from .trafficserver import TrafficServer
from .varnish import Varnish

CACHES: dict[str, Callable[[Environment, int], Server]] = {
    "closer": Closer,
    "nginx": Nginx,
    "varnish": Varnish,
    "trafficserver": TrafficServer,
}
"""By the name that `--servers` takes. Each is given its origin's port."""
