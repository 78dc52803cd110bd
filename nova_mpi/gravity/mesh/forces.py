"""The force −∇φ: on a level's cells, and at a particle."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.native import clear, tables
from nova_mpi.compiled.simd import (
    Vector,
    flip,
    lane,
    load,
    peek_xyz,
    splat,
    store_interleaved,
    total,
    where,
)
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import (
    CLOUD_OCTS,
    Neighbours,
    Point,
    beside,
    neighbour,
    quarter_of,
    upper,
    upper_share,
)
from nova_mpi.parallel.halo import (
    COPY,
    exchange,
)
from nova_mpi.parallel.messages import SEND


@kernel
def force_field(
    level: Level, potential: np.ndarray, split: np.ndarray, with_shell: bool
) -> tuple[np.ndarray, float]:
    """The force as (octs, 8, 3), and −½ ∫ |∇φ|² dV over the unsplit cells here. One message fills
    the ghosts of the force and of `split`.

    The shell's force is for particles that have left the level since they were assigned to it.
    """
    neighbours, cells, squares = level.neighbours, 2.0**level.number, 0.0
    force = np.empty((len(split) + 1, 8, 3), np.float32)  # `force_at` peeks past the end
    clear(force)
    for row in level.own if with_shell else level.own_live:
        x = _descent(potential, neighbours, row, 0) * (cells / 12)
        y = _descent(potential, neighbours, row, 1) * (cells / 12)
        z = _descent(potential, neighbours, row, 2) * (cells / 12)
        store_interleaved(force, row, x, y, z)
        squares += total(where(level.live[row] & ~split[row], x * x + y * y + z * z, 0.0))
    exchange(level.halo, tables((force, split)), SEND, COPY)
    return force, -0.5 * squares / cells**3


@inline
def force_at(point: Point, row: int, neighbours: Neighbours, force: np.ndarray) -> Vector:
    """Cloud-in-cell interpolation to a point in the oct `row`."""
    weights = splat(1.0)
    for axis in range(3):
        share = splat(upper_share(point[axis])) * 2.0**-31
        weights = weights * where(upper(axis), share, 1.0 - share)
    quarter, result = quarter_of(point), splat(0.0)
    for cell in range(8):
        index = 8 * neighbour(neighbours, row, CLOUD_OCTS[quarter, cell]) + cell
        result = result + peek_xyz(force, index) * lane(weights, cell)
    return where(0b111, result, 0.0)


@inline
def _descent(potential: np.ndarray, neighbours: Neighbours, row: int, axis: int) -> Vector:
    """−12 h φ′ along an axis, to fourth order: (φ₊₂ − φ₋₂) − 8 (φ₊₁ − φ₋₁)."""
    own = load(potential, row)
    below, beyond = beside(neighbours, row, axis)
    # Past the shell, the oct's own slope continues.
    slope = (own - flip(own, axis)) * where(upper(axis), 2.0, -2.0)
    rise_in = own - load(potential, below) if below else slope
    rise_out = load(potential, beyond) - own if beyond else slope
    return rise_in + rise_out - flip(where(upper(axis), rise_in, rise_out), axis) * 8.0
