"""Sums of plane waves, on a patch of any lattice. Lengths are in boxes.

The sum is exact, and is taken one axis at a time by the chirp z-transform. So a band need exist
only as one plane of modes at a time, and nothing has the size of the whole fine lattice.
"""

from collections.abc import Callable, Mapping
from math import pi
from typing import NamedTuple

import numpy as np

from nova_mpi.initial_conditions.gaussian import Realisation
from nova_mpi.initial_conditions.lattice import slabs
from nova_mpi.initial_conditions.lpt import Axes
from nova_mpi.initial_conditions.zoom.region import Patch
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import Block, PencilFFT, RealLayout, redistribute


class Band(NamedTuple):
    """∇²φ = Σ c exp(2πi m·(q − origin) / period), over the m with no component beyond ±`reach`."""

    reach: int
    period: float
    origin: tuple[float, ...]
    plane: Callable[[int], np.ndarray]  # c by m_x and m_y, at one of this rank's m_z ≥ 0


def highest_mode(side: int) -> int:
    """That a lattice holds with its phase."""
    return (side - 1) // 2


def random_band(field: Realisation, coarser_side: int, side: int, stride: int) -> Band:
    """The modes that a lattice has and a coarser one lacks.

    Only each `stride`-th along an axis is taken, with the power of those left out. The band then
    repeats `stride` times across the box.
    """
    reach = highest_mode(side) // stride
    x, y = np.ix_(*2 * [stride * np.arange(-reach, reach + 1)])

    def plane(number: int) -> np.ndarray:
        z = np.array(stride * number)
        amplitude, phase = field.modes(x, y, z)
        is_new = np.maximum(np.maximum(abs(x), abs(y)), z) > highest_mode(coarser_side)
        return stride**1.5 * is_new * amplitude * np.exp(1j * phase)

    return Band(reach, 1 / stride, (0.0, 0.0, 0.0), plane)


def stored_band(fft: PencilFFT, modes: np.ndarray, patch: Patch) -> Band:
    """From this rank's part of the FFT of ∇²φ on a patch. Collective."""
    comm, width, reach = fft.comm, patch.width, highest_mode(patch.width)
    blocks = _planes(comm, width, reach)
    mine = redistribute(comm, modes, comm.allgather(fft.mode_block), blocks)
    first, rows = blocks[comm.rank][2].start, np.ix_(*2 * [np.arange(-reach, reach + 1)])
    origin = tuple(patch.sites(axis)[0] for axis in range(3))
    return Band(reach, width / patch.side, origin, lambda z: mine[..., z - first][rows] / width**3)


def add_derivatives(comm: Comm, band: Band, patch: Patch, sums: Mapping[Axes, np.ndarray]) -> None:
    """Adds φ's derivatives along some axes to this rank's pencils of the patch. Collective."""
    along_x, along_y, along_z = (_Axis(band, patch, axis) for axis in range(3))
    blocks = _planes(comm, patch.width, band.reach)
    numbers = range(band.reach + 1)[blocks[comm.rank][2]]
    orders = sorted({(axes.count(0), axes.count(1)) for axes in sums})
    shape = patch.width, patch.width, len(numbers)
    halfway = {order: np.empty(shape, np.complex64) for order in orders}
    across = along_x.k[:, None] ** 2 + along_y.k**2
    for place, z in enumerate(numbers):
        k_squared = across + along_z.k[z] ** 2
        # Each mode with m_z > 0 stands for its opposite too.
        potential = band.plane(z) * ((-2 if z else -1) / np.where(k_squared, k_squared, np.inf))
        lines = {in_y: along_y.sum(potential, in_y).T for in_y in {order[1] for order in orders}}
        for in_x, in_y in orders:
            halfway[in_x, in_y][..., place] = along_x.sum(lines[in_y], in_x).T

    pencils = [(x, y, slice(0, band.reach + 1)) for x, y, _ in RealLayout(comm, patch.width).blocks]
    for order in orders:
        columns = redistribute(comm, halfway.pop(order), blocks, pencils)
        for axes, total in sums.items():
            if (axes.count(0), axes.count(1)) == order and total.size:
                for slab in slabs(columns.shape):
                    total[slab] += along_z.sum(columns[slab], axes.count(2)).real


def _planes(comm: Comm, width: int, reach: int) -> list[Block]:
    """Every rank's share of the planes of constant m_z."""
    edges = [rank * (reach + 1) // comm.size for rank in range(comm.size + 1)]
    whole = slice(0, width)
    return [(whole, whole, slice(*edges[rank : rank + 2])) for rank in range(comm.size)]


class _Axis:
    """Takes a band's modes along one axis to a patch's sites."""

    def __init__(self, band: Band, patch: Patch, axis: int) -> None:
        from scipy.signal import ZoomFFT  # slow to import

        m = np.arange(-band.reach if axis < 2 else 0, band.reach + 1)
        self.k = 2 * pi / band.period * m
        turns = (patch.sites(axis) - band.origin[axis]) / band.period
        span = -turns[0], -turns[0] - patch.width / patch.side / band.period
        self._transform = ZoomFFT(len(m), span, patch.width, fs=1)
        self._shift = np.exp(2j * pi * m[0] * turns)

    def sum(self, modes: np.ndarray, order: int) -> np.ndarray:
        """The derivative of that order, along the array's last axis."""
        return self._transform(modes * (1j * self.k) ** order) * self._shift
