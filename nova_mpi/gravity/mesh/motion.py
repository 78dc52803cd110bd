"""The particles' part in a level's step: kicking, drifting and handing down.

A particle takes the force of the finest level that wholly holds its cloud. One whose cloud only
touches the next level is kicked here, but drifts with that level, so that its mass is deposited
there at the right place.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import load, peek, poke_four, read, store, write
from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.lanes import Integers, Vector
from nova_mpi.compiled.native import items
from nova_mpi.compiled.simd import (
    above,
    add_product,
    count_lanes,
    first_bit,
    first_lanes,
    largest,
    magnitude,
    maximum,
    minimum,
    nonzero,
    permute,
    splat,
    to_floats,
    to_integers,
    total,
    where,
)
from nova_mpi.core.particles import POSITION_BITS, Particles
from nova_mpi.gravity.mesh.clouds import (
    BATCH,
    CHILD_CLOUD,
    CHILD_ENTRY,
    GROUPS,
    Clouds,
    fetch_next,
    locate,
    new_clouds,
    octs_under,
)
from nova_mpi.gravity.mesh.forces import FORCE_WIDTH, force_at, weigh_cells
from nova_mpi.gravity.solver import LEVELS
from nova_mpi.mesh.octs import Neighbours

AWAITING_KICK = 128  # added to `Particles.level` while a particle is handed down
_PARTICLE = np.arange(24, dtype=np.uint32) // 3  # whose each of a group's coordinates is


class Push(NamedTuple):
    """The factors of one level's step."""

    level: int
    due: int  # particles whose `level` is at least this are kicked
    closing: np.ndarray  # by the particle's last level: the half kick that ends its last step
    opening: float  # the half kick that starts the next
    drift: float
    reach: float  # the longest drift along an axis, in boxes


class _Batch(NamedTuple):
    """What one pass over a batch leaves for the next."""

    next_home: np.ndarray
    inside: np.ndarray  # a mask for each group
    kicked: np.ndarray
    weights: np.ndarray  # for `force_at`
    force: np.ndarray
    closing: np.ndarray
    closing_by_level: np.ndarray  # `Push.closing`, filled up to whole vectors


@routine
def _new_batch(closing: np.ndarray) -> _Batch:
    by_level = np.zeros(LEVELS + 7, np.float32)
    for level in range(LEVELS):
        by_level[level] = closing[level]
    return _Batch(
        np.zeros(BATCH, np.uint32),
        np.zeros(GROUPS, np.uint8),
        np.empty(GROUPS, np.uint8),
        np.empty((8, BATCH), np.float32),
        np.empty((BATCH + 1, 3), np.float32),
        np.empty(BATCH, np.float32),
        by_level,
    )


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
    clouds, batch = new_clouds(), _new_batch(push.closing)
    kinetic, fastest, strays = 0.0, splat(0.0), 0
    for first in range(0, len(home), BATCH):
        groups, kicked = locate(clouds, particles.position, home, first, push.level), 0
        for group in range(groups if len(children) else 0):
            _look_down(clouds, group, children, child_neighbours, batch)
        for group in range(groups):
            row = first + 8 * group
            write(home, row, load(batch.next_home, group))
            chosen = _choose_kicked(particles.level, row, push, group, batch)
            strays += count_lanes(chosen & ~nonzero(load(clouds.home, group)))
            kicked |= chosen << 8 * group
        if kicked:
            fetch_next(home, first, neighbours, force, FORCE_WIDTH)
            _gather(clouds, kicked, groups, neighbours, force, batch)
        squares = splat(0.0)
        for group in range(groups):
            row, moving = first + 8 * group, ~nonzero(load(batch.next_home, group)) & 0xFF
            if batch.kicked[group]:
                more, speeds = _kick(particles, row, group, batch, push.opening)
                squares, fastest = squares + more, maximum(fastest, speeds)
            if moving:
                strays += _drift(particles, row, moving, push)
        kinetic += total(squares)
    staying = _hand_down(particles, home) if len(children) else len(home)
    return staying, kinetic, largest(fastest), strays


