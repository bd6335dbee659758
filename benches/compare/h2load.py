"""One timed round of a browser's requests in TLS, from h2load."""

import re

from . import rounds
from .environment import HOST, Environment, require
from .objects import SUFFIX, Objects
from .process import Process
from .rounds import Round
from .servers.base import Server
from .servers.secure import CIPHER

CONNECTIONS, STREAMS = 16, 2
PROTOCOLS = {"HTTP/1.1": "http/1.1", "HTTP/2": "h2"}
HEADERS = {
    "user-agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36",
    "accept": "*/*",
    "accept-encoding": "gzip, deflate, br, zstd",
    "accept-language": "en-GB,en;q=0.9",
    "origin": "https://www.example.com",
    "referer": "https://www.example.com/",
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "sec-ch-ua-platform": '"Linux"',
    "sec-fetch-dest": "empty",
    "sec-fetch-mode": "cors",
    "sec-fetch-site": "same-site",
    "cmcd-request": f'bl=21300,dl=21300,mtp=48100,nor="segment-1{SUFFIX}"',
    "cmcd-session": 'cid="title",sf=d,sid="6e2fb550-c457-11e9-bb97-0800200c9a66",st=v',
}


def measure_round(env: Environment, server: Server, objects: Objects, protocol: str) -> Round:
    """Fails unless the protocol and cipher match, and every response is a complete 200."""
    urls = env.scratch / "urls"
    urls.write_text(
        "".join(f"https://{HOST}:{server.port}{path}\n" for path in objects.list_paths())
    )
    streams = STREAMS if protocol == "h2" else 1
    command: list[object] = ["h2load", f"-c{CONNECTIONS}", f"-m{streams}", "-i", urls]
    command += [f"-D{1000 * env.seconds:.0f}ms", f"--npn-list={protocol}"]
    command += [
        f"--tls13-ciphers={CIPHER}",
        *(f"-H{name}: {value}" for name, value in HEADERS.items()),
    ]
    before = server.process.read_cpu_seconds()
    output = Process(command, {env.client_core}, env.scratch / "h2load.log").wait_for_output(60)
    rounds.wait_until_idle([server])
    cpu = server.process.read_cpu_seconds() - before

    def parse_count(pattern: str) -> int:
        found = re.search(pattern, output)
        require(found is not None, f"h2load did not print {pattern}:\n{output}")
        return int(found[1]) if found else 0

    done, received = parse_count(r"(\d+) succeeded"), parse_count(r"\((\d+)\) data")
    is_expected_protocol = CIPHER in output and f"Application protocol: {protocol}\n" in output
    has_no_errors = "0 failed, 0 errored, 0 timeout" in output and "0 3xx, 0 4xx, 0 5xx" in output
    is_complete = 0 < done <= received / objects.size <= done + CONNECTIONS * streams
    require(
        is_expected_protocol and has_no_errors and is_complete,
        f"{server.name} under h2load:\n{output}",
    )
    # Count by bytes received, since requests in flight at the end also used CPU time.
    return Round(
        round(received / objects.size), env.seconds, 0, [cpu], server.process.read_memory_bytes()
    )
