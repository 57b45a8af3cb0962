"""Writes a file whole or not at all."""

import contextlib
import gzip
import os
import secrets
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, cast

import zstandard

from controller.errors import UsageError


def refuse_overlap(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Raises `UsageError` if writing an output would replace an input, or add to a folder that is one."""
    taken = [Path("/dev/stdin") if str(path) == "-" else path for path in inputs]
    for output in filter(None, outputs):
        for other in taken:
            if other.is_dir() and Path(os.path.realpath(output)).is_relative_to(other.resolve()):
                raise UsageError(f"{output} lies in the input folder {other}; write it elsewhere")
            if _is_same_file(output, other):
                raise UsageError(f"{output} is also an input or another output; choose another name")
        taken.append(output)


def _is_same_file(output: Path, other: Path) -> bool:
    if output.is_file() and other.exists():
        return output.samefile(other)
    return not _is_stream(output) and os.path.realpath(output) == os.path.realpath(other)


def _is_stream(path: Path) -> bool:
    return str(path) in ("-", "/dev/stdout") or (path.exists() and not path.is_file())


@contextlib.contextmanager
def open_output(path: Path) -> Iterator[IO[bytes]]:
    """Opens an output. `-` is standard output. A name that ends in `.gz` or `.zst` is compressed."""
    try:
        with _replacing(path) as file:
            if path.suffix == ".gz":
                with gzip.GzipFile("", "wb", 4, file) as packed:
                    yield cast(IO[bytes], packed)
            elif path.suffix == ".zst":
                with zstandard.ZstdCompressor().stream_writer(file, closefd=False) as frame:
                    yield frame
            else:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror or error}") from None


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """Writes to a draft beside `path`, which takes its place only once it is complete and on disk."""
    if str(path) in ("-", "/dev/stdout"):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if _is_stream(path):
        with path.open("wb") as file:
            yield file
        return
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".dynrep-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
