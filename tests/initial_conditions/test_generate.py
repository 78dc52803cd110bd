"""Generated initial conditions, against formulae that share no code with the generator."""

import numpy as np
import pytest
from engine import wrapped
from hypothesis import given
from hypothesis import strategies as st
from particle_files import physical, separation, started
from scipy import integrate, stats
from starts import SIZE, A, assert_same_bits, density_modes, gaussian, power_at_z0

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import Box
from nova_mpi.initial_conditions.gaussian import white_noise
from nova_mpi.initial_conditions.lpt import displaced_lattice
from nova_mpi.initial_conditions.warm import spurious_halo_mass, warm_scales, warm_transfer
from nova_mpi.parallel.comm import serial
from nova_mpi.parallel.fft import PencilFFT
from nova_mpi.parameters import Parameters


def sites(particles, n):
    return (np.transpose(np.unravel_index(particles.ids.astype(int) - 1, (n,) * 3)) + 0.5) / n


def displacement(particles, n):
    """In boxes."""
    return wrapped(particles.position / 2**32 - sites(particles, n))


def growth(a, omega=0.3):
    """D₁, D₂ and their logarithmic rates in flat ΛCDM, from their differential equations."""

    def rates(log_a, y):
        matter = omega / (omega + (1 - omega) * np.exp(3 * log_a))
        drag, pull = 2 - 1.5 * matter, 1.5 * matter
        return [*y[2:], pull * y[0] - drag * y[2], pull * (y[1] - y[0] ** 2) - drag * y[3]]

    early = [1e-4, -3e-8 / 7, 1e-4, -6e-8 / 7]
    y = integrate.solve_ivp(rates, np.log([1e-4, a]), early, rtol=1e-9, atol=0).y[:, -1]
    return y[0], y[1], y[2] / y[0], y[3] / y[1]


@pytest.mark.parametrize(("order", "wdm_mass"), [(1, None), (2, None), (2, 0.015)])
def test_the_particles_have_the_input_spectrum_below_half_nyquist(table, order, wdm_mass):
    keys = {"lpt_order": order, "fixed_amplitudes": True}
    modes, m = density_modes(gaussian(table, 32, {"wdm_mass": wdm_mass}, **keys), reach=8)
    k = 2 * np.pi * m / SIZE
    expected = power_at_z0(k) * (growth(A)[0] / growth(1)[0]) ** 2
    if wdm_mass:
        alpha = 0.048 * (0.3 / 0.4) ** 0.15 * (0.7 / 0.65) ** 1.3 / wdm_mass**1.15
        expected *= (1 + (alpha * k) ** 2.4) ** (-10 / 1.2)
    shell = m.astype(int) - 1
    ratio = np.bincount(shell, abs(modes) ** 2 * SIZE**3 / expected) / np.bincount(shell)
    np.testing.assert_allclose(ratio, np.ones(7), rtol=0.01)


def test_sigma_8_sets_the_amplitude(table):
    k = np.geomspace(1e-4, 100, 20000)
    window = 3 * (np.sin(8 * k) - 8 * k * np.cos(8 * k)) / (8 * k) ** 3
    sigma = np.sqrt(integrate.simpson(k**2 * power_at_z0(k) * window**2, x=k) / 2) / np.pi
    plain, scaled = (
        started(serial(), gaussian(table, 8, keys, lpt_order=1))[0].momentum
        for keys in ({}, {"sigma_8": 0.75})
    )
    assert scaled.std() / plain.std() == pytest.approx(0.75 / sigma, rel=1e-4)


@pytest.mark.parametrize(
    ("factor", "doubt"), [(lambda k: k**3, "not k³ P"), (lambda k: 1 + 9 * k, "is it linear?")]
)
def test_tables_of_the_wrong_quantity_draw_a_warning(tmp_path, warnings_logged, factor, doubt):
    k = np.geomspace(1e-4, 100, 200)
    np.savetxt(tmp_path / "wrong.txt", np.c_[k, factor(k) * power_at_z0(k)])
    started(serial(), gaussian(tmp_path / "wrong.txt", 4, {"sigma_8": 0.8}))
    assert any(doubt in message for message in warnings_logged)