@inline
def _look_down(
    clouds: Clouds, group: int, children: np.ndarray, finer: Neighbours, batch: _Batch
) -> None:
    """Sets `next_home` for the clouds that touch the next level, and 0 for the rest; and which of
    them are wholly `inside` it."""
    home, eighths, any_family, inside = items(clouds.home), items(clouds.eighth), 0, 0
    for k in range(8):
        any_family |= children[home[8 * group + k]]
    if not any_family:
        store(batch.next_home, group, to_integers(splat(0.0)))
        batch.inside[group] = 0
        return
    for k in range(8):
        i = 8 * group + k
        family, cloud = children[home[i]], CHILD_CLOUD[eighths[i]]
        child = finer.tables[np.uint64(64) * family + CHILD_ENTRY[eighths[i]]]
        live = finer.live[family] & cloud
        items(batch.next_home)[i] = child if live else np.uint32(0)
        inside |= (live == cloud) << k
    batch.inside[group] = inside


@inline
def _choose_kicked(levels: np.ndarray, row: int, push: Push, group: int, batch: _Batch) -> int:
    """Of the particles that are due, those inside the next level wait for its force. The others
    join this level; it returns their mask."""
    last = read(levels, row)
    due = above(to_floats(last), push.due - 1) & first_lanes(len(levels) - row)
    kicked = batch.kicked[group] = due & ~batch.inside[group]
    store(batch.closing, group, _look_up(batch.closing_by_level, last & AWAITING_KICK - 1))
    write(levels, row, where(kicked, push.level, where(due, last | AWAITING_KICK, last)))
    return kicked


@inline
def _look_up(by_level: np.ndarray, levels: Integers) -> Vector:
    values = splat(0.0)
    for first in range(0, LEVELS, 8):
        found = permute(peek(by_level, first), levels & 7)
        values = where(above(to_floats(levels), first - 1), found, values)
    return values


@inline
def _gather(
    clouds: Clouds, mask: int, groups: int, neighbours: Neighbours, force: np.ndarray, batch: _Batch
) -> None:
    """Sets the force on the particles in `mask`."""
    for group in range(groups):
        weigh_cells(clouds, group, batch.weights)
    left = mask
    while left:
        i, left = first_bit(left), left & left - 1
        store(clouds.octs, i, octs_under(clouds, i, neighbours) * FORCE_WIDTH)
    while mask:
        i, mask = first_bit(mask), mask & mask - 1
        poke_four(batch.force, 3 * i, force_at(clouds, i, batch.weights, force))


@inline
def _kick(
    particles: Particles, row: int, group: int, batch: _Batch, opening: float
) -> tuple[Vector, Vector]:
    """Returns sums of m p² between the half kicks, and maxima of |p| after them."""
    momentum, mass = particles.momentum, particles.mass
    kicked = where(batch.kicked[group], 1.0, 0.0)
    masses = read(mass, row) if mass.shape[1] else splat(1.0)
    squares = fastest = splat(0.0)
    for third in range(3):
        start, particle = 3 * row + 8 * third, load(_PARTICLE, third)
        lanes = above(permute(kicked, particle), 0.0)
        before, force = read(momentum, start), load(batch.force, 3 * group + third)
        between = add_product(before, force, permute(load(batch.closing, group), particle))
        after = add_product(between, force, opening)
        write(momentum, start, where(lanes, after, before))
        squares = squares + where(lanes, between * between * permute(masses, particle), 0.0)
        fastest = maximum(fastest, where(lanes, magnitude(after), 0.0))
    return squares, fastest


@inline
def _drift(particles: Particles, row: int, mask: int, push: Push) -> int:
    """Returns how many particles were held back."""
    position, momentum, too_far = particles.position, particles.momentum, 0
    drift = where(mask, push.drift * 2.0**POSITION_BITS, 0.0)
    reach = splat(push.reach * 2.0**POSITION_BITS)
    for third in range(3):
        start = 3 * row + 8 * third
        way = read(momentum, start) * permute(drift, load(_PARTICLE, third))
        beyond = above(magnitude(way), reach)
        if beyond:
            way, too_far = maximum(minimum(way, reach), 0.0 - reach), too_far | beyond << 8 * third
        write(position, start, read(position, start) + to_integers(way))
    return count_lanes((too_far | too_far >> 1 | too_far >> 2) & 0o11111111)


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
