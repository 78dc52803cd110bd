"""Files that appear whole or not at all."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nova_mpi.core.errors import NovaError


def temporary_name(path: Path) -> Path:
    """Hidden, so that no reader's pattern matches a half-written file."""
    return path.with_name(f".{path.name}.partial")


def publish(path: Path) -> None:
    """Flushes `temporary_name(path)` to the disk and renames it."""
    _sync(temporary_name(path))
    temporary_name(path).replace(path)
    _sync(path.parent)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Reports a failure to write `path` as one message, and removes what was written of it."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises either
        temporary_name(path).unlink(missing_ok=True)
        raise NovaError(f"{path}: cannot write: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if not number and (quoted := re.search(r"errno = (\d+)", str(error))):  # by HDF5
        number = int(quoted[1])
    return os.strerror(number) if number else str(error)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a temporary name to write to. It becomes `path` if the block succeeds."""
    with writing(path):
        yield temporary_name(path)
        publish(path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
