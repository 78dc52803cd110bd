"""The particles' part in a level's step: finding their octs, kicking, drifting and handing down.

A particle takes the force of the finest level that wholly holds its cloud. One whose cloud only
touches the next level is kicked here, but drifts with that level, so that its mass is deposited
there at the right place.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.lanes import Integers, Vector
from nova_mpi.compiled.native import address_of, items, pointer
from nova_mpi.compiled.runs import peek, poke_four, read, write
from nova_mpi.compiled.simd import (
    above,
    add_product,
    count_lanes,
    first_bit,
    first_lanes,
    largest,
    load,
    magnitude,
    maximum,
    minimum,
    nonzero,
    permute,
    splat,
    store,
    to_floats,
    to_integers,
    total,
    where,
)
from nova_mpi.core.particles import POSITION_BITS, Particles
from nova_mpi.domain.hilbert import position_key, rank_of_key
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.mesh.clouds import (
    BATCH,
    CHILD_CLOUD,
    CHILD_ENTRY,
    GROUPS,
    Clouds,
    fetch_next,
    find_octs,
    locate,
    new_clouds,
)
from nova_mpi.gravity.mesh.forces import FORCE_WIDTH, force_at, weigh_cells
from nova_mpi.gravity.solver import LEVELS
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import Neighbours, encode, slot_of
from nova_mpi.parallel.comm import RANK, SIZE
from nova_mpi.parallel.messages import swap_letters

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
            inside = _look_down(clouds, group, children, child_neighbours, batch.next_home)
            batch.inside[group] = inside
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
    clouds: Clouds, group: int, children: np.ndarray, finer: Neighbours, next_home: np.ndarray
) -> int:
    """Sets `next_home` for the clouds that touch the next level, and 0 for the rest. Returns a mask
    of those that it wholly holds."""
    home, eighths, any_family, inside = items(clouds.home), items(clouds.eighth), 0, 0
    for k in range(8):
        any_family |= children[home[8 * group + k]]
    if not any_family:
        store(next_home, group, to_integers(splat(0.0)))
        return 0
    for k in range(8):
        i = 8 * group + k
        family, cloud = children[home[i]], CHILD_CLOUD[eighths[i]]
        child = finer.tables[np.uint64(64) * family + CHILD_ENTRY[eighths[i]]]
        live = finer.live[family] & cloud
        items(next_home)[i] = child if live else np.uint32(0)
        inside |= (live == cloud) << k
    return inside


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
        values = where(
            above(to_floats(levels), first - 1), permute(peek(by_level, first), levels & 7), values
        )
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
        find_octs(clouds, first_bit(left), neighbours, FORCE_WIDTH)
        left &= left - 1
    while mask:
        i, mask = first_bit(mask), mask & mask - 1
        poke_four(batch.force, 3 * i, force_at(clouds, i, batch.weights, force))


@inline
def _kick(
    particles: Particles, row: int, group: int, batch: _Batch, opening: float
) -> tuple[Vector, Vector]:
    """Returns sums of m p² between the half kicks, and maxima of |p| after them."""
    momentum, mass, kicked = (
        particles.momentum,
        particles.mass,
        where(batch.kicked[group], 1.0, 0.0),
    )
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
