"""Single requests: for filling a cache, checking its responses and reading its counters."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection
from ssl import SSLContext

from .environment import HOST, require


def send_request(port: int, path: str, method: str = "GET", content: bytes = b"") -> bytes:
    with closing(HTTPConnection(HOST, port, timeout=60)) as connection:
        return _exchange_request(connection, method, path, {}, content)


def fetch_all(
    port: int, paths: Iterable[str], headers: Mapping[str, str], tls: SSLContext | None = None
) -> Iterator[bytes]:
    """The body of each path, one after another on one connection."""
    plain = HTTPConnection(HOST, port, timeout=60)
    with closing(
        HTTPSConnection(HOST, port, timeout=60, context=tls) if tls else plain
    ) as connection:
        for path in paths:
            yield _exchange_request(connection, "GET", path, headers)


def _exchange_request(
    connection: HTTPConnection,
    method: str,
    path: str,
    headers: Mapping[str, str],
    content: bytes = b"",
) -> bytes:
    # Omit Accept-Encoding, as wrk does.
    connection.putrequest(method, path, skip_accept_encoding=True)
    for name, value in headers.items():
        connection.putheader(name, value)
    if content:
        connection.putheader("Content-Length", str(len(content)))
    connection.endheaders(content)
    response = connection.getresponse()
    body = response.read()
    require(response.status in (200, 206), f"{method} {path} got {response.status}: {body[:200]!r}")
    return body
