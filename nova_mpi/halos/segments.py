"""Arrays that hold several lists, one after another."""

from collections.abc import Iterator

import numpy as np


def segments(labels: np.ndarray, count: int) -> Iterator[slice]:
    """The stretch of sorted `labels` that holds each of 0, 1, ..., count − 1."""
    edges = np.searchsorted(labels, np.arange(count + 1)).tolist()
    return map(slice, edges[:-1], edges[1:])


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`arange(start, start + size)` for each pair, joined."""
    joined = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    joined += np.arange(len(joined))
    return joined
