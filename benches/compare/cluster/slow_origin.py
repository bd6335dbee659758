"""An origin behind a shared link with high latency and low bandwidth. Argument: the port."""

import asyncio
import contextlib
import sys
import time

from ..environment import HOST
from . import workload

CHUNK_BYTES = 32 * 1024
SENT_BYTES_PATH = "/sent"
"""Responds immediately with the bytes that have crossed the link."""


class Link:
    """Sends chunks in round-robin order of the transfers, so each gets an equal share."""

    def __init__(self) -> None:
        self._free_at, self._sent = 0.0, 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        handshake = workload.ORIGIN_LATENCY
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
            while True:
                path = (await reader.readuntil(b"\r\n\r\n")).split()[1].decode()
                if path == SENT_BYTES_PATH:
                    writer.write(_format_response(path, str(self._sent).encode()))
                    continue
                await asyncio.sleep(handshake + workload.ORIGIN_LATENCY)
                handshake = 0
                await self._send_response(writer, _format_response(path, workload.make_body(path)))

    async def _send_response(self, writer: asyncio.StreamWriter, response: bytes) -> None:
        for start in range(0, len(response), CHUNK_BYTES):
            chunk, now = response[start : start + CHUNK_BYTES], time.monotonic()
            self._free_at = max(self._free_at, now) + len(chunk) / workload.ORIGIN_BYTES_PER_SECOND
            await asyncio.sleep(self._free_at - now)
            self._sent += len(chunk)
            writer.write(chunk)
            await writer.drain()


def _format_response(path: str, body: bytes) -> bytes:
    kind = "application/dash+xml" if path.endswith(".mpd") else "video/mp4"
    head = (
        f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\nContent-Type: {kind}\r\n"
        'Cache-Control: max-age=86400\r\nETag: "1"\r\n\r\n'
    )
    return head.encode() + body


async def _main(port: int) -> None:
    server = await asyncio.start_server(Link().serve, HOST, port, backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(_main(int(sys.argv[1])))
