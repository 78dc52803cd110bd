"""The matter power spectrum: triangular-shaped clouds, interlaced, and corrected for the window."""

from itertools import product
from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.core.particles import Box, Particles, from_fixed_point
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import PencilFFT, block_shape, mode_numbers
from nova_mpi.statistics.memory import require_room

_CELL_BYTES, _PARTICLE_BYTES = 30, 130  # at the peak; particles count only if they change ranks
_UNIT_MASS = 2.0**28  # integer deposits have the same sum in any order


class Spectrum(NamedTuple):
    """Shells from i to i + 1 fundamental modes, up to the mesh's Nyquist wavenumber."""

    k: np.ndarray  # the mean of each shell's modes, in h/Mpc
    power: np.ndarray  # (Mpc/h)³, with the shot noise left in
    modes: np.ndarray  # counting k and −k as two
    mesh: int


def default_mesh(box: Box) -> int:
    return max(8, 2 * round(box.particle_count ** (1 / 3)))


def power_spectrum(comm: Comm, particles: Particles, box: Box, mesh: int | None = None) -> Spectrum:
    """On a mesh with `mesh` cells a side; by default two for each particle. Collective."""
    n = mesh or default_mesh(box)
    needed = _CELL_BYTES * n**3 + _PARTICLE_BYTES * box.particle_count * (comm.size > 1)
    require_room(comm, f"a power spectrum on a {n}³ mesh", needed, otherwise="a smaller --mesh")
    fft = PencilFFT(comm, n)
    kx, ky, kz = mode_numbers(fft)
    # A second mesh, half a cell off, sees the nearest aliases with the opposite sign.
    delta = fft.forward(_density(comm, fft, particles, box, 0.5))
    for k in (kx, ky, kz):
        delta *= np.exp(1j * np.pi * k / n)
    delta += fft.forward(_density(comm, fft, particles, box, 0.0))
    power = (delta.real**2 + delta.imag**2) / 4
    del delta
    for k in (kx, ky, kz):
        power /= np.sinc(k / n) ** 6

    length = np.sqrt(kx**2 + ky**2 + kz**2)
    shell = length.astype(np.int32)
    twins = np.broadcast_to(np.where((kz == 0) | (2 * kz == n), 1.0, 2.0), shell.shape)
    modes = comm.sum(np.bincount(shell.ravel(), twins.ravel(), n).astype(np.int64))
    kept = slice(1, n // 2)
    k_mean, mean_power = (
        _shell_sums(comm, shell.ravel(), (twins * values).ravel(), n)[kept] / modes[kept]
        for values in (length, power)
    )
    return Spectrum(2 * np.pi / box.size * k_mean, box.size**3 * mean_power, modes[kept], n)


def _shell_sums(comm: Comm, shell: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """In fixed point, for the same bits on any number of ranks. A shell has under 4n² modes."""
    largest = np.full(n, 1e-200)
    np.maximum.at(largest, shell, values)
    quantum = comm.max(largest) * (n * n / 2.0**60)
    sums = np.zeros(n, np.int64)
    np.add.at(sums, shell, np.rint(values / quantum[shell]).astype(np.int64))
    return comm.sum(sums) * quantum


def _density(
    comm: Comm, fft: PencilFFT, particles: Particles, box: Box, shift: float
) -> np.ndarray:
    """This rank's pencil, as shares of all the mass, with the particles moved by `shift` cells."""
    n, position, mass = fft.real.n, particles.position, particles.mass
    if comm.size > 1:
        x, y = (from_fixed_point(position[:, :2]) * n + shift).astype(np.int32).T
        sides = product((-1, 0, 1), repeat=2)
        owners = [fft.real.owner((x + i) % n, (y + j) % n).astype(np.int32) for i, j in sides]
        ranks = np.sort(owners, axis=0)
        new = np.diff(ranks, axis=0, prepend=np.int32(-1)) > 0
        rows = new.nonzero()[1]
        position, mass = comm.route(ranks[new], position[rows], mass[rows])
    field = np.zeros(block_shape(fft.real.block), np.int64)
    _deposit(field, fft.real.block[0].start, fft.real.block[1].start, position, mass, shift)
    return field / (_UNIT_MASS * box.particle_count)


@kernel
def _deposit(
    field: np.ndarray, x0: int, y0: int, position: np.ndarray, mass: np.ndarray, shift: float
) -> None:
    n = field.shape[2]
    cell, weight = np.empty((3, 3), np.int64), np.empty((3, 3))
    for p in range(len(position)):
        for axis in range(3):
            u = position[p, axis] * 2.0**-32 * n + shift
            part = u - int(u)
            weight[axis, 0], weight[axis, 2] = (1 - part) ** 2 / 2, part**2 / 2
            weight[axis, 1] = 0.5 + part * (1 - part)
            for i in range(3):
                cell[axis, i] = (int(u) + i - 1) % n
        m = _UNIT_MASS * (mass[p, 0] if mass.shape[1] else 1.0)
        for i in range(3):
            for j in range(3):
                x, y, share = cell[0, i] - x0, cell[1, j] - y0, m * weight[0, i] * weight[1, j]
                if 0 <= x < field.shape[0] and 0 <= y < field.shape[1]:
                    for k in range(3):
                        field[x, y, cell[2, k]] += int(share * weight[2, k] + 0.5)
