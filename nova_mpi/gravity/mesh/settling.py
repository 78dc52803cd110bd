"""Finding each particle's rank and oct on a level."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.native import address_of, items, pointer
from nova_mpi.core.particles import POSITION_BITS
from nova_mpi.domain.hilbert import position_key, rank_of_key
from nova_mpi.domain.store import ParticleStore
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import encode, slot_of
from nova_mpi.parallel.comm import RANK, SIZE
from nova_mpi.parallel.messages import swap_letters


def settle(store: ParticleStore, start: int, level: Level, anywhere: bool) -> None:
    """Sends the particles from row `start` on to their ranks, and finds their octs.

    If they may have gone `anywhere`, this is collective. If not, they are within an oct of where
    they last settled, and only the level's peers take part. One that has left the level then
    stays on its rank, since it has no effect there.
    """
    position, home = store.column("position", start), store.column("home", start)
    rows, ranks = _find_leavers(level, position, home, start, anywhere)
    del position, home
    if store.comm.size > 1 and (anywhere or len(level.peers)):
        packed, starts = store.pack(rows, ranks)
        if anywhere:
            packed = store.comm.exchange(packed, np.diff(starts))
        store.replace(rows, _arrivals(level, packed, starts, not anywhere))


@inline
def _oct_at(level: Level, x: int, y: int, z: int) -> int:
    shift = POSITION_BITS + 1 - level.number
    code = encode(np.int64(x) >> shift, np.int64(y) >> shift, np.int64(z) >> shift)
    return level.table[np.uint64(slot_of(level.table, level.codes, code))]


@kernel
def _find_leavers(
    level: Level, position: np.ndarray, home: np.ndarray, start: int, anywhere: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Sets each `home`. Returns the rows that belong to other ranks, from `start`, and those."""
    (cuts, owners), line = level.domain, level.halo.line
    checked = line[SIZE] > 1 and (anywhere or len(level.peers) > 0)
    rows, ranks = np.empty(len(home) * checked, np.int64), np.empty(len(home) * checked, np.int32)
    ours, count = _wholly_ours(level, checked, not anywhere), 0
    for i in range(len(home)):
        x, y, z = items(position)[3 * i], items(position)[3 * i + 1], items(position)[3 * i + 2]
        row = home[i] = _oct_at(level, x, y, z)
        if checked and not ours[row]:
            stretch = np.int64(level.stretches[row, 0])
            if stretch < 0 or stretch != level.stretches[row, 1]:
                stretch = rank_of_key(cuts, position_key(position, i))
            if owners[np.uint64(stretch)] != line[RANK]:
                rows[count], ranks[count] = start + i, owners[stretch]
                count += 1
    return rows[:count], ranks[:count]


@routine
def _wholly_ours(level: Level, wanted: bool, void: bool) -> np.ndarray:
    """By row, if `wanted`: whether no other rank touches the oct."""
    ours = np.zeros(len(level.codes) * wanted + 1, np.bool_)
    ours[0] = void
    for row in level.own[: len(level.own) * wanted]:
        ours[row] = level.stretches[row, 0] == level.stretches[row, 1]
    return ours


@kernel
def _arrivals(level: Level, packed: np.ndarray, starts: np.ndarray, swap: bool) -> np.ndarray:
    """Sets the homes of packed particles, after a `swap` with the level's peers if asked."""
    if swap:
        packed = swap_letters(level.halo.line, packed, starts, level.peers, level.peers)
    for i in range(len(packed)):
        row = pointer(address_of(packed) + i * packed.strides[0], np.uint32)
        row[3] = _oct_at(level, row[0], row[1], row[2])
    return packed
