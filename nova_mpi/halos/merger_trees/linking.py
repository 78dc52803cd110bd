"""Each halo's descendant, from the particles that they share.

A halo's n-th member from the centre has the weight n^(−2/3), so that a halo is followed by its
core, which outlives stripping. Every function here is collective.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.halos.merger_trees.epochs import Epoch, Tracers
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.rows import best_of_each, look_up, look_up_in_chunks

MAX_MISSED = 3  # snapshots in a row that may lack a halo, whose branch still goes on
MIN_SHARE = 0.2  # of a halo's weight, for two halos to be linked


class Links(NamedTuple):
    """For the halos of one rank's epochs, by number."""

    numbers: np.ndarray  # increasing
    descendant: np.ndarray  # −1 for none
    is_main: np.ndarray  # whether it is the descendant's main progenitor


class _Pairs(NamedTuple):
    """Earlier halos of this rank, and later ones that have some of their members."""

    earlier: np.ndarray
    later: np.ndarray
    given: np.ndarray  # the share of the earlier's weight
    taken: np.ndarray  # the share of the later's weight
    core_taken: np.ndarray  # the same, from the earlier's inner half alone

    def select(self, rows: np.ndarray) -> "_Pairs":
        return _Pairs(*(column[rows] for column in self))


class Linker:
    """Is given the epochs in order of time. Later ones must have the lower numbers."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.links: list[Links] = []
        self._open: list[Tracers] = []  # by age: of the halos whose branches have not gone on

    def add(self, epoch: Epoch) -> None:
        recent = self.links[: -len(self._open) - 1 : -1]
        if recent:
            pairs = self._share_members(epoch)
            self._descend(pairs, recent)
            self._revive(pairs, recent)
        for age, (tracers, links) in enumerate(zip(self._open, recent, strict=True)):
            self._open[age] = tracers.select(~_of([links], tracers.halo, "is_main"))
        with self._comm.agree():
            self._open = [epoch.tracers(), *self._open[:MAX_MISSED]]
        count = len(epoch.numbers)
        self.links.append(Links(epoch.numbers, np.full(count, -1), np.zeros(count, bool)))

    def _share_members(self, epoch: Epoch) -> _Pairs:
        tracers = Tracers(*map(np.concatenate, zip(*self._open, strict=True)))
        now, found = look_up_in_chunks(self._comm, epoch.members(), tracers.ids)
        tracers, (later, place, size) = tracers.select(found), now[found].T
        span, start = later.max(initial=0) + 1, tracers.halo.min(initial=0)
        keys, pair = np.unique((tracers.halo - start) * span + later, return_inverse=True)
        given = tracers.stride * _weight(tracers.place, tracers.size)
        taken = tracers.stride * _weight(place, size)
        shares = given, taken, taken * (2 * tracers.place < tracers.size)
        sums = (np.bincount(pair, share, len(keys)) for share in shares)
        return _Pairs(start + keys // span, keys % span, *sums)

    def _descend(self, pairs: _Pairs, recent: list[Links]) -> None:
        """A halo with no descendant yet goes where most of its weight has gone."""
        pairs = pairs.select((pairs.given >= MIN_SHARE) & (_of(recent, pairs.earlier) < 0))
        pairs = pairs.select(best_of_each(None, pairs.earlier, pairs.given, pairs.later))
        _set(recent, pairs, best_of_each(self._comm, pairs.later, pairs.taken, pairs.earlier))

    def _revive(self, pairs: _Pairs, recent: list[Links]) -> None:
        """A halo with no progenitor goes on with the branch whose core it is, if that has ended.

        That one was missed, or taken for a part of its host, or has lost most of its mass.
        """
        continued = np.concatenate([links.descendant[links.is_main] for links in recent])
        pairs = pairs.select(pairs.core_taken >= MIN_SHARE)
        has_progenitor = look_up(self._comm, continued, continued, pairs.later)[1]
        pairs = pairs.select(~has_progenitor & ~_of(recent, pairs.earlier, "is_main"))
        pairs = pairs.select(best_of_each(self._comm, pairs.later, pairs.core_taken, pairs.earlier))
        pairs = pairs.select(best_of_each(None, pairs.earlier, pairs.given, pairs.later))
        _set(recent, pairs, np.ones(len(pairs.later), bool))


def _weight(place: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The integral of n^(−2/3) over one member, as a share of that over all."""
    return (np.cbrt(place + 1) - np.cbrt(place)) / np.cbrt(size)


def _of(recent: list[Links], numbers: np.ndarray, column: str = "descendant") -> np.ndarray:
    known = np.concatenate([links.numbers for links in recent])
    values = np.concatenate([getattr(links, column) for links in recent])
    return values[np.searchsorted(known, numbers)]


def _set(recent: list[Links], pairs: _Pairs, is_main: np.ndarray) -> None:
    for links in recent:
        here = np.isin(pairs.earlier, links.numbers)
        rows = np.searchsorted(links.numbers, pairs.earlier[here])
        links.descendant[rows], links.is_main[rows] = pairs.later[here], is_main[here]
