"""A child process, and the resource usage of its process group. Linux only."""

import contextlib
import os
import re
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from .environment import KIB, BenchError, require


class Process:
    """Runs on the given cores, in a process group of its own."""

    def __init__(
        self,
        command: Sequence[object],
        cores: set[int],
        log: Path,
        variables: Mapping[str, str] | None = None,
    ) -> None:
        self.name, self.log = str(command[0]), log
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("CLOSER_")}
        # Debian installs servers in /usr/sbin, which is only on root's PATH.
        inherited["PATH"] = f"{os.environ['PATH']}:/usr/sbin"
        with log.open("w") as output:
            self._child = subprocess.Popen(
                ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)],
                env={**inherited, **(variables or {})},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )
        self.pid = self._child.pid

    def check_running(self) -> None:
        if self._child.poll() is not None:
            raise BenchError(f"{self.name} has stopped:\n{self.log.read_text()[-2000:]}")

    def set_affinity(self, cores: set[int]) -> None:
        """Pins every thread to `cores`, even if it set its own affinity, as in Traffic Server."""
        for pid in self._list_group_pids():
            for thread in Path(f"/proc/{pid}/task").iterdir():
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread.name), cores)

    def read_cpu_seconds(self) -> float:
        """User and system time of every process and thread, ended threads included."""
        # The id that clock_getcpuclockid(3) gives. It counts nanoseconds, where /proc counts ticks.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self._list_group_pids())

    def read_memory_bytes(self) -> int:
        """Resident heap, stacks and shared memory, in bytes. The page cache is not counted."""
        text = "".join(
            Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in self._list_group_pids()
        )
        return KIB * sum(map(int, re.findall(r"Pss_(?:Anon|Shmem): +(\d+)", text)))

    def find_busiest_thread(self) -> int:
        threads = Path(f"/proc/{self.pid}/task").iterdir()
        return int(max(threads, key=_read_cpu_time).name)

    def count_disk_read_bytes(self, thread: int | None = None) -> int:
        """Bytes read from disk by the process, or by `thread` if given."""
        directory = Path(f"/proc/{self.pid}/task/{thread}" if thread else f"/proc/{self.pid}")
        return int((directory / "io").read_text().split("read_bytes:")[1].split()[0])

    def has_signal_handler(self, number: signal.Signals) -> bool:
        self.check_running()
        status = Path(f"/proc/{self.pid}/status").read_text()
        return bool(int(status.split("SigCgt:")[1].split()[0], 16) >> (number - 1) & 1)

    def wait_for_output(self, seconds: float) -> str:
        """Waits up to `seconds` for the process to exit successfully, and returns its output."""
        try:
            status = self._child.wait(seconds)
        except subprocess.TimeoutExpired:
            raise BenchError(f"{self.name} has not finished after {seconds:.0f} s") from None
        finally:
            self.stop()
        text = self.log.read_text()
        require(status == 0, f"{self.name} failed:\n{text[-2000:]}")
        return text

    def stop(self, stop_signal: signal.Signals = signal.SIGKILL) -> None:
        if self._child.poll() is not None:
            return
        os.killpg(self.pid, stop_signal)
        try:
            self._child.wait(60)
        except subprocess.TimeoutExpired:
            self.stop()

    def _list_group_pids(self) -> list[int]:
        self.check_running()
        pids = []
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(ProcessLookupError):
                if os.getpgid(int(entry.name)) == self.pid:
                    pids.append(int(entry.name))
        return pids


def _read_cpu_time(thread: Path) -> int:
    try:
        return int((thread / "schedstat").read_text().split()[0])
    except (FileNotFoundError, ProcessLookupError):
        return 0
