"""Which cells of each lattice give way to eight finer ones. Lengths are in boxes.

A region is convex, and known by how far it reaches along each of `DIRECTIONS`. Cells are numbered
without wrapping, within half a box of the region's centre.
"""

from itertools import product
from math import ceil, floor, gcd
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from nova_mpi.parameters.zoom import Zoom

_STEPS = np.array([step for step in product(range(-2, 3), repeat=3) if gcd(*step) == 1])
DIRECTIONS = _STEPS / np.sqrt((_STEPS**2).sum(axis=1, keepdims=True))
MARGIN = 8  # cells of a patch beyond its particles
_HALF_DIAGONAL = 0.87  # of a cell, rounded up


def extent(points: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A dot product whose bits, unlike those of `@`, do not depend on the number of points."""
    return points[:, 0] * direction[0] + points[:, 1] * direction[1] + points[:, 2] * direction[2]


class Patch(NamedTuple):
    """A cube of `width`³ cells of a lattice that has `side` across the box."""

    side: int
    corner: tuple[int, ...]
    width: int

    def sites(self, axis: int) -> np.ndarray:
        return (self.corner[axis] + 0.5 + np.arange(self.width)) / self.side


class Nest:
    """Level 0 is the coarsest lattice, and each level has twice the side of the last."""

    def __init__(self, zoom: Zoom, parent_side: int, box_size: float) -> None:
        points = np.array(zoom.region) / box_size
        points -= np.floor(points[0])
        self.sides = [parent_side >> zoom.outer_levels << level for level in range(zoom.depth + 1)]
        self._support = np.array([extent(points, direction).max() for direction in DIRECTIONS])
        self._low, self._high = points.min(axis=0), points.max(axis=0)
        padding = zoom.padding / box_size
        self.width = float((self._high - self._low).max()) + 2 * padding
        coarsest = self.sides[0]
        self._first = np.rint((self._low + self._high) / 2 * coarsest).astype(int) - coarsest // 2
        # A cell gives way if its centre is this near. On the last level but one, that takes in
        # every cell that touches the region.
        self._reach = [padding + _HALF_DIAGONAL / self.sides[-2]]
        for side in reversed(self.sides[1:-1]):
            self._reach.insert(0, self._reach[0] + zoom.buffer / side)

    def patch(self, level: int) -> Patch:
        """It holds the level's cells with a margin, or else is the whole box."""
        side = self.sides[level]
        if level:
            low, high = (2 * bound for bound in self._bounds(level - 1))
            width = 2 * next_fast_len(int((high - low).max()) // 2 + MARGIN, real=True)
            if width < side:
                return Patch(side, tuple(((low + high - width) // 2).tolist()), width)
        return Patch(side, tuple((self._first << level).tolist()), side)

    def counts(self) -> list[int]:
        """The particles of each level."""
        replaced = []
        for level in range(len(self.sides) - 1):
            x, y, _ = np.ix_(*map(np.arange, *self._bounds(level)))
            start, stop = self._replaced_span(level, x, y)
            replaced.append(int(np.maximum(stop - start, 0).sum()))
        cells = [self.sides[0] ** 3, *(8 * count for count in replaced)]
        return [all_ - gone for all_, gone in zip(cells, [*replaced, 0], strict=True)]

    def has_particle(self, level: int, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """For cells of the level's patch, as `np.ix_` gives them."""
        exists = self._is_replaced(level - 1, x >> 1, y >> 1, z >> 1) if level else True
        if level == len(self.sides) - 1:
            return np.asarray(exists)
        return exists & ~self._is_replaced(level, x, y, z)

    def _bounds(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The first cell along each axis that may give way, and one past the last."""
        side, reach, first = self.sides[level], min(self._reach[level], 1), self._first << level
        low = [floor((x - reach) * side) for x in self._low]
        high = [ceil((x + reach) * side) for x in self._high]
        return np.maximum(low, first), np.minimum(high, first + side)

    def _is_replaced(self, level: int, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        start, stop = self._replaced_span(level, x, y)
        return (start <= z) & (z < stop)

    def _replaced_span(self, level: int, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The first cell along z that gives way in each column, and one past the last."""
        side, (low, high) = self.sides[level], self._bounds(level)
        crosses = (low[0] <= x) & (x < high[0]) & (low[1] <= y) & (y < high[1])
        start, stop = np.full(crosses.shape, float(low[2])), np.full(crosses.shape, float(high[2]))
        for (dx, dy, dz), support in zip(DIRECTIONS, self._support, strict=True):
            room = (support + self._reach[level]) * side - dx * (x + 0.5) - dy * (y + 0.5)
            if dz > 0:
                stop = np.minimum(stop, np.floor(room / dz + 0.5))
            elif dz < 0:
                start = np.maximum(start, np.ceil(room / dz - 0.5))
            else:
                crosses &= room >= 0
        return start, np.where(crosses, stop, start)
