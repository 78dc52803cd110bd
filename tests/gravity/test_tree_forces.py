"""The tree's forces, softenings and energies, against Ewald sums and finite differences."""

import numpy as np
import pytest
from engine import cusp, evolve, in_order, lattice
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from benchmarks.gravity import ewald
from benchmarks.gravity.tree_accuracy import (
    halo_energy_error,
    relative_errors,
    start,
    tree_forces,
)
from nova_mpi.core.errors import NovaError
from nova_mpi.core.particles import from_fixed_point, to_fixed_point
from nova_mpi.gravity.tree.columns import OWN_SUPPORT


def clustered(count, seed=0):
    """A halo on the box's corner, a smaller one, and a background."""
    field = np.random.default_rng(seed).random((count // 4, 3))
    halos = cusp(count // 2, 0.002, 1e-3, 0.2, seed), cusp(count // 4, 0.4, 3e-3, 0.1, seed + 1)
    return from_fixed_point(to_fixed_point(np.concatenate([*halos, field])))


def masses(count, unequal):
    """As the tree takes them, and as the exact sums do."""
    mass = np.random.default_rng(2).choice([1.0, 8.0], count) if unequal else np.ones(count)
    return mass if unequal else None, mass / mass.sum()


def least_lengths(mass, softening_length=1 / 30):
    return 1.4 * softening_length * np.cbrt(mass)


@pytest.mark.parametrize("unequal", [False, True])
@pytest.mark.parametrize("softening", ["fixed", "adaptive"])
def test_forces_match_ewald_sums(softening, unequal):
    x, (given_mass, mass) = clustered(2000), masses(2000, unequal)
    h = least_lengths(mass)
    if softening == "adaptive":
        h = ewald.adaptive_lengths(x, 60, h, most=0.25)  # the reach of an 8³ mesh is 2h
    targets = np.arange(0, len(x), 5)
    force = tree_forces(x, given_mass, softening=softening)
    errors = relative_errors(force[targets], ewald.forces(x, mass, h, targets))
    assert np.mean(errors < 0.01) >= 0.99
    assert np.median(errors) < 0.002


@pytest.mark.parametrize("unequal", [False, True])
def test_the_conservative_force_is_the_gradient_of_the_energy(unequal):
    """With lengths at the floor, at the ceiling and between."""
    x, (given_mass, mass) = clustered(120), masses(120, unequal)
    keys = {"neighbours": 20, "softening_length": 0.01, "force_accuracy": 1e-9}
    least = least_lengths(mass, 0.01)

    def energy(x):
        return ewald.energy(x, mass, ewald.adaptive_lengths(x, 20, least, most=0.5))

    targets, gradient = np.arange(3, 120, 23), []
    for i in targets:
        nudges = 1e-7 * np.eye(x.size)[3 * i : 3 * i + 3].reshape(3, -1, 3)
        gradient.append([(energy(x + d) - energy(x - d)) / 2e-7 / mass[i] for d in nudges])
    conservative, adaptive = (
        relative_errors(-tree_forces(x, given_mass, softening=kind, **keys)[targets], gradient)
        for kind in ("conservative", "adaptive")
    )
    # Outside the halos the force is the FFT's, whose energy is not quite the exact one.
    assert conservative[targets < 90].max() < 1e-4 and conservative.max() < 0.01
    assert np.median(adaptive) > 0.03
    reported = start(x, 0 * x, given_mass, softening="conservative", **keys).state()
    assert reported.scalars["energy"]["potential"] == pytest.approx(1.5 * energy(x), rel=1e-4)


@pytest.mark.parametrize("unequal", [False, True])
def test_the_energy_with_fixed_softening_has_no_term_of_a_particle_with_itself(unequal):
    x, (given_mass, mass) = clustered(200), masses(200, unequal)
    h = least_lengths(mass)
    own = (mass**2 * ewald.spline_potential(0 * h, h)).sum() / (8 * np.pi)
    reported = start(x, 0 * x, given_mass, force_accuracy=1e-9).state().scalars["energy"]
    assert reported["potential"] == pytest.approx(1.5 * (ewald.energy(x, mass, h) - own), rel=1e-4)


def test_an_isolated_halo_keeps_its_energy_ten_times_better_with_the_conservative_terms():
    adaptive, conservative = (
        halo_energy_error(kind, 1000, heat=0.5, seed=0) for kind in ("adaptive", "conservative")
    )
    assert conservative < adaptive / 10


@pytest.mark.parametrize("subcycle", [True, False])
def test_a_binary_stays_on_its_circle(subcycle):
    """Its period is shorter than a base step would be, and the lattice around it is at rest."""
    radius, count = 2e-4, 8**3 + 2
    speed = np.sqrt(1.5 / (4 * np.pi * count * 4 * radius))
    x = np.concatenate([0.5 + radius * np.array([[1.0, 0, 0], [-1, 0, 0]]), lattice(8)])
    momentum = np.zeros(x.shape)
    momentum[:2, 1], span = (speed, -speed), 4 * np.pi * radius / speed
    momentum[:2] -= x[:2] - 0.5  # the Hubble flow
    leapfrog = start(x, momentum, time={"subcycle": subcycle}, softening_length=1e-4)
    evolve(leapfrog, (1 + 1.5 * span) ** (2 / 3))
    particles = in_order(leapfrog.particles)
    arm = (from_fixed_point(particles.position[0]) - 0.5) * leapfrog.box.a / radius
    assert np.hypot(*arm[:2]) == pytest.approx(1, abs=0.005)
    assert abs(np.arctan2(arm[1], arm[0])) < 0.05
    assert particles.level[0] >= 5
    assert particles.level[-1] == (0 if subcycle else particles.level[0])


@pytest.mark.parametrize("shape", ["ball", "filament"])
def test_nova_shrinks_a_length_only_among_isotropic_neighbours(shape):
    """Each drifts to a third of its size, too fast for gravity to matter."""
    sites = (
        lattice(10) - 0.5 if shape == "ball" else np.linspace(-0.5, 0.5, 1000)[:, None] * [1, 1, 1]
    )
    x = 0.1 * sites
    shrinkage = {}
    for kind in ("adaptive", "nova"):
        leapfrog = start(0.5 + x, -1e4 * x, softening=kind, softening_length=1e-4)
        before = in_order(leapfrog.particles).carried[:, OWN_SUPPORT]
        for a in 1 + np.linspace(0, 2e-4 / 3, 5)[1:]:
            evolve(leapfrog, a)
        after = in_order(leapfrog.particles).carried[:, OWN_SUPPORT]
        shrinkage[kind] = np.median((after / before)[np.abs(sites).max(axis=1) < 0.3])
    assert shrinkage["adaptive"] == pytest.approx(1 / 3, rel=0.02)
    assert shrinkage["nova"] == pytest.approx(1 / 3 if shape == "ball" else 1, rel=0.02)


def test_the_energy_under_nova_is_that_of_the_lengths_that_it_has_kept():
    """The particles fall to half their distances from a corner, and most lengths lag behind."""
    x, mass = (clustered(400) + 0.5) % 1 - 0.5, masses(400, False)[1]
    leapfrog = start(x % 1, -1e4 * x, softening="nova", softening_length=1e-3, force_accuracy=1e-9)
    evolve(leapfrog, 1 + 5e-5)
    particles = in_order(leapfrog.particles)
    x = from_fixed_point(particles.position)
    h = particles.carried[:, OWN_SUPPORT].astype(float) / 4  # the reach is half the box
    lag = h / ewald.adaptive_lengths(x, 60, least_lengths(mass, 1e-3), most=0.25)
    assert lag.min() > 0.999 and np.median(lag) > 1.5
    reported = leapfrog.state().scalars["energy"]["potential"]
    assert reported == pytest.approx(1.5 * ewald.energy(x, mass, h), rel=1e-3)


def test_a_halo_in_equilibrium_keeps_its_energy_to_a_few_percent_under_nova():
    assert halo_energy_error("nova", 1000, heat=1.0, seed=0) < 0.02


@given(
    arrays(
        np.uint32,
        st.tuples(st.integers(1, 70), st.just(3)),
        elements=st.integers(0, 2**32 - 1) | st.sampled_from([0, 1, 2**31, 2**32 - 1]),
    ),
    st.sampled_from(["fixed", "conservative", "nova"]),
    st.booleans(),
)
def test_forces_are_finite_and_do_not_depend_on_the_order(position, softening, unequal):
    """Many of these particles lie in one place, or on the edges of cells."""
    x, order = from_fixed_point(position), np.random.default_rng(0).permutation(len(position))
    mass = np.resize([0.5, 1.5, 1.0], len(x)) if unequal else None
    keys = {"softening": softening, "neighbours": 16}
    force = tree_forces(x, mass, **keys)
    assert np.isfinite(force).all()
    assert np.array_equal(
        tree_forces(x[order], mass[order] if unequal else None, **keys), force[order]
    )


def test_a_velocity_that_is_not_a_number_stops_the_run():
    leapfrog = start(lattice(4), np.zeros((64, 3)))
    leapfrog.particles.momentum[5] = np.nan
    with pytest.raises(NovaError, match="NaN"):
        leapfrog.advance(1.1)
