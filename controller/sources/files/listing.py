"""Finds the files that a trace's names stand for: files, folders, bucket URLs and standard input."""

import os
import re
import stat
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO
from urllib.parse import unquote

from controller.errors import UsageError
from controller.sources.files.progress import Progress
from controller.sources.files.tally import Tally

STDIN = "-"
_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+]*://")
# Spark, Hive and Athena leave these beside their data.
_BOOKKEEPING = re.compile(r"_SUCCESS|_(common_)?metadata|.*\.crc|.*\.csv\.metadata|.*_\$folder\$|\.DS_Store")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True, slots=True)
class TraceFile:
    """One file of a trace, not yet opened."""

    label: str  # its path or URL
    size_bytes: int  # 0 if that is not known
    open: Callable[[], IO[bytes]]
    was_named: bool = True  # False for one that was found in a folder
    is_remote: bool = False

    def partitions(self) -> dict[str, str]:
        """The columns that Hive-style folders such as `site=eu/` give to all its rows."""
        folders = [folder.partition("=") for folder in self.label.split("/")[:-1] if "=" in folder]
        return {unquote(name): "" if value == _HIVE_NULL else unquote(value) for name, _, value in folders}


def find_files(names: Sequence[str], tally: Tally) -> list[TraceFile]:
    """In the order of `names`, and within a folder in the order of the paths."""
    if names.count(STDIN) > 1:
        raise UsageError("standard input can be read only once")
    files = []
    for name in names:
        if name == STDIN:
            files.append(TraceFile("standard input", 0, _open_stdin))
        elif _URL.match(name):
            from controller.sources.files.buckets import list_bucket  # obstore is slow to load

            files += _collect(name, list_bucket(name, partial(_is_wanted, tally)))
        elif name and Path(name).is_dir():
            files += _collect(name, _walk(name, set(), tally))
        else:
            files.append(_local_file(name, was_named=True))
    if len(names) > 1:
        _look_for_repeats(files, tally)
    return files


def _look_for_repeats(files: Iterable[TraceFile], tally: Tally) -> None:
    """A file that is read twice doubles its reads, and so makes every copy look worthwhile."""
    paths = Counter(file.label if file.is_remote else Path(file.label).absolute() for file in files)
    [(path, count)] = paths.most_common(1)
    if count > 1:
        tally.assume(
            f"Read {path} {count} times, because the trace names it so often.", doubt="repeated files"
        )


def _collect(name: str, found: Iterable[TraceFile]) -> list[TraceFile]:
    files = []
    with Progress("files found") as progress:
        for file in found:
            files.append(file)
            progress.advance(1)
        if not files:
            raise UsageError(f"{name} holds no file to read")
    return files


def _is_wanted(tally: Tally, name: str) -> bool:
    """Whether to read an entry of a folder. As for Hive, `_temporary` and its like hold no data."""
    if _BOOKKEEPING.fullmatch(name):
        return False
    if name.startswith((".", "_")):
        tally.assume(
            "Left out the files and folders whose names start with . or _. Name one to have it read."
        )
        return False
    return True


def _walk(folder: str, visited: set[str], tally: Tally) -> Iterator[TraceFile]:
    """Follows links, but enters no folder twice."""
    real_path = os.path.realpath(folder)
    if real_path in visited:
        return
    visited.add(real_path)
    try:
        with os.scandir(folder) as found:
            entries = sorted(found, key=lambda entry: entry.name)
    except OSError as error:
        raise UsageError(f"cannot read {folder}: {error.strerror}") from None
    for entry in entries:
        if not _is_wanted(tally, entry.name):
            continue
        if entry.is_dir():
            yield from _walk(entry.path, visited, tally)
        elif entry.is_file() or not Path(entry.path).exists():  # a broken link is an error
            yield _local_file(entry.path, was_named=False)


def _local_file(path: str, was_named: bool) -> TraceFile:
    try:
        status = Path(path).stat()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    size_bytes = status.st_size if stat.S_ISREG(status.st_mode) else 0
    return TraceFile(path, size_bytes, partial(_open_path, path), was_named)


def _open_path(path: str) -> IO[bytes]:
    return Path(path).open("rb")


def _open_stdin() -> IO[bytes]:
    return open(sys.stdin.fileno(), "rb", closefd=False)
