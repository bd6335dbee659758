"""A low-level TLS client: HTTP/1.1, or HTTP/2 frame by frame."""

import socket
import ssl
import struct
from collections.abc import Iterator

from .environment import HOST, require

DATA, HEADERS, SETTINGS, WINDOW_UPDATE = 0, 1, 4, 8
END_STREAM = ACK = 1
END_HEADERS = INITIAL_WINDOW_SIZE = 4
# Chromium's, for a stream and for a connection.
WINDOWS = (6 << 20, 15 << 20)


class Viewer:
    def __init__(
        self, port: int, context: ssl.SSLContext, session: ssl.SSLSession | None = None
    ) -> None:
        tcp = socket.create_connection((HOST, port), timeout=60)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.tls = context.wrap_socket(tcp, server_hostname=HOST, session=session)
        self._reader = self.tls.makefile("rb")
        self._is_http2 = self.tls.selected_alpn_protocol() == "h2"
        self._stream = -1
        if self._is_http2:
            self.tls.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            self._send_frame(SETTINGS, 0, 0, struct.pack(">HI", INITIAL_WINDOW_SIZE, WINDOWS[0]))
            self._send_frame(WINDOW_UPDATE, 0, 0, (WINDOWS[1] - 65_535).to_bytes(4))

    def close(self) -> None:
        self._reader.close()
        self.tls.close()

    def fetch(self, path: str) -> bytes:
        if self._is_http2:
            stream, body = self.send_request(path), b""
            for frame_stream, data, is_last in self.read_data_frames():
                body += data
                if frame_stream == stream and is_last:
                    break
            return body
        self.tls.sendall(f"GET {path} HTTP/1.1\r\nHost: {HOST}\r\n\r\n".encode())
        head = b"".join(iter(self._reader.readline, b"\r\n")).lower()
        return self._reader.read(int(head.split(b"content-length:")[1].split()[0]))

    def send_request(self, path: str) -> int:
        """By HPACK's static table: GET, https, and the names of the authority and the path."""
        self._stream += 2
        fields = bytes([0x82, 0x87, 1, len(HOST), *HOST.encode(), 4, len(path), *path.encode()])
        self._send_frame(HEADERS, END_STREAM | END_HEADERS, self._stream, fields)
        return self._stream

    def read_data_frames(self) -> Iterator[tuple[int, bytes, bool]]:
        """Each frame of data: its stream, its bytes, and whether it is the stream's last."""
        while True:
            head = self._reader.read(9)
            require(len(head) == 9, "an HTTP/2 connection has ended")
            payload = self._reader.read(int.from_bytes(head[:3]))
            kind, flags, stream = head[3], head[4], int.from_bytes(head[5:])
            if kind == SETTINGS and not flags & ACK:
                self._send_frame(SETTINGS, ACK, 0, b"")
            elif kind == DATA:
                yield stream, payload, bool(flags & END_STREAM)

    def send_window_update(self, stream: int, count: int) -> None:
        for window in (0, stream):
            self._send_frame(WINDOW_UPDATE, 0, window, count.to_bytes(4))

    def _send_frame(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        head = len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4)
        self.tls.sendall(head + payload)
