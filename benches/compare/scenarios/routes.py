"""What a token's check and many routes add to the smallest hit."""

import base64
import hmac
import secrets
from collections.abc import Iterator
from contextlib import ExitStack

from .. import paired
from ..environment import HOST, KIB, Environment, log_progress
from ..objects import Objects
from ..paired import Sampler, SamplerFactory
from ..servers.closer import Closer
from ..servers.origin import Origin
from ..table import Table
from ..wrk import LoadSpec
from .hits import WARM_OBJECTS

SIZE = 2 * KIB
KEY = secrets.token_hex(32)


def run(env: Environment) -> Iterator[Table]:
    env = paired.with_short_samples(env)
    trials = paired.TRIALS_PER_ROUND * env.rounds
    table = Table(
        f"CPU a 2 KiB hit over that on one open route, on 32 connections, in {trials} trials",
        ["case", "verdict"],
        ["µs", "one open route µs", *paired.COLUMNS],
    )
    with Origin(env) as origin:
        url = f"http://{HOST}:{origin.port}"
        auth_config = f"[[origins]]\nurl = '{url}'\nauth = {{ scheme = 'jwt', key_file = 'key' }}"
        cases = {
            "a JWT that has been seen": (auth_config, f"?token={_sign_jwt()}", 1.25),
            "64 routes": (_format_routes(url), "", 1.05),
        }
        for case, (config, query, limit) in cases.items():
            log_progress(f"Routes: {case}")
            sides = (
                _make_sampler_factory(env, origin, config, query),
                _make_sampler_factory(env, origin, "", ""),
            )
            table.add(case, *paired.compare_cpu_cost(env, *sides, limit))
    yield table


def _make_sampler_factory(
    env: Environment, origin: Origin, config: str, query: str
) -> SamplerFactory:
    def start_server(exit_stack: ExitStack) -> Sampler:
        server = Closer(env, origin.port)
        (server.directory / "key").write_text(KEY)
        (server.directory / "closer.toml").write_text(config)
        server.settings["config"] = server.directory / "closer.toml"
        load_spec = LoadSpec(Objects(SIZE, WARM_OBJECTS, query=query))
        return paired.prepare_hit_sampler(env, origin, exit_stack.enter_context(server), load_spec)

    return start_server


def _format_routes(url: str) -> str:
    """With the node's own, 64. The hit is on that one, so all other kinds are looked at first."""
    locations = [f"host = 'site-{n}.example.com'" for n in range(20)]
    locations += [f"host = '*.site-{n}.example.com'" for n in range(20)]
    locations += [f"prefix = '/{SIZE}/title/audio-{n}/'" for n in range(23)]
    return "".join(f"[[origins]]\nurl = '{url}'\n{location}\n" for location in locations)


def _sign_jwt() -> str:
    def encode_base64url(data: bytes) -> str:
        return base64.urlsafe_b64encode(data).decode().rstrip("=")

    parts = b'{"alg":"HS256","typ":"JWT"}', b'{"sub":"viewer-1234","exp":4000000000}'
    signed = ".".join(map(encode_base64url, parts))
    return f"{signed}.{encode_base64url(hmac.digest(KEY.encode(), signed.encode(), 'sha256'))}"
