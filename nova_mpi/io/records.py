"""Fortran's unformatted files: each record is a 4-byte length, the data, and the length again."""

from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nova_mpi.core.errors import InputError

MARKER = 4  # bytes


def read_array(path: Path, offset: int, dtype: str | np.dtype, count: int) -> np.ndarray:
    size = count * np.dtype(dtype).itemsize
    with path.open("rb") as file:
        file.seek(offset)
        data = file.read(size)
    if len(data) < size:
        raise InputError(
            f"{path}: the file is truncated: it has {path.stat().st_size} bytes, "
            f"but needs at least {offset + size}"
        )
    return np.frombuffer(data, dtype)


def read_marker(path: Path, offset: int, byte_order: str) -> int:
    return int(read_array(path, offset, f"{byte_order}u4", 1)[0])


def byte_order(path: Path, lengths: set[int]) -> str | None:
    """The order, < or >, in which the first record has one of these `lengths`."""
    if path.stat().st_size < MARKER:
        return None
    return next((order for order in "<>" if read_marker(path, 0, order) in lengths), None)


class Rows(NamedTuple):
    """Numbers that lie one after another in a file."""

    path: Path
    offset: int
    dtype: str
    shape: tuple[int, ...] = ()  # of a row

    def skip(self, rows: int) -> "Rows":
        row_bytes = prod(self.shape) * np.dtype(self.dtype).itemsize
        return self._replace(offset=self.offset + rows * row_bytes)

    def read(self, start: int, stop: int) -> np.ndarray:
        count = (stop - start) * prod(self.shape)
        values = read_array(self.path, self.skip(start).offset, self.dtype, count)
        return values.reshape(-1, *self.shape)
