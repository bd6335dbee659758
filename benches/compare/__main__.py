"""The command line: `python3 -m benches.compare --help`."""

import argparse
import os
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Collection
from pathlib import Path
from tempfile import TemporaryDirectory

from .environment import ROOT, BenchError, Environment, log_progress, require
from .objects import SIZES
from .scenarios import SCENARIOS
from .servers import CACHES
from .servers.secure import SECURE

# The round count, the seconds per round, and `scale_divisor`.
EFFORTS = {"full": (5, 1.5, 1), "quick": (3, 1.0, 4), "smoke": (1, 0.3, 50)}


def main() -> None:
    options = _parse_options()
    rounds, seconds, scale_divisor = EFFORTS[options.effort]
    cores = sorted(os.sched_getaffinity(0))
    require(len(cores) >= 2, "two cores are needed: one for the server and one for its clients")
    binary = options.binary or _build_release()
    for program in filter(None, [binary, options.baseline]):
        require(os.access(program, os.X_OK), f"{program} is not executable; see --help")
    os.sched_setaffinity(0, {cores[-1]})
    max_open_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (max_open_files, max_open_files))
    # SIGTERM raises KeyboardInterrupt, so the context managers stop the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    with TemporaryDirectory(prefix="closer-bench-", dir=options.scratch) as scratch:
        env = Environment(
            binary=binary.resolve(),
            baseline=options.baseline and options.baseline.resolve(),
            scratch=Path(scratch).resolve(),
            servers=options.servers,
            sizes=[SIZES[name] for name in options.sizes],
            rounds=options.rounds or rounds,
            seconds=options.seconds or seconds,
            scale_divisor=scale_divisor,
            settings=dict(options.set),
            server_core=cores[0],
            client_core=cores[-1],
        )
        failed = [name for name in options.scenarios if not _run_scenario(name, env)]
    require(not failed, f"these scenarios failed: {', '.join(failed)}")


def _run_scenario(name: str, env: Environment) -> bool:
    start_time = time.monotonic()
    try:
        for table in SCENARIOS[name](env):
            print(table, flush=True)
    except (BenchError, OSError) as error:
        log_progress(f"error in {name}: {error}")
        return False
    log_progress(f"{name} took {time.monotonic() - start_time:.0f} s")
    return True


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python3 -m benches.compare",
        description="Compares closer with other caches, and prints Markdown tables.",
    )
    add = parser.add_argument
    lists: dict[str, Collection[str]] = {
        "scenarios": SCENARIOS,
        "servers": {**CACHES, **SECURE},
        "sizes": SIZES,
    }
    for name, known in lists.items():
        help_text = f"some of {','.join(known)} (default: all)"
        add(
            f"--{name}",
            type=_make_list_parser(known),
            default=list(known),
            metavar="A,B",
            help=help_text,
        )
    add("--binary", type=Path, help="the closer to measure (default: build one for release)")
    add("--baseline", type=Path, help="another closer: compare with it, and with nothing else")
    add("--effort", choices=EFFORTS, default="full", help="quick is for tuning, smoke for CI")
    add("--rounds", type=int, choices=range(1, 100), metavar="N", help="rounds for each median")
    add("--seconds", type=float, help="the length of a round")
    add(
        "--set",
        type=_parse_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="of closer",
    )
    add("--scratch", type=Path, default="/var/tmp", help="a disk directory (default: /var/tmp)")
    parser.set_defaults(scenarios=None)
    options = parser.parse_args()
    default_scenarios = (
        ["baseline"] if options.baseline else [name for name in SCENARIOS if name != "baseline"]
    )
    options.scenarios = options.scenarios or default_scenarios
    return options


def _make_list_parser(known: Collection[str]) -> Callable[[str], list[str]]:
    def parse_list(text: str) -> list[str]:
        names = list(dict.fromkeys(text.lower().split(",")))
        if not all(name in known for name in names):
            raise argparse.ArgumentTypeError(f"choose among {','.join(known)}")
        return names

    return parse_list


def _parse_setting(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not value:
        raise argparse.ArgumentTypeError("write a setting like reserve=2MB")
    return key.replace(".", "_"), value


def _build_release() -> Path:
    built = subprocess.run(
        ["cargo", "build", "--profile=dist", "--locked", "--bins", "--examples"],
        cwd=ROOT,
        check=False,
    )
    require(built.returncode == 0, "the build failed")
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "dist/closer"


if __name__ == "__main__":
    try:
        main()
    except (BenchError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