def test_a_transfer_table_multiplies_the_modes(table, tmp_path):
    k = np.geomspace(1e-3, 1, 200)
    np.savetxt(tmp_path / "t.txt", np.c_[k, np.cos(60 * k)])
    keys = {"a_start": 1e-3, "fixed_amplitudes": True}
    cold, m = density_modes(gaussian(table, 16, **keys), 4)
    other, _ = density_modes(gaussian(table, 16, transfer_function=tmp_path / "t.txt", **keys), 4)
    expected = np.abs(np.cos(60 * 2 * np.pi * m / SIZE))
    np.testing.assert_allclose(other / cold, expected, atol=0.005)


@pytest.mark.parametrize(
    ("keys", "half"),
    [
        # Hu, Barkana & Gruzinov give k = 4.5 m22^(4/9) / Mpc for half the power.
        ({"fuzzy_mass": 2e-27}, 4.5 * 2e-5 ** (4 / 9) / 0.7),
        ({"alpha_beta_gamma": [8.0, 2.5, -4.0]}, (0.5 ** (-1 / 8) - 1) ** 0.4 / 8),
    ],
)
def test_other_cutoffs_halve_the_power_where_their_papers_say(table, keys, half):
    start = {"a_start": 1e-3, "fixed_amplitudes": True}
    (cold, m), (cut, _) = (density_modes(gaussian(table, 16, c, **start), 5) for c in ({}, keys))
    order = np.argsort(-m)
    k = np.interp(0.5, abs(cut / cold)[order] ** 2, 2 * np.pi / SIZE * m[order])
    assert k == pytest.approx(half, rel=0.03)


def test_radiation_and_dark_energy_set_the_amplitude_and_the_velocities(table):
    keys = {"radiation": True, "w0": -0.8, "wa": -0.5}
    (plain, _), (other, box) = (
        started(serial(), gaussian(table, 8, c, lpt_order=1)) for c in ({}, keys)
    )
    cosmology, shift = box.cosmology, displacement(other, 8)
    assert cosmology.omega_curvature == pytest.approx(0, abs=1e-15) and not cosmology.is_plain
    ratio = cosmology.growth(A) / cosmology.growth(1) / (growth(A)[0] / growth(1)[0])
    assert shift.std() / displacement(plain, 8).std() == pytest.approx(ratio, rel=1e-4)
    # Mészáros's mode is D = 1 + 3y/2, where y = a / a_eq.
    y = A * 0.3 / cosmology.omega_radiation
    rate = (0.3 * A * (1 + 1 / y)) ** 0.5 * y / (y + 2 / 3)
    assert other.momentum.std() / shift.std() == pytest.approx(rate, rel=1e-4)


def test_a_seed_gives_the_same_modes_at_every_resolution(table):
    coarse, odd, fine, paired, fixed, other = (
        density_modes(gaussian(table, n, a_start=1e-4, **keys), 4)[0]
        for n, keys in [
            *((n, {}) for n in (8, 13, 24)),
            *((8, {key: True}) for key in ("paired_phases", "fixed_amplitudes")),
            (8, {"seed": 2}),
        ]
    )
    for same in (odd, fine, -paired):
        np.testing.assert_allclose(same, coarse, rtol=0.01)
    assert np.abs(np.angle(fixed / coarse)).max() < 0.01
    assert np.abs(np.mean(np.exp(1j * np.angle(other / coarse)))) < 0.3


