"""Regions that go to one rank whole, however the Hilbert curve winds through them.

A deep level's step is so short that sharing an island costs more than solving it. Placing the cuts
with care does not keep islands whole, since the curve leaves most of them and comes back.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.forest import unite_pairs
from nova_mpi.core.particles import POSITION_BITS
from nova_mpi.domain.hilbert import KEY_LEVELS, hilbert_keys
from nova_mpi.domain.stretches import Domain
from nova_mpi.parallel.comm import Comm

_FACES = np.eye(3, dtype=np.int64)
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T


class Clumps(NamedTuple):
    """Runs of keys, in order. Those of one clump share an anchor: a key among them."""

    firsts: np.ndarray
    lasts: np.ndarray
    anchors: np.ndarray

    def anchored(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `keys`, with each one in a clump moved to its anchor; and which those are."""
        if not len(self.firsts):
            return keys, np.zeros(len(keys), bool)
        run = np.searchsorted(self.firsts, keys, "right") - 1
        inside = (run >= 0) & (keys <= self.lasts[run])
        return np.where(inside, self.anchors[run], keys), inside

    def laid_over(self, domain: Domain) -> Domain:
        """The `domain`, but with each clump on the rank of its anchor."""
        ends = self.lasts[self.lasts < np.iinfo(np.int64).max] + 1
        cuts = np.unique(np.concatenate((domain.cuts, self.firsts, ends)))
        return Domain.of(cuts, domain.ranks_of(self.anchored(cuts)[0]))


NO_CLUMPS = Clumps(*np.zeros((3, 0), np.int64))


def find_clumps(
    comm: Comm, cells: np.ndarray, level: int, keys: np.ndarray, work: np.ndarray, most: float
) -> Clumps:
    """Clumps around some (n, 3) `cells` of a `level`, with a cell's margin, in blocks of 2³ cells.

    Items at `keys` have `work`. There are no clumps if one would have more than `most`. Collective.
    """
    side, shift = 1 << level - 1, 3 * (KEY_LEVELS + 1 - level)
    cells = _unique(cells, 2 * side)
    blocks = _unique(((cells[:, None] - 1 >> 1) + _CORNERS).reshape(-1, 3) % side, side)
    places, index = np.unique(keys >> shift, return_inverse=True)
    parts, clumps = comm.gather((blocks, places, np.bincount(index, work))), None
    if comm.is_root:
        blocks, places, work = map(np.concatenate, zip(*parts, strict=True))
        clumps = _join(_unique(blocks, side), level - 1, places, work, most)
    return comm.broadcast(clumps)  # type: ignore[return-value]


def _unique(cells: np.ndarray, side: int) -> np.ndarray:
    flat = np.unique(np.ravel_multi_index(tuple(cells.T), (side,) * 3))
    return np.column_stack(np.unravel_index(flat, (side,) * 3))


def _join(
    blocks: np.ndarray, level: int, places: np.ndarray, work: np.ndarray, most: float
) -> Clumps:
    """`places` are those of blocks along the curve."""
    if not len(blocks):
        return NO_CLUMPS
    shift = 3 * (KEY_LEVELS - level)

    def place_of(blocks: np.ndarray) -> np.ndarray:
        return hilbert_keys((blocks << POSITION_BITS - level).astype(np.uint32, order="C")) >> shift

    blocks = blocks[np.argsort(place_of(blocks))]
    own = place_of(blocks)

    def find(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.minimum(np.searchsorted(own, places), len(own) - 1)
        return rows, np.flatnonzero(own[rows] == places)

    forest = np.arange(len(own), dtype=np.uint32)
    for face in _FACES:
        rows, found = find(place_of(blocks + face))
        clump = unite_pairs(forest, found, rows[found])
    rows, found = find(places)
    load = np.bincount(rows[found], work[found], len(own))
    if np.bincount(clump, load).max() > most:
        return NO_CLUMPS
    order = np.argsort(load)
    anchor = np.zeros(len(own), np.int64)
    anchor[clump[order]] = own[order]  # the last to be written is the clump's heaviest block
    anchors = anchor[clump]
    starts = np.r_[True, (np.diff(own) > 1) | (np.diff(anchors) != 0)]
    lasts = own[np.roll(starts, -1)] << shift | (1 << shift) - 1
    return Clumps(own[starts] << shift, lasts, anchors[starts] << shift)
