"""Cloud-in-cell deposit in integers, so that the particles' order does not matter."""

import numpy as np

from nova_mpi.compiled.access import load_integers, read, store
from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.native import aligned, clear, items, tables
from nova_mpi.compiled.simd import above, largest, less_than, maximum, rint, splat, where
from nova_mpi.core.particles import Particles
from nova_mpi.gravity.mesh.clouds import (
    BATCH,
    GROUPS,
    Clouds,
    fetch_next,
    locate,
    new_clouds,
    octs_of,
    octs_under,
    shares_of,
)
from nova_mpi.mesh.level import Level
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.halo import ADD_INTEGERS, exchange
from nova_mpi.parallel.messages import RECEIVE

NO_MARKS = np.empty((0, 0), np.uint8)


def mass_unit(comm: Comm, particles: Particles) -> int:
    """The integer for a particle of the mean mass: as large as sums allow."""
    return 1 << min(28, 62 - comm.sum(particles.size).bit_length())


@kernel
def deposit(
    level: Level,
    position: np.ndarray,
    mass: np.ndarray,
    marks: np.ndarray,
    home: np.ndarray,
    unit: int,
    counting: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """For each live cell that this rank owns, in `unit`s: the mass, the count of particles, and
    that of marked ones. Also the largest of those masses. The shell has no rows of its own.

    The count is only valid if `counting`, and the marked have no rows for `NO_MARKS`.
    """
    live, weighted = level.shell, mass.shape[1] > 0
    octs = live + 1  # the last gets all that falls on the shell
    cells, counts = _no_mass(octs), _no_mass(octs * counting * weighted)
    marked = _no_mass(octs * (marks.shape[1] > 0))
    clouds, parts = new_clouds(), np.empty((8, BATCH), np.float32)
    for first in range(0, len(home), BATCH):
        groups = locate(clouds, position, home, first, level.number)
        fetch_next(home, first, level.neighbours, cells, 8)
        for group in range(groups):
            for k in range(8):
                rows = octs_under(clouds, 8 * group + k, level.neighbours)
                store(clouds.octs, 8 * group + k, where(less_than(rows, live), rows, live) * 8)
            whole = _rounded(read(mass, first + 8 * group) * unit) if weighted else splat(unit)
            _divide_clouds(clouds, group, whole, parts)
        count = min(BATCH, len(home) - first)
        _add_clouds(clouds, count, parts, cells)
        if weighted and (len(counts) or len(marked)):
            for group in range(groups):
                _divide_clouds(clouds, group, splat(unit), parts)
            _add_clouds(clouds, count if len(counts) else 0, parts, counts)
        for i in range(count if len(marked) else 0):
            if marks[first + i, 0]:
                _add_cloud(clouds, i, parts, marked)
    exchange(level.live_halo, tables((cells, counts, marked)), RECEIVE, ADD_INTEGERS)
    heaviest = splat(0.0)
    for row in level.own_live:
        heaviest = maximum(heaviest, load_integers(cells, row, 0))
    return cells, counts if weighted else cells, marked, largest(heaviest)


@routine
def _no_mass(octs: int) -> np.ndarray:
    cells = aligned(8 * octs, np.int64)
    clear(cells)
    return cells.reshape(octs, 8)


@inline
def _rounded(value: Vector) -> Vector:
    """Halves go up."""
    nearest = rint(value)
    return where(above(0.5, value - nearest), nearest, nearest + 1.0)


@inline
def _divide(mass: Vector, share: Vector) -> tuple[Vector, Vector]:
    """The whole numbers that go to a lower and an upper cell. They add up exactly, because the
    second subtraction never rounds."""
    lower = mass - rint(mass * share)
    return lower, mass - lower


@inline
def _divide_clouds(clouds: Clouds, group: int, mass: Vector, parts: np.ndarray) -> None:
    """Sets `parts[number, i]`: what the batch's particle i gives to the cell of that number."""
    x, y, z = shares_of(clouds, group)
    planes = _divide(mass, x)
    for i in range(2):
        lines = _divide(planes[i], y)
        for j in range(2):
            cells = _divide(lines[j], z)
            for k in range(2):
                store(parts, GROUPS * (4 * i + 2 * j + k) + group, cells[k])


@inline
def _add_clouds(clouds: Clouds, count: int, parts: np.ndarray, field: np.ndarray) -> None:
    for i in range(count):
        _add_cloud(clouds, i, parts, field)


@inline
def _add_cloud(clouds: Clouds, i: int, parts: np.ndarray, field: np.ndarray) -> None:
    octs, cells, part = octs_of(clouds, i), items(field), items(parts)
    for number in range(8):
        cells[np.int64(octs[number]) + number] += np.int64(part[BATCH * number + i])
