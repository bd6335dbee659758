"""Traffic Server, with a memory cache large enough for every object that is hit."""

from collections.abc import Mapping, Sequence

from ..environment import GIB, HOST, MIB, Environment
from .base import CAPACITY, Server

RECORDS: dict[str, int | str] = {
    "admin.user_id": "#-1",
    "crash_log_helper": "NULL",
    "exec_thread.autoconfig": 0,
    "exec_thread.limit": 1,
    "accept_threads": 0,
    "log.logging_enabled": 0,
    "http.wait_for_cache": 2,
    "http.insert_request_via_str": 0,
    "cache.ram_cache.size": GIB,
    "cache.ram_cache.use_seen_filter": 0,
    "cache.ram_cache_cutoff": 4 * MIB,
    "dns.resolv_conf": "NULL",
}
EMPTY_FILES = """
    cache.config hosting.config parent.config plugin.config splitdns.config ssl_multicert.config
    volume.config sni.yaml logging.yaml
"""


class TrafficServer(Server):
    def __init__(self, env: Environment, origin: int) -> None:
        super().__init__(env, "Traffic Server")
        self._origin = origin
        self.records: dict[str, int | str] = {}
        self.files: dict[str, str] = {}

    def prepare(self) -> Sequence[object]:
        records = {
            **RECORDS,
            "http.server_ports": f"{self.port}:ip-in={HOST}",
            # It opens a socket to a name server, though it has no name to look up.
            "dns.nameservers": self.address,
            **self.records,
        }
        directory_keys = [
            "sysconfdir",
            "datadir",
            "localstatedir",
            "runtimedir",
            "logdir",
            "cachedir",
        ]
        files = {
            **dict.fromkeys(EMPTY_FILES.split(), ""),
            "runroot.yaml": "prefix: /usr\n"
            + "".join(f"{key}: {self.directory}\n" for key in directory_keys),
            "records.config": "".join(_format_record(*record) for record in records.items()),
            "remap.config": f"map / http://{HOST}:{self._origin}/\n",
            "storage.config": f"{self.directory} {CAPACITY}\n",
            "ip_allow.yaml": f"ip_allow: [{{apply: in, ip_addrs: {HOST}, action: allow}}]\n",
            **self.files,
        }
        for name, text in files.items():
            (self.directory / name).write_text(text)
        return ["traffic_server"]

    def get_variables(self) -> Mapping[str, str]:
        return {"TS_RUNROOT": str(self.directory / "runroot.yaml")}


def _format_record(key: str, value: int | str) -> str:
    return f"CONFIG proxy.config.{key} {'INT' if isinstance(value, int) else 'STRING'} {value}\n"
