"""The linear deformation of the matter about each particle, from an early snapshot alone.

In the growing mode a particle's velocity gives its displacement ψ, and so its starting point q.
A least-squares fit of ψ over its neighbours gives −∂ψ/∂q. The fit is exact for a uniform strain
whatever the load, so it needs no lattice, no order of IDs and no spectrum.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.core.particles import POSITION_BITS, Box, Particles
from nova_mpi.parallel.comm import Comm
from nova_mpi.refinement.anisotropy import eigenvalues

REACH = 1.6  # of a fit, in particle spacings: 18 neighbours on a lattice, and about 16 in a glass

_TIER = 7.5  # of masses: a zoom's steps are 8 at least, and dark matter over gas is about 5.4
_TILE = 16  # reaches along the side of a tile, which one rank fits in one piece
_BATCHES = 8  # of tiles, so that few copies of particles exist at a time
_BOX = 2**POSITION_BITS
_UNIT = 2.0**36  # sums are integers, so that the particles' order is immaterial
_FLATTEST = 0.02  # the least det / (trace / 3)³ of the neighbours' moments that fixes a gradient


class Deformation(NamedTuple):
    """−∂ψ/∂q at the box's time. A particle whose neighbours do not span a volume has NaN."""

    strains: np.ndarray  # (n, 3): λ₁ ≥ λ₂ ≥ λ₃. They grow as D(a); streams cross at λ₁ = 1
    curl: np.ndarray  # (n,): the antisymmetric part's norm over the rest's; 0 in a growing mode


def deformation(comm: Comm, particles: Particles, box: Box) -> Deformation:
    """Collective."""
    found = np.full((particles.size, 4), np.nan, np.float32)
    mass = np.ones(1) if particles.equal_masses else particles.mass[:, 0]
    limit = _TIER * comm.min(float(mass.min(initial=np.inf)))
    heaviest = comm.max(float(mass.max(initial=0)))
    spacing = (_mean_below(comm, mass, limit) / box.particle_count) ** (1 / 3)
    # A zoom is fitted tier by tier. The particles of a shell too thin to fit join the next tier.
    while True:
        waiting = np.isnan(found[:, 0]) & (mass < limit)
        _fit_tier(comm, particles, box, waiting, min(REACH * spacing, 0.24), found)
        if limit > heaviest:
            return Deformation(found[:, :3], found[:, 3])
        limit, spacing = 8 * limit, 2 * spacing


def _mean_below(comm: Comm, mass: np.ndarray, limit: float) -> float:
    step = limit / 2**24
    steps = np.rint(mass[mass < limit] / np.float32(step))
    return float(step * comm.sum(int(steps.sum(dtype=np.float64))) / comm.sum(len(steps)))


def _fit_tier(
    comm: Comm, particles: Particles, box: Box, among: np.ndarray, reach: float, out: np.ndarray
) -> None:
    """Deals out the tiles of the box, each with a margin of `reach` boxes, and fits them."""
    cosmology, a = box.cosmology, box.a
    lag = 1 / (a * a * cosmology.hubble(a) * cosmology.growth_rate(a))  # ψ over momentum
    side = max(2, round(1 / (_TILE * reach)))
    position, momentum = particles.position, particles.momentum
    for batch in range(_BATCHES):
        row, tile = _copies(position, momentum, among, lag, reach, side, batch)
        source = np.full(len(row), comm.rank, np.int32)
        tile, source, row, x, p = comm.route(
            tile // _BATCHES % comm.size, tile, source, row, position[row], momentum[row]
        )
        found, order = np.empty((len(row), 4), np.float32), np.argsort(tile)
        for rows in np.split(order, np.flatnonzero(np.diff(tile[order], prepend=-1)))[1:]:
            found[rows] = _fit_tile(x[rows], p[rows], lag, reach, side, tile[rows[0]])
        fitted = ~np.isnan(found[:, 0])
        row, found = comm.route(source[fitted], row[fitted], found[fitted])
        out[row] = found


@inline
def _start(position: int, momentum: float, lag: float) -> int:
    """A coordinate of q, in fixed point."""
    return (np.int64(position) - np.int64(lag * momentum * _BOX)) % _BOX


@inline
def _tiles_near(q: int, margin: int, side: int) -> range:
    """Along one axis, and not yet wrapped."""
    return range((q - margin) * side >> POSITION_BITS, ((q + margin) * side >> POSITION_BITS) + 1)


