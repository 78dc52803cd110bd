"""Cloud-in-cell deposit in integers, so that the particles' order does not matter."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.core.particles import Particles
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import CLOUD_OCTS, Neighbours, quarter_of, upper_share, within_oct
from nova_mpi.parallel.comm import Comm

_SHARE_BITS = 24


def mass_unit(comm: Comm, particles: Particles) -> int:
    """The integer for a particle of the mean mass: as large as products and sums allow."""
    heaviest = comm.max(float(particles.mass.max(initial=1.0)))
    total = comm.sum(particles.size)
    return 1 << min(28, 62 - _SHARE_BITS - int(heaviest).bit_length(), 62 - total.bit_length())


def deposit(
    level: Level, position: np.ndarray, mass: np.ndarray, home: np.ndarray, unit: int
) -> np.ndarray:
    """The mass in each cell that this rank owns, in `unit`s. Collective."""
    cells = np.zeros((level.size, 8), np.int64)
    _deposit(position, mass, home, unit, level.number, level.neighbours, cells)
    level.halo.accumulate(cells)
    return cells


@inline
def _divide(mass: int, coordinate: int) -> tuple[int, int]:
    """The masses that go to a lower and an upper cell. They add up exactly."""
    high = mass * (upper_share(coordinate) >> (31 - _SHARE_BITS)) >> _SHARE_BITS
    return mass - high, high


@kernel
def _deposit(
    position: np.ndarray,
    mass: np.ndarray,
    home: np.ndarray,
    unit: int,
    level: int,
    neighbours: Neighbours,
    cells: np.ndarray,
) -> None:
    for p in range(len(home)):
        x, y, z = point = within_oct(position, p, level)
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


@kernel
def heaviest_cell(cells: np.ndarray, rows: np.ndarray) -> int:
    heaviest = 0
    for row in rows:
        for cell in range(8):
            heaviest = max(heaviest, cells[row, cell])
    return heaviest
