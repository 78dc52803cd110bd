"""3LPT, against spherical collapse and against the equations of motion themselves."""

import numpy as np
import pytest
from engine import wrapped
from scipy.integrate import solve_ivp

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.particles import Box
from nova_mpi.initial_conditions.lpt import displaced_lattice
from nova_mpi.parallel.comm import serial
from nova_mpi.parallel.fft import PencilFFT

N = 16
SITES = np.moveaxis(np.indices((N,) * 3) + 0.5, 0, -1) / N
EINSTEIN_DE_SITTER = Cosmology(1, 0, 0.7)


def gradients(overdensity, cosmology, a, order):
    """∂x_i/∂q_j and ∂p_i/∂q_j, on the last two axes."""
    fft, box = PencilFFT(serial(), N), Box(cosmology, 1.0, a, N**3, 1.0)
    particles = displaced_lattice(fft, fft.forward(overdensity.astype("f4")), box, order)
    shift = wrapped(particles.position.reshape(SITES.shape) / 2**32 - SITES)
    k = np.stack(np.meshgrid(*3 * [2j * np.pi * np.fft.fftfreq(N, 1 / N)], indexing="ij"), -1)
    vectors = np.array([shift, particles.momentum.reshape(SITES.shape)])
    modes = np.fft.fftn(vectors, axes=(1, 2, 3))[..., None] * k[..., None, :]
    strain, shear = np.fft.ifftn(modes, axes=(1, 2, 3)).real
    return np.eye(3) + strain, shear


def peak(height):
    """Three equal waves. At their crest, on the first site, symmetry leaves no tide."""
    return height / 3 * np.cos(2 * np.pi * (SITES - SITES[0, 0, 0])).sum(axis=-1)


@pytest.mark.parametrize("height", [0.9, -0.6])
def test_a_peak_follows_the_series_of_the_cycloid(height):
    jacobian, shear = (x[0, 0, 0] for x in gradients(peak(height), EINSTEIN_DE_SITTER, 1.0, 3))
    terms = np.array([-height / 3, -(height**2) / 21, -23 * height**3 / 1701])
    np.testing.assert_allclose(jacobian, (1 + terms.sum()) * np.eye(3), atol=1e-4 * abs(terms[2]))
    np.testing.assert_allclose(shear, terms @ [1, 2, 3] * np.eye(3), atol=5e-4 * abs(terms[2]))


def test_each_order_follows_a_collapsing_sphere_more_closely_with_dark_energy():
    cosmology, a = Cosmology(0.3, 0.7, 0.7, w0=-0.8, wa=-0.4), 0.8

    def slopes(log_a, state):
        radius, momentum = state
        a, hubble = np.exp(log_a), cosmology.hubble(np.exp(log_a))
        return momentum / (a * a * hubble), -0.15 * (radius**-2 - radius) / (a * hubble)

    def error(height, order):
        early = 1e-4
        shift = -height / 3 * early / cosmology.growth(a)
        first = 1 + shift, shift * early**2 * cosmology.hubble(early)
        exact = solve_ivp(slopes, np.log([early, a]), first, rtol=1e-11, atol=1e-16).y[0, -1]
        return gradients(peak(height), cosmology, a, order)[0][0, 0, 0, 0, 0] - exact

    for order in (1, 2, 3):
        assert np.log2(error(0.4, order) / error(0.2, order)) == pytest.approx(order + 1, abs=0.2)


@pytest.mark.parametrize("order", [2, 3])
def test_oblique_waves_break_the_equations_of_motion_only_at_the_next_order(order):
    waves = 2 * np.pi * np.array([[1, 2, -1], [2, -1, 1], [0, 1, 1]])
    field = np.cos(SITES @ waves.T + [0.3, 1, 2]) @ [0.5, 0.4, 0.3]

    def residuals(a):
        (jacobian, shear), (_, before), (_, after) = (
            gradients(field * b, EINSTEIN_DE_SITTER, b, order) for b in (a, 0.98 * a, 1.02 * a)
        )
        # dp/dt = −3/2 ∇φ / a, where ∇²φ = 1/J − 1; and the flow has no vorticity.
        pull = -(after - before) / (0.04 * a) * a**0.5 / 1.5
        inverse = np.linalg.inv(jacobian)
        poisson = np.einsum("...ij,...ji", pull, inverse) - (1 / np.linalg.det(jacobian) - 1)
        flow = shear @ inverse / a**0.5
        return np.array([poisson.std(), (flow - flow.swapaxes(-1, -2)).std()])

    assert np.log2(residuals(0.3) / residuals(0.15)) == pytest.approx([order + 1] * 2, abs=0.25)
