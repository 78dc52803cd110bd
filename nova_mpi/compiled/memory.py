"""Keeping a rank's resident memory close to what it uses."""

import ctypes
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_LARGE_RANK = 1 << 22  # particles; a smaller rank would lose more time than it gains memory
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # glibc's malloc.h
_libc = ctypes.CDLL(None)


class Batches(NamedTuple):
    """A one-dimensional array that is never in memory all at once."""

    dtype: np.dtype
    size: int
    batches: Iterator[np.ndarray]


def keep_memory_tight(particles: int) -> None:
    """Makes a large rank give freed arrays back to the system, now and from now on.

    glibc would keep those of up to 32 MB for reuse, which adds a tenth to the peak.
    """
    if particles > _LARGE_RANK and hasattr(_libc, "malloc_trim"):
        _libc.mallopt(_M_MMAP_THRESHOLD, 2 << 20)
        _libc.mallopt(_M_TRIM_THRESHOLD, 16 << 20)
        release_freed_memory()


def release_freed_memory() -> None:
    """Gives the gaps between arrays back to the system, once."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(ctypes.c_size_t(0))
