"""Poisson's equation with the 7-point Laplacian, on the pencils of a periodic cube."""

from collections.abc import Callable

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.parallel.fft import FFT, PencilFFT, mode_numbers


class PeriodicSolver:
    """The cube's side is a power of two."""

    def __init__(self, fft: FFT) -> None:
        self._fft, n = fft, fft.real.n
        # Minus the Laplacian's eigenvalue is the sum of these over the axes.
        self._x, y, z = ((2 * n * np.sin(np.pi * k / n)) ** 2 for k in mode_numbers(fft))
        self._across = (y + z)[0]
        # r + 1/r = 2 + s, for the real and the imaginary part of each line. It is 0 for the mean.
        s = self._across.repeat(2, axis=1) / n**2
        self._round_trip = self._decay = (s > 0) / (1 + s / 2 + np.sqrt(s + s * s / 4))
        for _ in range(n.bit_length() - 1):  # rⁿ; numpy's power may round by an item's place
            self._round_trip = self._round_trip * self._round_trip

    def solve(self, overdensity: Callable[[], np.ndarray]) -> np.ndarray:
        """φ, with a mean of 0. It makes its own input, so as to free it early. Collective."""
        fft = self._fft
        if not isinstance(fft, PencilFFT):
            return fft.backward(_over(fft.forward(overdensity()), self._x + self._across))
        # A recurrence along x costs less than the two transforms that it replaces.
        lines = np.ascontiguousarray(fft.forward(overdensity(), along_x=False))
        is_mean = self._across == 0
        mean = np.fft.fft(lines[:, is_mean].astype(complex), axis=0)
        _solve_lines(lines.view(np.float32), self._decay, self._round_trip)
        lines[:, is_mean] = np.fft.ifft(_over(mean, self._x[:, 0]), axis=0)
        return fft.backward(lines, along_x=False)


def _over(modes: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    modes *= -1 / np.where(eigenvalues, eigenvalues, np.inf)
    return modes


@kernel
def _solve_lines(lines: np.ndarray, decay: np.ndarray, round_trip: np.ndarray) -> None:
    """Along x, the operator is −n²/r (1 − r S)(1 − r/S), where S shifts by a cell. Each factor is
    undone by u(i) = f(i) + r u(i ∓ 1), from the value that a first lap round the box gives."""
    n, count, width = lines.shape
    u = np.empty(width)
    for j in range(count):
        r = decay[j]
        for first, step, scale in ((0, 1, 1.0), (n - 1, -1, -1 / n**2)):
            for k in range(width):
                u[k] = 0
            for i in range(n):
                f = lines[first + i * step, j]
                for k in range(width):
                    u[k] = f[k] + r[k] * u[k]
            for k in range(width):
                u[k] /= 1 - round_trip[j, k]
            for i in range(n):
                f = lines[first + i * step, j]
                for k in range(width):
                    u[k] = f[k] + r[k] * u[k]
                    f[k] = u[k] * (scale * r[k] if step < 0 else scale)
