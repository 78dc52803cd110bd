"""The particles' part in a level's step: finding their octs, kicking, drifting and handing down.

A particle takes the force of the finest level that wholly holds its cloud. One whose cloud only
touches the next level is kicked here, but drifts with that level, so that its mass is deposited
there at the right place.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.native import address_of, pointer
from nova_mpi.compiled.simd import (
    Vector,
    above,
    add_rounded_xyz,
    largest,
    load_xyz,
    magnitude,
    maximum,
    splat,
    store_xyz,
    total,
    where,
)
from nova_mpi.core.particles import POSITION_BITS, Particles
from nova_mpi.domain.hilbert import position_key, rank_of_key
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.mesh.forces import force_at
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import (
    CLOUD_MASK,
    Neighbours,
    cell_of,
    child_place,
    encode,
    live_around,
    quarter_of,
    slot_of,
    within_oct,
)
from nova_mpi.parallel.comm import RANK, SIZE
from nova_mpi.parallel.messages import swap_letters

AWAITING_KICK = 128  # added to `Particles.level` while a particle is handed down
_BATCH = 64  # particles whose energies are summed in single precision


class Push(NamedTuple):
    """The factors of one level's step."""

    level: int
    due: int  # particles whose `level` is at least this are kicked
    closing: np.ndarray  # by the particle's last level: the half kick that ends its last step
    opening: float  # the half kick that starts the next
    drift: float
    reach: float  # the longest drift along an axis, in boxes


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
    for i in range(len(home)):
        home[i] = _oct_at(level, position[i, 0], position[i, 1], position[i, 2])
    checked = len(home) if line[SIZE] > 1 and (anywhere or len(level.peers)) else 0
    rows, ranks, count = np.empty(checked, np.int64), np.empty(checked, np.int32), 0
    for i in range(checked):
        if home[i] or anywhere:
            stretch = np.int64(level.stretches[home[i], 0])
            if stretch < 0 or stretch != level.stretches[home[i], 1]:
                stretch = rank_of_key(cuts, position_key(position, i))
            if owners[np.uint64(stretch)] != line[RANK]:
                rows[count], ranks[count] = start + i, owners[stretch]
                count += 1
    return rows[:count], ranks[:count]


@kernel
def _arrivals(level: Level, packed: np.ndarray, starts: np.ndarray, swap: bool) -> np.ndarray:
    """Sets the homes of packed particles, after a `swap` with the level's peers if asked."""
    if swap:
        packed = swap_letters(level.halo.line, packed, starts, level.peers, level.peers)
    for i in range(len(packed)):
        row = pointer(address_of(packed) + i * packed.strides[0], np.uint32)
        row[3] = _oct_at(level, row[0], row[1], row[2])
    return packed


@kernel
def push_particles(
    particles: Particles,
    home: np.ndarray,
    push: Push,
    neighbours: Neighbours,
    force: np.ndarray,
    children: np.ndarray,
    child_neighbours: Neighbours,
) -> tuple[int, float, float, int]:
    """Kicks and drifts, and puts last the particles that go on to the next level, in which `home`
    becomes their oct.

    Returns how many stay; Σ m p² between the half kicks; the largest momentum along an axis after
    them; and how many had outrun the level: they were beyond its shell and felt no force, or their
    drift was cut short.
    """
    position, momentum, _, mass, last_level, _, _ = particles
    drift, reach = push.drift * 2.0**POSITION_BITS, splat(push.reach * 2.0**POSITION_BITS)
    kinetic, fastest, strays = 0.0, splat(0.0), 0
    for first in range(0, len(home), _BATCH):
        squares = splat(0.0)
        for i in range(np.uint64(first), np.uint64(min(first + _BATCH, len(home)))):
            row, point = home[i], within_oct(position, i, push.level)
            child, inside = np.uint32(0), False
            if len(children) and children[row]:
                place = child_place(children[row], cell_of(point))
                covered = CLOUD_MASK[quarter_of(within_oct(position, i, push.level + 1))]
                live = covered & live_around(child_neighbours, place)
                child, inside = child_neighbours.tables[place] if live else child, live == covered
            home[i] = child
            due = last_level[i] >= push.due
            if due and inside:
                last_level[i] |= AWAITING_KICK
                continue
            p = load_xyz(momentum, i)
            if due:
                acceleration = force_at(point, row, neighbours, force)
                p = p + acceleration * push.closing[last_level[i] & (AWAITING_KICK - 1)]
                squares = squares + (p * p * mass[i, 0] if mass.shape[1] else p * p)
                p = p + acceleration * push.opening
                store_xyz(momentum, i, p)
                fastest = maximum(fastest, magnitude(p))
                last_level[i] = push.level
                strays += row == 0
            if not child:
                way, too_far = _at_most(p * drift, reach)
                add_rounded_xyz(position, i, way)
                strays += too_far
        kinetic += total(squares)
    staying = _hand_down(particles, home) if len(children) else len(home)
    return staying, kinetic, largest(fastest), strays


@inline
def _at_most(way: Vector, reach: Vector) -> tuple[Vector, bool]:
    too_far = above(magnitude(way), reach)
    if too_far:
        return where(too_far, where(above(way, 0.0), reach, reach * -1.0), way), True
    return way, False


@inline
def _swap(column: np.ndarray, i: int, j: int) -> None:
    for k in range(column.shape[1]):
        column[i, k], column[j, k] = column[j, k], column[i, k]


@inline
def _hand_down(particles: Particles, home: np.ndarray) -> int:
    """Puts the particles that have a home on the next level last; returns how many do not.

    Most are in place from the last step, so few move.
    """
    position, momentum, ids, mass, level, marks, _ = particles
    i, j = 0, len(home) - 1
    while True:
        while i <= j and home[i] == 0:
            i += 1
        while i < j and home[j] != 0:
            j -= 1
        if i >= j:
            return i
        _swap(position, i, j)
        _swap(momentum, i, j)
        _swap(mass, i, j)
        _swap(marks, i, j)
        ids[i], ids[j] = ids[j], ids[i]
        level[i], level[j] = level[j], level[i]
        home[i], home[j] = home[j], home[i]
