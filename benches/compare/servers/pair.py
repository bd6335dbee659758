"""Two closer nodes, arranged so that every request is a sibling hit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..environment import GIB, KIB, Environment, require
from ..objects import Objects
from .closer import Closer, configure_peers, wait_until_joined
from .origin import Origin


@dataclass(frozen=True)
class Pair:
    requester: Closer
    owner: Closer
    objects: Objects
    origin: Origin

    @contextmanager
    def expect_sibling_hits(self) -> Iterator[None]:
        """Checks that the requests in the block were sibling hits."""
        before = self.requester.count_requests("store")
        with self.origin.expect_no_requests("the pair"):
            yield
        local_hit_count = self.requester.count_requests("store") - before
        require(
            local_hit_count == 0, f"the requester served {local_hit_count} hits from its own store"
        )


@contextmanager
def start_pair(env: Environment, origin: Origin, size: int) -> Iterator[Pair]:
    """The requester has no capacity for units, so the owner is every unit's home and only copy.

    The owner runs on the client's core, as the origin does for a miss.
    """
    requester = Closer(env, origin.port, "asker", capacity=64 * KIB, reserve=63 * KIB)
    owner = Closer(env, origin.port, "holder", capacity=64 * GIB)
    owner.cores = {env.client_core}
    configure_peers([requester, owner])
    # Far more than there are connections, so that no two requests share a fill.
    objects = Objects(size, 128, "held")
    with owner, requester:
        wait_until_joined([requester, owner])
        objects.fetch(owner.port)
        yield Pair(requester, owner, objects, origin)
