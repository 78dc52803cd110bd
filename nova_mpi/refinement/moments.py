"""Mass-weighted second moments of the particles in a cell, wherever the ranks' cuts fall."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.native import tables
from nova_mpi.core.particles import Particles
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import cell_of, within_oct
from nova_mpi.parallel.halo import (
    ADD_INTEGERS,
    COPY,
    Halo,
    exchange,
    select_rows,
)
from nova_mpi.parallel.messages import RECEIVE, SEND

RESOLUTION = 2.0**-34  # sums are integers in this unit, so that the particles' order is immaterial


def covariances(
    level: Level, index: np.ndarray, particles: Particles, home: np.ndarray, speed: float
) -> np.ndarray:
    """For the owned cells 8 × oct + cell in `index`, the covariance of position, in cells.

    Unless `speed` is 0, the matrices are 6 × 6, and go on with momentum in units of `speed`.
    Collective.
    """
    if not len(index) and not len(level.halo.rows):
        return np.empty((0, 6, 6) if speed else (0, 3, 3))
    position, momentum, mass = particles.position, particles.momentum, particles.mass
    return _covariances(
        index, level.size, level.halo, position, momentum, mass, home, level.number, speed
    )


@inline
def _add_products(sums: np.ndarray, row: int, weight: float, u: tuple[float, ...]) -> None:
    """Adds the lower triangle of `weight` u uᵀ, row by row."""
    for a in range(len(u)):
        for b in range(a + 1):
            sums[row, a * (a + 1) // 2 + b] += np.int64(weight * u[a] * u[b])


@kernel
def _covariances(
    index: np.ndarray,
    octs: int,
    halo: Halo,
    position: np.ndarray,
    momentum: np.ndarray,
    mass: np.ndarray,
    home: np.ndarray,
    level: int,
    speed: float,
) -> np.ndarray:
    # Each oct that has a cell in question, here or as a ghost, gets a block of eight rows.
    asked, blocks = np.zeros((octs, 1), np.uint8), np.zeros(octs, np.uint32)
    for cell in index:
        asked[cell >> 3, 0] |= 1 << (cell & 7)
    exchange(halo, tables((asked,)), SEND, COPY)
    count = 1
    for row in range(octs):
        if asked[row, 0]:
            blocks[row], count = count, count + 1
    size = 6 if speed else 3
    sums = np.zeros((8 * count, (size + 1) * (size + 2) // 2), np.int64)

    for i in range(len(home) if count > 1 else 0):
        if not asked[home[i], 0]:
            continue
        point = within_oct(position, i, level)
        if not asked[home[i], 0] >> cell_of(point) & 1:
            continue
        slot = 8 * blocks[home[i]] + cell_of(point)
        weight = (mass[i, 0] if mass.shape[1] else 1.0) / RESOLUTION
        x, y, z = _in_cell(point[0]), _in_cell(point[1]), _in_cell(point[2])
        if speed:
            p = momentum[i, 0] / speed, momentum[i, 1] / speed, momentum[i, 2] / speed
            _add_products(sums, slot, weight, (1.0, x, y, z, p[0], p[1], p[2]))
        else:
            _add_products(sums, slot, weight, (1.0, x, y, z))

    rows, starts = np.empty(len(halo.rows), np.uint32), np.empty(halo.starts.shape, np.int64)
    select_rows(halo.rows, halo.starts, blocks, rows, starts, np.int64(0))
    exchange(
        Halo(rows, starts, halo.line), tables((sums.reshape(count, -1),)), RECEIVE, ADD_INTEGERS
    )
    result = np.empty((len(index), size, size))
    for i in range(len(index)):
        _centre(sums[8 * blocks[index[i] >> 3] + (index[i] & 7)], result[i])
    return result


@inline
def _in_cell(coordinate: int) -> float:
    return (coordinate & 0x7FFFFFFF) * 2.0**-31 - 0.5


@inline
def _centre(sums: np.ndarray, covariance: np.ndarray) -> None:
    """⟨u uᵀ⟩ − ⟨u⟩⟨u⟩ᵀ. The sums begin with those of the constant 1."""
    scale = 1 / max(sums[0], 1)
    for a in range(len(covariance)):
        for b in range(a + 1):
            row, other = (a + 1) * (a + 2) // 2, (b + 1) * (b + 2) // 2
            mean_product = sums[row] * scale * (sums[other] * scale)
            covariance[a, b] = covariance[b, a] = sums[row + b + 1] * scale - mean_product