@given(st.integers(0, 2**63 - 1))
def test_white_noise_is_gaussian_and_uncorrelated(seed):
    m = np.arange(-8, 8)
    power, phase = white_noise(seed, *np.ix_(m, m, np.arange(1, 17)))
    assert stats.kstest(power.ravel(), "expon").pvalue > 1e-5
    assert stats.kstest((phase.ravel() / (2 * np.pi)) % 1, "uniform").pvalue > 1e-5
    modes = np.sqrt(power) * np.exp(1j * phase)
    for axis in range(3):
        assert abs(np.mean(modes * np.roll(modes, 1, axis).conj())) < 4 / np.sqrt(modes.size)


def test_a_seed_keeps_its_meaning_between_releases():
    """SplitMix64 again, in Python's own integers."""

    def mix(state):
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state %= 2**64
            state = (state ^ state >> shift) * multiplier
        return state

    golden = 0x9E3779B97F4A7C15
    state = mix(mix(((2**20 - 3) * 2**42 + (2**20 + 2) * 2**21 + 1) * golden) ^ mix(5 + golden))
    power, phase = white_noise(5, *np.ix_([-3], [2], [1]))
    assert power.item() == pytest.approx(-np.log(mix(state) / 2**64), rel=1e-12)
    assert phase.item() == pytest.approx(2 * np.pi * mix(state + golden) / 2**64, rel=1e-12)


@pytest.mark.parametrize(("omega", "a", "tolerance"), [(1.0, 0.1, 1e-5), (0.3, 0.5, 5e-3)])
def test_2lpt_of_two_waves(omega, a, tolerance):
    """For δ = Σ A cos(k·q), the second-order source is A₁A₂ sin²θ cos(k₁·q) cos(k₂·q)."""
    n, amplitudes, waves = 16, (0.5, 0.4), 2 * np.pi * np.array([[1, 2, -1], [2, -1, 3]])
    q = (np.indices((n,) * 3).reshape(3, -1).T + 0.5) / n

    def gradient_of_potential(k):
        return np.outer(np.sin(q @ k), k) / (k @ k)

    d1, d2, f1, f2 = growth(a, omega)
    sin_squared = 1 - (waves[0] @ waves[1]) ** 2 / np.prod((waves**2).sum(axis=1))
    first = -sum(x * gradient_of_potential(k) for x, k in zip(amplitudes, waves, strict=True))
    second = sum(gradient_of_potential(waves[0] + sign * waves[1]) for sign in (1, -1))
    second *= d2 / d1**2 * np.prod(amplitudes) * sin_squared / 2

    fft, box = PencilFFT(serial(), n), Box(Cosmology(omega, 1 - omega, 0.7), SIZE, a, n**3, 1.0)
    delta = (np.cos(q @ waves.T) @ amplitudes).reshape(n, n, n).astype("f4")
    particles = displaced_lattice(fft, fft.forward(delta), box, order=2)
    rate = a * 100 * np.sqrt(omega / a**3 + 1 - omega) * SIZE
    limit = tolerance * np.abs(second).max() + 2e-8
    assert np.abs(displacement(particles, n) - first - second).max() < limit
    assert np.abs(physical(particles, box)[1] / rate - f1 * first - f2 * second).max() < 2 * limit


def wave(kind, n, **keys):
    start = {"kind": kind, "particles_per_side": n, **keys}
    return Parameters.model_validate({"initial_conditions": start})


def test_the_pancake_is_zeldovichs():
    particles, box = started(serial(), wave("pancake", 8, a_start=0.1, a_cross=0.5))
    q, (position, velocity, _) = sites(particles, 8), physical(particles, box)
    shift = 10 * 0.2 * np.sin(2 * np.pi * q) / (2 * np.pi) * [1, 0, 0]
    assert separation(position, 10 * q + shift, 10) < 1e-8
    np.testing.assert_allclose(velocity, 100 * shift / 0.1**0.5, rtol=1e-6)


