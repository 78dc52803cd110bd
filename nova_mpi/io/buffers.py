"""Which cells of a zoom's nested patches split, so that it has the particles that RAMSES makes.

Around each level's mask goes a buffer of `padding` cells. Each coarser level then holds the finer
one with a cell to spare, and has its own buffer around that. So heavy particles start well away
from the lightest, and neighbours never differ by more than a level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    """The cells of one level that the next patch covers. Only those can split."""

    sites: list[np.ndarray]  # their coordinates along z, y and x, in order round the box
    side: int  # cells across the box
    mask: np.ndarray  # by z, y and x
    padding: int

    def places(self, axis: int, sites: np.ndarray) -> np.ndarray:
        """Where these coordinates are along an axis; −1 outside the window."""
        lookup = np.full(self.side, -1)
        lookup[self.sites[axis]] = np.arange(len(self.sites[axis]))
        return lookup[sites]


def split_cells(windows: Sequence[Window]) -> list[np.ndarray]:
    """For each window, from the coarsest.

    RAMSES adds one level at a time, and a buffer reaches only the cells that exist by then.
    """
    split = [np.zeros_like(window.mask) for window in windows]
    for depth in range(len(windows)):
        exists = [np.ones_like(windows[0].mask)]
        exists += [_children(split[i], windows[i], windows[i + 1]) for i in range(depth)]
        for i in range(depth, -1, -1):
            window, flags = windows[i], np.zeros_like(split[i])
            if i < depth:
                flags = _parents(split[i + 1], windows[i + 1], window)
            flags = _grown(flags, exists[i], window) | window.mask & exists[i]
            for _ in range(min(window.padding, max(flags.shape))):
                flags = _grown(flags, exists[i], window)
            split[i] = flags
    return split


def _parent_places(fine: Window, coarse: Window) -> list[np.ndarray]:
    return [coarse.places(axis, fine.sites[axis] // 2) for axis in range(3)]


def _children(cells: np.ndarray, coarse: Window, fine: Window) -> np.ndarray:
    return np.pad(cells, (0, 1))[np.ix_(*_parent_places(fine, coarse))]


def _parents(cells: np.ndarray, fine: Window, coarse: Window) -> np.ndarray:
    for axis, places in enumerate(_parent_places(fine, coarse)):
        parents = np.zeros((len(coarse.sites[axis]), *np.delete(cells.shape, axis)), bool)
        for place, plane in zip(places, np.moveaxis(cells, axis, 0), strict=True):
            if place >= 0:
                parents[place] |= plane
        cells = np.moveaxis(parents, 0, axis)
    return cells


def _grown(flags: np.ndarray, exists: np.ndarray, window: Window) -> np.ndarray:
    """By a cell all round: first across faces, then twice where two faces meet flagged cells."""
    for needed in (1, 2, 2):
        neighbours = np.zeros(flags.shape, np.uint8)
        for axis, length in enumerate(flags.shape):
            for step, edge in ((1, 0), (-1, -1)):
                shifted = np.roll(flags, step, axis)
                if 0 < length < window.side:
                    np.moveaxis(shifted, axis, 0)[edge] = False
                neighbours += shifted
        flags = flags | exists & (neighbours >= needed)
    return flags
