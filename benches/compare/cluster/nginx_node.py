"""One of four nginx nodes, limited to its capacity."""

from collections.abc import Sequence

from ..client import fetch_all
from ..environment import HOST, Environment, find_free_port
from ..servers import nginx
from ..servers.base import Server
from .workload import NODE_CAPACITY

TICK_SECONDS = 0.1


class NginxNode(Server):
    """Viewers reach `port`. With `homes`, that sends each URL on to one node's `cache_port`.

    There is no `proxy_cache_lock`: its waiters poll only every 500 ms, which would add more to
    the start-up delay than the few doubled fetches add to the origin's bytes.
    """

    def __init__(self, env: Environment, origin: int, min_uses: int) -> None:
        super().__init__(env, "nginx")
        self.data, self.cache_port = self.directory / "cache", find_free_port()
        self.homes: Sequence[int] = []
        self._origin, self._min_uses = origin, min_uses

    def prepare(self) -> Sequence[object]:
        cache = (
            f"proxy_pass http://origin; proxy_cache video; proxy_cache_min_uses {self._min_uses};"
        )
        homes = nginx.format_upstream("homes", self.homes, "hash $request_uri consistent;")
        return nginx.prepare_command(
            self.directory,
            f"""
            proxy_cache_path cache keys_zone=video:8m max_size={NODE_CAPACITY} inactive=1d
                use_temp_path=off manager_files=100000 manager_threshold=1s;
            proxy_cache_path ticks keys_zone=ticks:1m inactive=1s
                manager_files=1 manager_sleep={TICK_SECONDS * 1000:.0f}ms;
            {nginx.format_upstream("origin", [self._origin])}
            {homes if self.homes else ""}
            server {{
                listen {self.address};
                location / {{ {"proxy_pass http://homes;" if self.homes else cache} }}
            }}
            server {{
                listen {HOST}:{self.cache_port};
                location / {{ {cache} }}
                location /tick/ {{
                    proxy_pass http://{HOST}:{self.cache_port}/nothing/;
                    proxy_cache ticks; proxy_cache_min_uses 2;
                }}
                location /nothing/ {{ return 200; }}
            }}""",
        )

    def schedule_cache_manager(self, seconds: float) -> None:
        """Makes the cache manager enforce `max_size` ten times a second, for this long.

        By default it sleeps for 10 s whenever it is idle, and a cache this small would grow
        to several times its size meanwhile. But it visits every cache each time it wakes, so we
        give it a second one, of entries with no file, to expire one at a time.
        """
        paths = [f"/tick/{tick}" for tick in range(int(seconds / TICK_SECONDS))]
        list(fetch_all(self.cache_port, paths, {}))
