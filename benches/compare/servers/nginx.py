"""nginx as a cache, and the template of every nginx configuration."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..environment import HOST, Environment
from .base import CAPACITY, Server


def prepare_command(directory: Path, http: str) -> Sequence[object]:
    """Writes a configuration with one worker and these directives."""
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    (directory / "nginx.conf").write_text(f"""
        {"user root;" if os.geteuid() == 0 else ""}
        daemon off; pid nginx.pid; worker_processes 1;
        events {{ worker_connections 4096; }}
        http {{
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            access_log off;
            sendfile on; sendfile_max_chunk 0; tcp_nopush on; tcp_nodelay on;
            keepalive_requests 1000000000;
            proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_buffer_size 16k; proxy_buffers 16 128k; proxy_busy_buffers_size 512k;
            proxy_temp_file_write_size 512k;
            {http}
        }}""")
    return ["nginx", "-p", directory, "-c", "nginx.conf", "-e", "stderr"]


def format_upstream(name: str, ports: Sequence[int], balance: str = "") -> str:
    servers = " ".join(f"server {HOST}:{port};" for port in ports)
    return f"upstream {name} {{ {balance} {servers} keepalive 64; keepalive_requests 1000000000; }}"


class Nginx(Server):
    def __init__(self, env: Environment, origin: int) -> None:
        super().__init__(env, "nginx")
        self._origin = origin

    def format_listener(self) -> str:
        return f"listen {self.address} backlog=4096;"

    def prepare(self) -> Sequence[object]:
        return prepare_command(
            self.directory,
            f"""
            open_file_cache max=8192 inactive=10m; open_file_cache_valid 10m;
            proxy_cache_path cache levels=2 keys_zone=video:32m max_size={CAPACITY}
                inactive=1d use_temp_path=off;
            {format_upstream("origin", [self._origin])}
            server {{
                {self.format_listener()}
                location / {{ proxy_pass http://origin; proxy_cache video; proxy_cache_lock on; }}
            }}""",
        )