@kernel
def _copies(
    position: np.ndarray,
    momentum: np.ndarray,
    among: np.ndarray,
    lag: float,
    reach: float,
    side: int,
    batch: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a row, and a tile of this batch that it starts in or within reach of."""
    rows, tiles, margin = [], [], int(reach * _BOX) + 1
    for row in range(len(position)):
        if not among[row]:
            continue
        x, p = position[row], momentum[row]
        for i in _tiles_near(_start(x[0], p[0], lag), margin, side):
            for j in _tiles_near(_start(x[1], p[1], lag), margin, side):
                for k in _tiles_near(_start(x[2], p[2], lag), margin, side):
                    tile = (i % side * side + j % side) * side + k % side
                    if tile % _BATCHES == batch:
                        rows.append(row)
                        tiles.append(tile)
    return np.array(rows), np.array(tiles)


@kernel
def _fit_tile(
    position: np.ndarray, momentum: np.ndarray, lag: float, reach: float, side: int, tile: int
) -> np.ndarray:
    """The strains and curl of the particles that start in a tile; NaN for those of its margin."""
    n, width = len(position), int(1 / (side * reach)) + 5
    place = (tile // side**2, tile // side % side, tile % side)
    # Lengths are in reaches, so a particle's neighbours lie in the 27 unit cells about it.
    q, inside, cell = np.empty((n, 3)), np.ones(n, np.bool_), np.zeros(n, np.int64)
    for i in range(n):
        for axis in range(3):
            start = _start(position[i, axis], momentum[i, axis], lag)
            inside[i] &= start * side >> POSITION_BITS == place[axis]
            from_middle = (start / _BOX - (place[axis] + 0.5) / side + 0.5) % 1 - 0.5
            q[i, axis] = from_middle / reach + width / 2
            cell[i] = cell[i] * width + int(q[i, axis])
    first, order = _sort_by_cell(cell, width**3)
    psi, sorted_q = np.empty((n, 3)), np.empty((n, 3))
    for i in range(n):
        for axis in range(3):
            sorted_q[i, axis] = q[order[i], axis]
            psi[i, axis] = momentum[order[i], axis] * (lag / reach)

    found, sums = np.full((n, 4), np.nan, np.float32), np.empty((2, 3, 3), np.int64)
    for i in range(n):
        if not inside[order[i]]:
            continue
        sums[:] = 0
        for column in range(9):
            middle = cell[order[i]] + (column // 3 - 1) * width**2 + (column % 3 - 1) * width
            for j in range(first[middle - 1], first[middle + 2]):
                _add_neighbour(sums, sorted_q, psi, i, j)
        _solve(sums, found[order[i]])
    return found


@kernel
def _sort_by_cell(cell: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Cell c holds the rows `order[first[c] : first[c + 1]]`."""
    first, order = np.zeros(cells + 1, np.int64), np.empty(len(cell), np.int64)
    for c in cell:
        first[c] += 1
    for c in range(cells):
        first[c + 1] += first[c]
    for row in range(len(cell)):
        first[cell[row]] -= 1
        order[first[cell[row]]] = row
    return first, order


@inline
def _add_neighbour(sums: np.ndarray, q: np.ndarray, psi: np.ndarray, i: int, j: int) -> None:
    """To Σ w Δq Δqᵀ and Σ w Δψ Δqᵀ, with w = 1 − |Δq|²."""
    apart = q[j, 0] - q[i, 0], q[j, 1] - q[i, 1], q[j, 2] - q[i, 2]
    weight = (1 - apart[0] ** 2 - apart[1] ** 2 - apart[2] ** 2) * _UNIT
    if weight > 0:
        for a in range(3):
            for b in range(3):
                sums[0, a, b] += np.int64(weight * apart[a] * apart[b])
                sums[1, a, b] += np.int64(weight * (psi[j, a] - psi[i, a]) * apart[b])


@inline
def _cofactor(m: np.ndarray, a: int, b: int) -> float:
    a1, a2, b1, b2 = (a + 1) % 3, (a + 2) % 3, (b + 1) % 3, (b + 2) % 3
    return float(m[a1, b1]) * m[a2, b2] - float(m[a1, b2]) * m[a2, b1]


@inline
def _gradient(sums: np.ndarray, a: int, scale: float) -> tuple[float, float, float]:
    x = y = z = 0.0
    for c in range(3):
        x += sums[1, a, c] * _cofactor(sums[0], 0, c)
        y += sums[1, a, c] * _cofactor(sums[0], 1, c)
        z += sums[1, a, c] * _cofactor(sums[0], 2, c)
    return scale * x, scale * y, scale * z


@inline
def _solve(sums: np.ndarray, out: np.ndarray) -> None:
    """∂ψ/∂q = (Σ w Δψ Δqᵀ) (Σ w Δq Δqᵀ)⁻¹. Its symmetric part is the strain."""
    moments, determinant = sums[0], 0.0
    for b in range(3):
        determinant += moments[0, b] * _cofactor(moments, 0, b)
    if determinant <= _FLATTEST * ((moments[0, 0] + moments[1, 1] + moments[2, 2]) / 3) ** 3:
        return
    xx, xy, xz = _gradient(sums, 0, -1 / determinant)
    yx, yy, yz = _gradient(sums, 1, -1 / determinant)
    zx, zy, zz = _gradient(sums, 2, -1 / determinant)
    first, second, third = eigenvalues(xx, (xy + yx) / 2, (xz + zx) / 2, yy, (yz + zy) / 2, zz)
    spin = ((xy - yx) ** 2 + (xz - zx) ** 2 + (yz - zy) ** 2) / 2
    out[0], out[1], out[2] = first, second, third
    out[3] = sqrt(spin / (first**2 + second**2 + third**2))
