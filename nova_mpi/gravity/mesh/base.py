"""The base level's potential: between its octs and the FFT's pencils."""

from functools import partial

import numpy as np

from nova_mpi.compiled.access import load_integers, store
from nova_mpi.compiled.jit import kernel
from nova_mpi.compiled.native import items
from nova_mpi.compiled.simd import add_product
from nova_mpi.gravity.mesh.periodic import PeriodicSolver
from nova_mpi.mesh.level import Level, new_field
from nova_mpi.mesh.octs import decode
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import FFT, block_shape


class BaseSolver:
    """Carries octs to the FFT's pencils and back. It serves until the cuts move."""

    def __init__(self, comm: Comm, fft: FFT, level: Level) -> None:
        self.comm, self.fft, self.level = comm, fft, level
        x, y = _corners(level.codes[level.own])
        destination = fft.real.owner(x, y)
        self._rows = level.own[np.argsort(destination, kind="stable")]
        self._sent = np.bincount(destination, minlength=comm.size)
        self._received = comm.swap_counts(self._sent)
        self._codes = comm.exchange(level.codes[self._rows], self._sent, self._received)
        self._origin = (fft.real.block[0].start, fft.real.block[1].start)
        self._periodic = PeriodicSolver(fft)

    def solve(self, mass: np.ndarray, density_of_unit: float) -> np.ndarray:
        """φ on the own octs, where a cell's density is `mass` × `density_of_unit`."""
        pencil = self._periodic.solve(partial(self._to_pencil, mass, density_of_unit))
        pencil = np.ascontiguousarray(pencil, np.float32)
        octs = np.empty((len(self._codes), 8), np.float32)
        _copy_octs(_as_pairs(pencil), _as_pairs(octs), self._codes, self._origin, False)
        del pencil
        potential = new_field(self.level.size)
        _as_rows(potential)[self._rows] = _as_rows(
            self.comm.exchange(octs, self._received, self._sent)
        )
        return potential

    def _to_pencil(self, mass: np.ndarray, density_of_unit: float) -> np.ndarray:
        octs = _overdensity(mass, self._rows, density_of_unit)
        octs = self.comm.exchange(octs, self._sent, self._received)
        pencil = np.empty(block_shape(self.fft.real.block), np.float32)
        _copy_octs(_as_pairs(pencil), _as_pairs(octs), self._codes, self._origin, True)
        return pencil


def _as_rows(field: np.ndarray) -> np.ndarray:
    """One opaque item for each oct, which numpy moves far faster than rows."""
    return field.reshape(-1).view("V32")


def _as_pairs(field: np.ndarray) -> np.ndarray:
    """One item for two cells along z."""
    return field.view(np.uint64)


@kernel
def _corners(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.empty(len(codes), np.int64), np.empty(len(codes), np.int64)
    for i in range(len(codes)):
        x[i], y[i], _ = decode(2 * codes[i])
    return x, y


@kernel
def _overdensity(mass: np.ndarray, rows: np.ndarray, density_of_unit: float) -> np.ndarray:
    delta, mean = np.empty((len(rows), 8), np.float32), np.int64(1 / density_of_unit)
    for i in range(len(rows)):
        excess = load_integers(mass, rows[i], mean)
        store(delta, i, add_product(mean * density_of_unit - 1, excess, density_of_unit))
    return delta


@kernel
def _copy_octs(
    pencil: np.ndarray,
    octs: np.ndarray,
    codes: np.ndarray,
    origin: tuple[int, int],
    to_pencil: bool,
) -> None:
    _, lines, length = pencil.shape
    for i in range(len(codes)):
        x, y, z = decode(codes[i])
        first = ((2 * x - origin[0]) * lines + 2 * y - origin[1]) * length + z
        for line in range(4):
            index = first + ((line >> 1) * lines + (line & 1)) * length
            if to_pencil:
                items(pencil)[index] = items(octs)[4 * i + line]
            else:
                items(octs)[4 * i + line] = items(pencil)[index]
