"""Sets of equal objects, whose paths encode their size for the origin."""

import functools
import random
from dataclasses import dataclass
from ssl import SSLContext

from .client import fetch_all
from .environment import KIB, MIB, require

SIZES = {"2k": 2 * KIB, "256k": 256 * KIB, "2m": 2 * MIB}
DOWNLOAD_BYTES = 100_000_000
SUFFIX = ".m4s"


@functools.cache
def make_content(size: int) -> bytes:
    """An MP4 segment, as far as its first box goes."""
    return make_box(b"styp", b"msdh") + make_box(b"mdat", random.Random(size).randbytes(size - 20))


def make_box(kind: bytes, payload: bytes) -> bytes:
    return (8 + len(payload)).to_bytes(4) + kind + payload


def format_size(size: int) -> str:
    return f"{size // MIB} MiB" if size >= MIB else f"{size // KIB} KiB"


@dataclass(frozen=True)
class Objects:
    """`count` objects of `size` bytes, requested in full or by one range."""

    size: int
    count: int
    name: str = "title"
    span: range | None = None
    query: str = ""
    per_title: int = 0
    """If not 0, the number of consecutive objects per title directory, which has a manifest."""

    @property
    def prefix(self) -> str:
        return f"/{self.size}/{self.name}/video-1080p/segment-"

    @property
    def suffix(self) -> str:
        return SUFFIX + self.query

    @property
    def headers(self) -> dict[str, str]:
        return {"Range": f"bytes={self.span[0]}-{self.span[-1]}"} if self.span else {}

    @property
    def body(self) -> bytes:
        whole = make_content(self.size)
        return whole[self.span.start : self.span.stop] if self.span else whole

    def list_paths(self) -> list[str]:
        return [
            f"{self.prefix}{self._format_name(index)}{self.suffix}" for index in range(self.count)
        ]

    def _format_name(self, index: int) -> str:
        return "{}/{}".format(*divmod(index, self.per_title)) if self.per_title else str(index)

    def fetch(self, port: int, tls: SSLContext | None = None, **headers: str) -> None:
        """Requests each object, and compares every byte."""
        expected = self.body
        for body in fetch_all(port, self.list_paths(), self.headers | headers, tls):
            require(body == expected, f"an object under {self.prefix} has the wrong body")
