"""Cloud-in-cell deposit in integers, so that the particles' order does not matter."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.native import clear, tables
from nova_mpi.core.particles import Particles
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import CLOUD_OCTS, quarter_of, upper_share, within_oct
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.halo import (
    ADD_INTEGERS,
    exchange,
)
from nova_mpi.parallel.messages import RECEIVE

_SHARE_BITS = 24
NO_MARKS = np.empty((0, 0), np.uint8)


def mass_unit(comm: Comm, particles: Particles) -> int:
    """The integer for a particle of the mean mass: as large as products and sums allow."""
    heaviest = comm.max(float(particles.mass.max(initial=1.0)))
    total = comm.sum(particles.size)
    return 1 << min(28, 62 - _SHARE_BITS - int(heaviest).bit_length(), 62 - total.bit_length())


@kernel
def deposit(
    level: Level,
    position: np.ndarray,
    mass: np.ndarray,
    marks: np.ndarray,
    home: np.ndarray,
    unit: int,
    counting: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """For each cell that this rank owns, in `unit`s: the mass, the count of particles, and that of
    marked ones. Also the largest mass of a live cell.

    The count is only valid if `counting`, and the marked have no rows for `NO_MARKS`.
    """
    equal, unmarked = np.empty((0, 0), np.float32), np.empty((0, 0), np.uint8)
    octs, weighted = len(level.codes), mass.shape[1] > 0
    cells = _deposit(position, mass, unmarked, home, unit, level, octs)
    counts = _deposit(position, equal, unmarked, home, unit, level, octs * counting * weighted)
    marked = _deposit(position, equal, marks, home, unit, level, octs * (marks.shape[1] > 0))
    exchange(level.halo, tables((cells, counts, marked)), RECEIVE, ADD_INTEGERS)
    heaviest = 0
    for row in level.own_live:
        for cell in range(8):
            heaviest = max(heaviest, cells[row, cell])
    return cells, counts if weighted else cells, marked, heaviest


@inline
def _divide(mass: int, coordinate: int) -> tuple[int, int]:
    """The masses that go to a lower and an upper cell. They add up exactly."""
    high = mass * (upper_share(coordinate) >> (31 - _SHARE_BITS)) >> _SHARE_BITS
    return mass - high, high


@routine
def _deposit(
    position: np.ndarray,
    mass: np.ndarray,
    marks: np.ndarray,
    home: np.ndarray,
    unit: int,
    level: Level,
    octs: int,
) -> np.ndarray:
    """Nothing if there are no `octs`; only the marked particles if there are `marks`."""
    cells, neighbours = np.empty((octs, 8), np.int64), level.neighbours
    clear(cells)
    for p in range(len(home) if octs else 0):
        if marks.shape[1] and not marks[p, 0]:
            continue
        x, y, z = point = within_oct(position, p, level.number)
        place, quarter = np.int64(neighbours.place[home[p]]), quarter_of(point)
        planes = _divide(np.int64(mass[p, 0] * unit + 0.5) if mass.shape[1] else unit, x)
        for i in range(2):
            lines = _divide(planes[i], y)
            for j in range(2):
                shares = _divide(lines[j], z)
                for k in range(2):
                    cell = 4 * i + 2 * j + k
                    row = neighbours.tables[np.uint64(place + CLOUD_OCTS[quarter, cell])]
                    cells[row, cell] += shares[k]
    return cells
