"""Disk usage and page cache control for a server's files."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


def measure_usage(directory: Path) -> int:
    """Bytes allocated to the files in `directory`. Files deleted during the scan are skipped."""
    total = 0
    for file in _list_files(directory):
        with contextlib.suppress(FileNotFoundError):
            total += 512 * file.stat().st_blocks
    return total


def evict_from_page_cache(directory: Path) -> None:
    """Evicts the files in `directory` from the page cache. Dentries and inodes stay cached."""
    os.sync()
    for file in _list_files(directory):
        with contextlib.suppress(FileNotFoundError), file.open("rb", buffering=0) as stream:
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _list_files(directory: Path) -> Iterator[Path]:
    return (Path(parent, name) for parent, _, names in os.walk(directory) for name in names)
