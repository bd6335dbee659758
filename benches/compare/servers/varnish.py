"""Varnish, with its objects in memory."""

from collections.abc import Sequence

from ..environment import HOST, Environment
from .base import CAPACITY, Server

# Its log cannot be turned off, only masked one kind of record at a time.
LOG_RECORDS = """
    Begin End Link Timestamp Hit TTL Storage Length Filters Fetch_Body VCL_call VCL_return VCL_use
    SessOpen SessClose BackendOpen BackendClose ReqStart ReqMethod ReqURL ReqProtocol ReqHeader
    ReqUnset ReqAcct RespProtocol RespStatus RespReason RespHeader RespUnset BereqMethod BereqURL
    BereqProtocol BereqHeader BereqUnset BereqAcct BerespProtocol BerespStatus BerespReason
    BerespHeader BerespUnset
"""


class Varnish(Server):
    def __init__(self, env: Environment, origin: int) -> None:
        super().__init__(env, "Varnish")
        self._origin = origin

    def prepare(self) -> Sequence[object]:
        parameters = {
            "thread_pools": 1,
            "thread_pool_min": 100,
            "listen_depth": 4096,
            "thread_queue_limit": 2000,
            "vsl_mask": ",".join(f"-{record}" for record in LOG_RECORDS.split()),
        }
        return [
            *["varnishd", "-F", "-j", "none", "-T", "none", "-n", self.directory / "state"],
            *["-a", self.address, "-b", f"{HOST}:{self._origin}", "-s", f"malloc,{CAPACITY}"],
            *[f"-p{name}={value}" for name, value in parameters.items()],
        ]
