"""Running programs for the tests of installation and deployment."""

import contextlib
import functools
import http.server
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TIMEOUT_SECONDS = 60


def run_command(*command, timeout=TIMEOUT_SECONDS, **options):
    """Returns all that the program printed, and fails with that unless it succeeds."""
    merged = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    result = subprocess.run(command, text=True, timeout=timeout, check=False, **merged | options)
    assert result.returncode == 0, f"{command} failed:\n{result.stdout}{result.stderr or ''}"
    return result.stdout


@contextlib.contextmanager
def start_node(binary):
    """A node in an empty directory, in front of an origin that has /a.m4s. Yields its URL."""
    with tempfile.TemporaryDirectory() as home:
        Path(home, "a.m4s").write_bytes(b"media")
        files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=home)
        with http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as origin:
            threading.Thread(target=origin.serve_forever, daemon=True).start()
            flags = [
                "--origin",
                f"http://127.0.0.1:{origin.server_port}",
                "--listen",
                "127.0.0.1:0",
            ]
            variables = {"HOME": home, "CLOSER_LOG_LEVEL": "warn"}
            options = {"cwd": home, "env": variables, "stdout": subprocess.PIPE, "text": True}
            with subprocess.Popen([os.fspath(binary), "serve", *flags], **options) as process:
                watchdog = threading.Timer(TIMEOUT_SECONDS, process.kill)
                watchdog.start()
                try:
                    yield re.search(r"http://\S+", process.stdout.readline())[0]
                finally:
                    process.terminate()
                    process.wait()
                    watchdog.cancel()
                    origin.shutdown()
            assert process.returncode == 0
