"""Friends-of-friends groups, across ranks and the periodic boundary.

Regions are linked one after another, which bounds the memory. That gives pieces of groups, and
the pieces that meet across the regions' borders are then joined. A piece's name is
(its row on the rank that linked it) × ranks + that rank.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.core.particles import Particles, from_fixed_point
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.halos.regions import regions
from nova_mpi.halos.search.boxes import nest_boxes
from nova_mpi.halos.search.curve import CHUNK
from nova_mpi.halos.search.links import link
from nova_mpi.io.catalogue import Share
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.rows import least_connected, look_up, sums_before

REGION = 1 << 18  # particles that a rank links at a time
_NO_ID = np.iinfo(np.uint64).max


class Groups(NamedTuple):
    """Groups are numbered by falling size, and then by least ID."""

    sizes: Share  # of some groups: each is on one rank
    held: np.ndarray  # −1, and the groups that this rank's particles are in
    slots: np.ndarray  # for each particle here, its entry in `held`

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """The particles here whose entry in `held` is chosen."""
        starts = range(0, max(1, len(self.slots)), CHUNK)
        found = (i + np.flatnonzero(chosen[self.slots[i : i + CHUNK]]) for i in starts)
        return np.concatenate([rows.astype(np.uint32) for rows in found])


def friends_of_friends(comm: Comm, particles: Particles, length: float, min_members: int) -> Groups:
    """`length` is in boxes. Collective."""
    names, pieces, meetings = _link_regions(comm, particles.position, length, min_members)

    # Each rank counts its particles of each piece, for the rank of the group's first piece.
    chunks = [names[start : start + CHUNK] for start in range(0, len(names), CHUNK)]
    held = np.unique(np.concatenate([[-1], *map(np.unique, chunks)]))
    counts, least = np.zeros(len(held), np.int64), np.full(len(held), _NO_ID, np.uint64)
    for i, chunk in enumerate(chunks):
        rows = np.flatnonzero(chunk >= 0)
        slots = np.searchsorted(held, chunk[rows])
        np.add.at(counts, slots, 1)
        np.minimum.at(least, slots, particles.ids[i * CHUNK + rows])
        chunk[:], chunk[rows] = 0, slots
    root, is_joined = look_up(comm, *least_connected(comm, meetings), held[1:])
    root = np.where(is_joined, root, held[1:])
    rows, counts, least = comm.route(root % comm.size, root // comm.size, counts[1:], least[1:])
    sizes, least_ids = np.zeros(len(pieces), np.int64), np.full(len(pieces), _NO_ID, np.uint64)
    np.add.at(sizes, rows, counts)
    np.minimum.at(least_ids, rows, least)

    large = np.flatnonzero(sizes >= min_members)
    falling = comm.max(sizes.max(initial=0)) - sizes[large]
    numbers = sums_before(comm, falling, np.ones(len(large), np.int64), least_ids[large])
    number, is_large = look_up(comm, pieces[large], numbers, root)
    order = np.argsort(numbers)
    share = Share(numbers[order], sizes[large[order]])
    held, slot = np.unique(np.append(-1, np.where(is_large, number, -1)), return_inverse=True)
    slots = np.empty(len(names), np.min_scalar_type(len(held)))
    for i, chunk in enumerate(chunks):
        slots[i * CHUNK :][:CHUNK] = slot[chunk]
    return Groups(share, held, slots)


def _link_regions(
    comm: Comm, position: np.ndarray, length: float, min_members: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each particle's piece or −1; the pieces named here; and pairs of pieces that meet."""
    total = comm.sum(len(position))
    names = np.empty(len(position), np.int32 if total < 2**32 else np.int64)
    named, ghost_rows, ghost_names = 0, [], []
    for own, ghosts in regions(comm, position, length, max(1, -(-total // (REGION * comm.size)))):
        count = int(own.borrowed.sum())
        piece = _pieces(np.concatenate((own.send(position), ghosts.send(position))), length)
        size = np.bincount(piece[:count], minlength=len(piece))
        kept = size >= min_members
        kept[piece[count:]] = size[piece[count:]] > 0  # it may go on in another region
        name = np.full(len(piece), -1, names.dtype)
        name[kept] = (named + np.arange(kept.sum())) * comm.size + comm.rank
        named += int(kept.sum())
        names[own.rows] = own.answer(name[piece[:count]])
        met = ghosts.answer(name[piece[count:]])
        ghost_rows.append(ghosts.rows[met >= 0])
        ghost_names.append(met[met >= 0])
    meetings = np.stack((names[np.concatenate(ghost_rows)], np.concatenate(ghost_names)))
    return names, np.arange(named) * comm.size + comm.rank, np.unique(meetings, axis=1)


def _pieces(position: np.ndarray, length: float) -> np.ndarray:
    order, piece = np.argsort(hilbert_keys(position)), np.empty(len(position), np.int64)
    piece[order] = link(nest_boxes(from_fixed_point(position.take(order, 0))), length)
    return piece