def test_valinia_has_the_papers_potential_and_first_crosses_at_1_over_7_7():
    def potential(x, y):
        k_p, k_a = 2 * np.pi, 4 * np.pi
        return np.cos(k_p * (x + 0.2 * k_p / k_a**2 * np.cos(k_a * y)))

    n = 64
    particles, _ = started(serial(), wave("valinia", n, a_start=0.05))
    shift, (x, y, _) = displacement(particles, n), sites(particles, n).T
    steps = [(1e-20j, 0), (0, 1e-20j), (0, 0)]
    gradient = np.transpose([potential(x + dx, y + dy).imag * 1e20 for dx, dy in steps])
    np.testing.assert_allclose(shift, -gradient * shift.std() / gradient.std(), atol=1e-9)

    plane, k = shift.reshape(n, n, n, 3)[:, :, 0, :2], 2j * np.pi * np.fft.fftfreq(n, 1 / n)
    modes = np.fft.fft2(plane, axes=(0, 1))
    strain = [np.fft.ifft2(modes * d, axes=(0, 1)).real for d in (k[:, None, None], k[:, None])]
    compression = -np.linalg.eigvalsh(np.stack(strain, axis=-1)).min()
    assert 0.05 / compression == pytest.approx(1 / 7.7, rel=2e-3)


@pytest.mark.parametrize("ranks", [2, 5, 6])
def test_the_same_bits_on_any_number_of_ranks(table, ranks):
    cases = [gaussian(table, 48), gaussian(table, 15, lpt_order=1), gaussian(table, 4)]
    cases += [gaussian(table, 14, lpt_order=3)]
    cases += [wave("valinia", 10), wave("pancake", 2)]
    assert_same_bits(ranks, cases)


def test_warm_scales_are_the_papers():
    cosmology = Cosmology(0.25, 0.75, 0.73)
    length, mass = warm_scales(0.2, cosmology)
    assert length == pytest.approx(0.308, abs=5e-4)
    # The paper multiplies (λ in Mpc/h)³ by the critical density in Msun/Mpc³.
    assert mass / 0.25 * 0.73**2 == pytest.approx(2.26e9, rel=5e-3)
    # The paper's λ_hm = 13.93 λ_fs is another fit, so the transfer function is only near a half.
    k = np.array([0, 2 * np.pi / (13.93 * length)])
    np.testing.assert_allclose(warm_transfer(k, 0.2, cosmology), [1, 0.5], atol=0.06)


def test_the_spurious_mass_is_set_by_the_peak_of_the_variance():
    k = np.geomspace(0.01, 100, 4001)
    power = np.exp(-k / 2) / k**2  # k³ P peaks at k = 2
    assert spurious_halo_mass(k, power, 7e10, 0.1) == pytest.approx(10.1 * 7e9 / 4, rel=5e-3)


@pytest.mark.parametrize(
    ("cosmology", "keys", "message"),
    [
        ({}, {"box_size": 0.1}, r"power_spectrum: .* covers k = 0.0001 to 100 .* needs 62.8"),
        ({}, {"a_start": 1.5}, r"output.scale_factors: 1 is before the initial conditions"),
        ({}, {"particles_per_side": 16384}, r"particles_per_side: .* need about \d+ TB of memory"),
        ({}, {"power_spectrum": "absent.txt"}, r"power_spectrum: .*absent.txt: no such file"),
        ({}, {"power_spectrum": None}, r"cosmology.sigma_8, cosmology.n_s: missing.*CAMB"),
        (
            {"omega_baryon": 0.04, "sigma_8": 0.8, "n_s": 1.0},
            {"power_spectrum": None, "box_size": 0.001},
            r"CAMB is run only to",
        ),
        ({"h": None}, {}, r"cosmology.h: missing"),
        ({"omega_lambda": 3.0}, {}, r"does not expand"),
        ({"wdm_mass": 1.0}, {"transfer_function": "t.txt"}, r"not both"),
        ({"wdm_mass": 1.0, "fuzzy_mass": 1e-22}, {}, r"fuzzy_mass: .* or cosmology.wdm_mass"),
    ],
)
def test_what_cannot_be_generated(table, cosmology, keys, message):
    with pytest.raises(InputError, match=message):
        started(serial(), gaussian(table, 8, cosmology, **keys))
