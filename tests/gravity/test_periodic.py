"""The base level's potential, put back into its stencil."""

from types import SimpleNamespace

import numpy as np
import pytest

from nova_mpi.gravity.mesh.periodic import PeriodicSolver
from nova_mpi.parallel.comm import serial
from nova_mpi.parallel.fft import PencilFFT


def numpy_fft(n):
    """Like PFFT, it can only transform all three axes."""
    layout = PencilFFT(serial(), n)
    return SimpleNamespace(
        real=layout.real,
        mode_block=layout.mode_block,
        forward=np.fft.rfftn,
        backward=lambda modes: np.fft.irfftn(modes, (n,) * 3, (0, 1, 2)),
    )


@pytest.mark.parametrize("n", [2, 4, 32])
@pytest.mark.parametrize("make", [numpy_fft, lambda n: PencilFFT(serial(), n)])
def test_the_laplacian_of_the_potential_is_the_source_less_its_mean(make, n):
    source = np.random.default_rng(n).normal(0.5, 1, (n, n, n)).astype(np.float32)
    potential = PeriodicSolver(make(n)).solve(source.copy).astype(float)
    around = sum(np.roll(potential, shift, axis) for shift in (-1, 1) for axis in range(3))
    np.testing.assert_allclose(n**2 * (around - 6 * potential), source - source.mean(), atol=2e-5)
    assert abs(potential.mean()) < 1e-6 * potential.std()
