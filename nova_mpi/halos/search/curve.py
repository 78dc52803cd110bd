"""An index of points along the Hilbert curve. It takes four bytes a point, and moves none."""

from collections.abc import Iterator

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.core.particles import POSITION_BITS
from nova_mpi.domain.hilbert import KEY_LEVELS, first_key, hilbert_keys

CHUNK = 1 << 17  # points that are handled at a time


class Curve:
    """`order` lists the rows of the fixed-point `position`, cell by cell down to `levels`."""

    def __init__(self, position: np.ndarray) -> None:
        self.position = position = np.ascontiguousarray(position)
        # With the row in a key's lowest bits, a sort in place does the work of an argsort.
        bits = len(position).bit_length()
        self.levels = KEY_LEVELS - -(-bits // 3)
        self.order = np.empty(2 * len(position), np.uint32)
        keys, starts = self.order.view(np.int64), range(0, len(position), CHUNK)
        for start in starts:
            chunk = hilbert_keys(position[start : start + CHUNK])
            keys[start : start + CHUNK] = chunk >> bits << bits | start + np.arange(len(chunk))
        keys.sort()
        for start in starts:
            rows = keys[start : start + CHUNK] & (1 << bits) - 1
            self.order[start : start + len(rows)] = rows
        del keys
        self.order.resize(len(position), refcheck=False)

    def count_before(self, cells: np.ndarray, level: int) -> np.ndarray:
        """The points before each of these cells, which are numbered along the curve."""
        return _counts_before(self.position, self.order, cells.astype(np.int64), level)

    def in_spheres(self, centres: np.ndarray, radii: np.ndarray) -> Iterator[list[np.ndarray]]:
        """Chunks of (sphere, row, periodic distance ≤ its radius), in boxes. One at least."""
        for first in range(0, max(1, len(radii)), CHUNK // 32):
            spheres = np.arange(first, min(first + CHUNK // 32, len(radii)))
            runs = _runs(self.position, self.order, self.levels, centres, radii, spheres)
            while True:
                *found, runs = _inside(self.position, self.order, centres, radii, runs, CHUNK)
                yield found
                if not len(runs):
                    break


@inline
def _cell(x: int, y: int, z: int, level: int) -> int:
    return first_key(x, y, z, level) >> 3 * (KEY_LEVELS - level)


@inline
def _count_before(position: np.ndarray, order: np.ndarray, cell: int, level: int) -> int:
    low, high, shift = 0, len(order), POSITION_BITS - level
    while low < high:
        middle = (low + high) >> 1
        i = order[middle]
        x, y, z = np.int64(position[i, 0]), np.int64(position[i, 1]), np.int64(position[i, 2])
        if _cell(x >> shift, y >> shift, z >> shift, level) < cell:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _counts_before(
    position: np.ndarray, order: np.ndarray, cells: np.ndarray, level: int
) -> np.ndarray:
    counts = np.empty(len(cells), np.int64)
    for i in range(len(cells)):
        counts[i] = _count_before(position, order, cells[i], level)
    return counts


@kernel
def _runs(
    position: np.ndarray,
    order: np.ndarray,
    levels: int,
    centres: np.ndarray,
    radii: np.ndarray,
    spheres: np.ndarray,
) -> np.ndarray:
    """Rows of (sphere, start, stop in `order`), for the cells that cover each sphere."""
    runs, count = np.empty((27 * len(spheres), 3), np.int64), 0
    low, across = np.empty(3, np.int64), np.empty(3, np.int64)
    for sphere in spheres:
        level, step = levels, int(min(radii[sphere], 1.0) * 2.0**POSITION_BITS) + 1
        while level and 1 << POSITION_BITS - level < step:  # so that three cells span the sphere
            level -= 1
        shift, last = POSITION_BITS - level, (1 << level) - 1
        for axis in range(3):
            low[axis] = np.int64(centres[sphere, axis]) - step >> shift
            high = np.int64(centres[sphere, axis]) + step >> shift
            across[axis] = min(high - low[axis], last) + 1
        for x in range(low[0], low[0] + across[0]):
            for y in range(low[1], low[1] + across[1]):
                for z in range(low[2], low[2] + across[2]):
                    cell, runs[count, 0] = _cell(x & last, y & last, z & last, level), sphere
                    for side in range(2):
                        runs[count, 1 + side] = _count_before(position, order, cell + side, level)
                    count += 1
    return runs[:count]


@kernel
def _inside(
    position: np.ndarray,
    order: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    runs: np.ndarray,
    limit: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Up to `limit` of the runs' points that lie in their spheres, and what is left of the runs."""
    spheres, rows, distances = np.empty(limit, np.int64), np.empty(limit, np.int64), np.empty(limit)
    count = run = 0
    while run < len(runs) and count < limit:
        sphere, start = runs[run, 0], runs[run, 1]
        stop = min(runs[run, 2], start + limit - count)
        for place in range(start, stop):
            i, r2 = order[place], 0.0
            for axis in range(3):
                r2 += float(np.int32(position[i, axis] - centres[sphere, axis])) ** 2
            spheres[count], rows[count] = sphere, i
            distances[count] = np.sqrt(r2) * 2.0**-POSITION_BITS
            count += distances[count] <= radii[sphere]
        runs[run, 1] = stop
        run += stop == runs[run, 2]
    return spheres[:count], rows[:count], distances[:count], runs[run:]
