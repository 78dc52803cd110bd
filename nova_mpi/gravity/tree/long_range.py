"""The long-range force: a smooth particle mesh.

Masses are spread with quintic B-splines, and the force is the exact gradient of the interpolated
potential. So wide a stencil lets the tree stop at four cells, and the mesh be no finer than the
particles.
"""

from math import pi

import numpy as np

from nova_mpi.compiled.access import add_rounded_at, load, load_at
from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.simd import above, lane, magnitude, maximum, splat, total, where
from nova_mpi.core.particles import POSITION_BITS, Particles
from nova_mpi.gravity.tree.pair import CLOUD_MEAN_SQUARE, cloud_transform
from nova_mpi.gravity.tree.settings import REACH_IN_CELLS
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import FFT, block_shape, mode_numbers

_WIDTH, _BEHIND = 6, 2  # the nodes that a particle touches along an axis; those before its cell
_NODES = np.arange(8, dtype=np.float32) - _BEHIND
_HEAVIEST = 2.0**32  # in the integers that make the deposit's order immaterial


class LongRange:
    """Each rank works on the particles in its pencil of the FFT. Every method is collective."""

    def __init__(self, comm: Comm, fft: FFT, particles: Particles) -> None:
        self._comm, self._fft, n = comm, fft, fft.real.n
        self._count = comm.sum(particles.size)
        heaviest = 1.0 if particles.equal_masses else comm.max(particles.mass.max(initial=0))
        self._unit = _HEAVIEST / heaviest

        # The stencils touch a padded pencil. Each of its columns along z belongs to some rank.
        along_x, along_y, _ = fft.real.block
        x, y = (np.arange(a.start, a.stop + _WIDTH - 1) - _BEHIND for a in (along_x, along_y))
        self._frame = (along_x.start, along_y.start, len(y), n.bit_length() - 1)
        x, y = (axis.ravel() % n for axis in np.meshgrid(x, y, indexing="ij"))
        self._columns = _Trip(comm, fft.real.owner(x, y))
        x, y = self._columns.out(x) - along_x.start, self._columns.out(y) - along_y.start
        self._places, self._padded = x * (along_y.stop - along_y.start) + y, len(self._columns)

        k = 2 * pi * np.sqrt(np.arange(1, 3 * (n // 2) ** 2 + 1))
        self._green = np.r_[0.0, -cloud_transform(k * REACH_IN_CELLS / n) / k**2]  # by k²

    def solve(self, particles: Particles) -> tuple[np.ndarray, float]:
        """−∇φ at each particle, and this rank's part of ½ ∫ δ φ dV."""
        real, level = self._fft.real, self._frame[-1]
        trip = _Trip(
            self._comm, real.owner(*(particles.position[:, :2].T >> POSITION_BITS - level))
        )
        position, mass = trip.out(particles.position), trip.out(particles.mass)
        potential = self._potential(self._density(position, mass))
        force, energy = _interpolate(position, mass, self._frame, potential)
        del potential, position
        # The short range lacks the mean density, which it should take away from δ.
        mean = CLOUD_MEAN_SQUARE / 6 * (REACH_IN_CELLS / real.n) ** 2
        return trip.back(force), (energy / self._count + mean * self._comm.is_root) / 2

    def _density(self, position: np.ndarray, mass: np.ndarray) -> np.ndarray:
        real = self._fft.real
        padded = np.zeros((self._padded, real.n + 8), np.int64)
        _deposit(position, mass, self._unit, self._frame, padded)
        shape = block_shape(real.block)
        pencil = np.zeros((shape[0] * shape[1], real.n), np.int64)
        _fold(self._columns.out(padded), self._places, pencil)
        del padded
        density = pencil.astype(np.float32).reshape(shape)
        density *= real.n**3 / (self._unit * self._count)
        density -= 1
        return density

    def _potential(self, density: np.ndarray) -> np.ndarray:
        """On the padded pencil."""
        fft, n = self._fft, self._fft.real.n
        modes = np.ascontiguousarray(fft.forward(density), np.complex64)
        numbers = tuple(k.ravel() for k in mode_numbers(fft))
        sharpening = tuple(_sharpening(k / n) for k in numbers)
        _apply_green(modes.view(np.float32), self._green, numbers, sharpening)
        pencil = np.asarray(fft.backward(modes), np.float32).reshape(-1, n)
        columns = self._columns.back(pencil[self._places])
        return columns.take(np.arange(n + 8) - _BEHIND, axis=1, mode="wrap")


class _Trip:
    """Takes row i of an array to rank `destination[i]`, and brings an answer back to its place."""

    def __init__(self, comm: Comm, destination: np.ndarray) -> None:
        self._comm, self._sent = comm, np.bincount(destination, minlength=comm.size)
        self._received = comm.swap_counts(self._sent)
        self._order = None
        if comm.size > 1:
            narrow = destination.astype(np.min_scalar_type(comm.size))  # for a radix sort
            self._order = np.argsort(narrow, kind="stable")

    def __len__(self) -> int:
        return int(self._sent.sum())

    def out(self, rows: np.ndarray) -> np.ndarray:
        if self._order is None:
            return rows
        return self._comm.exchange(rows.take(self._order, 0), self._sent, self._received)

    def back(self, rows: np.ndarray) -> np.ndarray:
        if self._order is None:
            return rows
        places = np.empty_like(self._order)
        places[self._order] = np.arange(len(places))
        return self._comm.exchange(rows, self._received, self._sent).take(places, 0)


def _sharpening(frequency: np.ndarray) -> np.ndarray:
    """Undoes the deposit and the interpolation along an axis, but not where aliases prevail."""
    aliases = sum(np.sinc(frequency + m) ** (2 * _WIDTH) for m in range(-3, 4))
    return np.sinc(frequency) ** (2 * _WIDTH) / aliases**2


@inline
def _stencil(coordinate: int, level: int) -> tuple[int, Vector, Vector]:
    """A particle's cell along an axis, its nodes' weights, and their slopes against its place."""
    shift = POSITION_BITS - level
    cell = coordinate >> shift
    offset = load(_NODES, 0) - (coordinate - (cell << shift)) / (1 << shift)
    weight = slope = splat(0.0)
    for width, factor in ((3.0, 1 / 120), (2.0, -6 / 120), (1.0, 15 / 120)):
        t = maximum(width - magnitude(offset), splat(0.0))
        term = factor * (t * t) * (t * t)
        weight, slope = weight + term * t, slope + 5.0 * term
    return cell, weight, where(above(offset, 0.0), slope, 0.0 - slope)


@kernel
def _deposit(
    position: np.ndarray, mass: np.ndarray, unit: float, frame: tuple, padded: np.ndarray
) -> None:
    x0, y0, stride, level = frame
    for i in range(len(position)):
        x, wx, _ = _stencil(position[i, 0], level)
        y, wy, _ = _stencil(position[i, 1], level)
        z, wz, _ = _stencil(position[i, 2], level)
        wz = wz * (unit * mass[i, 0] if mass.shape[1] else unit)
        for a in range(_WIDTH):
            row, wxz = (x - x0 + a) * stride + y - y0, wz * lane(wx, a)
            for b in range(_WIDTH):
                add_rounded_at(padded, row + b, z, wxz * lane(wy, b))


@kernel
def _fold(columns: np.ndarray, places: np.ndarray, pencil: np.ndarray) -> None:
    wrap = pencil.shape[1] - 1
    for i in range(len(places)):
        for z in range(columns.shape[1]):
            pencil[places[i], z - _BEHIND & wrap] += columns[i, z]


@kernel
def _apply_green(parts: np.ndarray, green: np.ndarray, numbers: tuple, sharpening: tuple) -> None:
    (x, y, z), (sx, sy, sz) = numbers, sharpening
    for i in range(len(x)):
        for j in range(len(y)):
            for k in range(len(z)):
                factor = green[x[i] ** 2 + y[j] ** 2 + z[k] ** 2] * sx[i] * sy[j] * sz[k]
                parts[i, j, 2 * k] *= factor
                parts[i, j, 2 * k + 1] *= factor


@kernel
def _interpolate(
    position: np.ndarray, mass: np.ndarray, frame: tuple, potential: np.ndarray
) -> tuple[np.ndarray, float]:
    """−∇φ and Σ m φ."""
    x0, y0, stride, level = frame
    force, energy = np.empty((len(position), 3), np.float32), 0.0
    for i in range(len(position)):
        x, wx, sx = _stencil(position[i, 0], level)
        y, wy, sy = _stencil(position[i, 1], level)
        z, wz, sz = _stencil(position[i, 2], level)
        value = by_x = by_y = splat(0.0)
        for a in range(_WIDTH):
            row = (x - x0 + a) * stride + y - y0
            line = line_by_y = splat(0.0)
            for b in range(_WIDTH):
                phi = load_at(potential, row + b, z)
                line, line_by_y = line + phi * lane(wy, b), line_by_y + phi * lane(sy, b)
            value, by_x = value + line * lane(wx, a), by_x + line * lane(sx, a)
            by_y = by_y + line_by_y * lane(wx, a)
        for axis, slope in enumerate((total(by_x * wz), total(by_y * wz), total(value * sz))):
            force[i, axis] = -slope * (1 << level)
        energy += total(value * wz) * (mass[i, 0] if mass.shape[1] else 1.0)
    return force, energy
