"""The particles' part in a level's step: finding their octs, kicking, drifting and handing down.

A particle takes the force of the finest level that wholly holds its cloud. One whose cloud only
touches the next level is kicked here, but drifts with that level, so that its mass is deposited
there at the right place.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import (
    add_rounded_xyz,
    largest,
    load_xyz,
    magnitude,
    maximum,
    splat,
    store_xyz,
    total,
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

AWAITING_KICK = 128  # added to `Particles.level` while a particle is handed down
_BATCH = 64  # particles whose energies are summed in single precision


class Push(NamedTuple):
    """The factors of one level's step."""

    level: int
    due: int  # particles whose `level` is at least this are kicked
    closing: np.ndarray  # by the particle's last level: the half kick that ends its last step
    opening: float  # the half kick that starts the next
    drift: float


def settle(store: ParticleStore, start: int, level: Level, cuts: np.ndarray) -> None:
    """Sends the particles from row `start` on to their ranks, and finds their octs. Collective."""
    particles, home = store.tail(start)
    _locate(particles.position, level.number, level.table, level.codes, home)
    if store.comm.size > 1:
        rows, ranks = _find_leavers(particles.position, home, level.ranks, cuts, store.comm.rank)
        del particles, home
        arrived = store.send(start + rows, ranks) - start
        if len(arrived):
            particles, home = store.tail(start)
            homes = np.empty(len(arrived), np.uint32)
            _locate(particles.position[arrived], level.number, level.table, level.codes, homes)
            home[arrived] = homes


@kernel
def _locate(
    position: np.ndarray, level: int, table: np.ndarray, codes: np.ndarray, home: np.ndarray
) -> None:
    shift = POSITION_BITS + 1 - level
    for i in range(len(home)):
        x, y, z = np.int64(position[i, 0]), np.int64(position[i, 1]), np.int64(position[i, 2])
        home[i] = table[slot_of(table, codes, encode(x >> shift, y >> shift, z >> shift))]


@kernel
def _find_leavers(
    position: np.ndarray, home: np.ndarray, oct_ranks: np.ndarray, cuts: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    rows, ranks = np.empty(len(home), np.int64), np.empty(len(home), np.int32)
    count = 0
    for i in range(len(home)):
        owner = np.int64(oct_ranks[home[i], 0])
        if owner < 0 or owner != oct_ranks[home[i], 1]:
            owner = rank_of_key(cuts, position_key(position, i))
        if owner != rank:
            rows[count], ranks[count] = i, owner
            count += 1
    return rows[:count], ranks[:count]


@kernel
def push_particles(
    particles: Particles,
    home: np.ndarray,
    push: Push,
    neighbours: Neighbours,
    force: np.ndarray,
    children: np.ndarray,
    child_neighbours: Neighbours,
) -> tuple[float, float, int]:
    """Kicks and drifts. `home` becomes the oct on the next level, or 0 for those that stay.

    Returns Σ m p² between the half kicks, the largest momentum along an axis after them, and the
    number of particles that had outrun the level's shell and so felt no force.
    """
    position, momentum, _, mass, last_level, _, _ = particles
    drift = push.drift * 2.0**POSITION_BITS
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
                add_rounded_xyz(position, i, p * drift)
        kinetic += total(squares)
    return kinetic, largest(fastest), strays


@inline
def _swap(column: np.ndarray, i: int, j: int) -> None:
    for k in range(column.shape[1]):
        column[i, k], column[j, k] = column[j, k], column[i, k]


@kernel
def hand_down(particles: Particles, home: np.ndarray) -> int:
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
