"""The servers in a production configuration: TLS 1.3, HTTP/2 by ALPN, and an access log."""

import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..environment import HOST, Environment, find_free_port, require
from ..objects import Objects, make_content
from ..process import Process
from .base import Server
from .closer import Closer
from .nginx import Nginx
from .trafficserver import TrafficServer

CIPHER = "TLS_AES_128_GCM_SHA256"


@dataclass(frozen=True)
class Site:
    """The configuration shared by all servers of one comparison."""

    origin: int
    objects: Objects
    certificate: Path
    key: Path

    @staticmethod
    def create(env: Environment, origin: int, objects: Objects) -> "Site":
        directory = env.make_directory("tls")
        site = Site(origin, objects, directory / "node.pem", directory / "node.key")
        command = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
        ]
        command += ["-subj", "/CN=bench", "-addext", f"subjectAltName=IP:{HOST}"]
        files = ["-out", site.certificate, "-keyout", site.key]
        Process([*command, *files], {env.client_core}, directory / "log").wait_for_output(30)
        return site

    def make_client_context(self, protocol: str = "http/1.1") -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.certificate)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.set_alpn_protocols([protocol])
        return context


def make_closer(env: Environment, site: Site) -> Server:
    node = Closer(env, site.origin, tls_cert=site.certificate, tls_key=site.key, tls_admin="false")
    node.admin_port = find_free_port()
    node.settings["admin_listen"] = f"{HOST}:{node.admin_port}"
    node.settings["access_log"] = node.directory / "access.log"
    return node


class SecureNginx(Nginx):
    def __init__(self, env: Environment, site: Site) -> None:
        super().__init__(env, site.origin)
        self._site = site

    def format_listener(self) -> str:
        return f"""
            listen {self.address} backlog=4096 ssl http2;
            ssl_certificate {self._site.certificate}; ssl_certificate_key {self._site.key};
            ssl_protocols TLSv1.3; ssl_buffer_size 64k;
            output_buffers 1 256k; http2_chunk_size 16k;
            access_log access.log combined buffer=64k flush=1s;"""


def make_trafficserver(env: Environment, site: Site) -> Server:
    server = TrafficServer(env, site.origin)
    server.records = {
        "http.server_ports": f"{server.port}:ssl:ip-in={HOST}",
        "log.logging_enabled": 3,
        "ssl.server.cert.path": str(site.certificate.parent),
        "ssl.server.private_key.path": str(site.key.parent),
        "http2.write_buffer_block_size": 262_144,
        # Raise the flood protection limits, which the benchmark's load would exceed.
        "http2.max_settings_per_minute": 1_000_000,
        "http2.stream_error_rate_threshold": 1,
    }
    fields = '%<chi> - - [%<cqtn>] "%<cqhm> %<cqup>" %<pssc> %<pscl>'
    fields += ' "%<{Referer}cqh>" "%<{User-Agent}cqh>"'
    names = f"ssl_cert_name={site.certificate.name} ssl_key_name={site.key.name}"
    formats, logs = f"[{{name: own, format: '{fields}'}}]", "[{filename: access, format: own}]"
    server.files = {
        "ssl_multicert.config": f"dest_ip=* {names}\n",
        "logging.yaml": f"logging: {{formats: {formats}, logs: {logs}}}\n",
    }
    return server


class H2o(Server):
    """No cache: it serves the same objects from files."""

    def __init__(self, env: Environment, site: Site) -> None:
        super().__init__(env, "h2o, from files")
        self._site = site

    def prepare(self) -> Sequence[object]:
        site, root = self._site, self.directory / "files"
        for path in site.objects.list_paths():
            file = root / path.lstrip("/")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(make_content(site.objects.size))
        tls = f"certificate-file: {site.certificate}, key-file: {site.key}, ocsp-update-interval: 0"
        lines = [
            f"user: {self.directory.owner()}",
            "num-threads: 1",
            "max-connections: 4096",
            "http1-request-timeout: 75",
            "http2-idle-timeout: 75",
            "http2-latency-optimization-min-rtt: 1000000",
            f"access-log: '{self.directory}/access.log'",
            f"listen: {{host: {HOST}, port: {self.port}, ssl: {{{tls}, neverbleed: OFF}}}}",
            f"hosts: {{default: {{paths: {{/: {{file.dir: '{root}'}}}}}}}}",
        ]
        (self.directory / "h2o.conf").write_text("\n".join(lines))
        return ["h2o", "-c", self.directory / "h2o.conf"]


class Floor(Server):
    """examples/floor.rs, which speaks only HTTP/1.1."""

    def __init__(self, env: Environment, site: Site) -> None:
        super().__init__(env, "the floor")
        self._site, self._program = site, env.binary.parent / "examples/floor"

    def prepare(self) -> Sequence[object]:
        require(self._program.exists(), f"{self._program} is missing; build with --examples")
        site = self._site
        (self.directory / "body").write_bytes(make_content(site.objects.size))
        return [self._program, self.address, site.certificate, site.key, self.directory / "body"]


SECURE: dict[str, Callable[[Environment, Site], Server]] = {
    "closer": make_closer,
    "nginx": SecureNginx,
    "trafficserver": make_trafficserver,
    "h2o": H2o,
    "floor": Floor,
}
"""By the name that `--servers` takes."""
