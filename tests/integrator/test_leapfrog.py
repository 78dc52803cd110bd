"""Time integration, against exact solutions."""

import numpy as np
import pytest
from background import friedmann, growing_mode
from engine import (
    EINSTEIN_DE_SITTER,
    LAMBDA_CDM,
    crossed_waves,
    cusp,
    evolve,
    lattice,
    make_particles,
    phase_space,
    start,
    wrapped,
)
from scipy.integrate import quad

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import NovaError
from nova_mpi.gravity.mesh.limits import Pace

NO_REFINEMENT = {"rule": "none"}


def zeldovich(q, direction, cosmology, a, a_cross):
    """The displacement and momentum of a plane wave: exact until its shells cross."""
    growth, rate = growing_mode(cosmology, a)
    k = 2 * np.pi * np.array(direction)
    shift = -growth / growing_mode(cosmology, a_cross)[0] * np.sin(q @ k)[:, None] * k / (k @ k)
    return shift, a * a * friedmann(cosmology, a) * rate * shift


def start_wave(q, direction, cosmology, a, a_cross, **sections):
    shift, momentum = zeldovich(q, direction, cosmology, a, a_cross)
    return start(make_particles(q + shift, momentum), a, cosmology, **sections)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("axis", "cosmology", "base", "refinement", "subcycle"),
    [
        (0, EINSTEIN_DE_SITTER, 5, NO_REFINEMENT, True),
        (1, LAMBDA_CDM, 4, {"rule": "standard", "min_particles": 10}, True),
        (2, EINSTEIN_DE_SITTER, 4, {"rule": "standard", "min_particles": 10}, False),
    ],
)
def test_pancake_follows_zeldovich_before_crossing(axis, cosmology, base, refinement, subcycle):
    q, direction = lattice(32), np.eye(3)[axis]
    sections = {"mesh": {"base_level": base, "max_level": 5}, "time": {"subcycle": subcycle}}
    leapfrog = start_wave(q, direction, cosmology, 0.1, 1.0, refinement=refinement, **sections)
    reports = evolve(leapfrog, 0.6)
    x, momentum = phase_space(leapfrog)
    shift, exact_momentum = zeldovich(q, direction, cosmology, 0.6, 1.0)
    assert reports[-1].max_level == 5
    assert rms(wrapped(x - q) - shift) < 0.02 * rms(shift)
    assert rms(momentum - exact_momentum) < 0.03 * rms(exact_momentum)
    assert np.abs(np.delete(momentum, axis, 1)).max() < 1e-3 * np.abs(momentum).max()


def linear_growth(cosmology, cells, offset, **time):
    """The displacement and momentum of a wave as long as the box, over those of linear theory,
    after a factor of 50 in a with the default steps.

    There is a plane of particles in each layer of cells, `offset` cells from its lower face. Its
    particles sit on every other corner, which gives a uniform sheet at a quarter of the cost.
    """
    q = np.indices((cells, cells // 2, cells // 2)).reshape(3, -1).T * (1, 2, 2) + (offset, 0, 0)
    q, direction = q / cells, (1, 0, 0)
    shift, momentum = (field / 50 for field in zeldovich(q, direction, cosmology, 0.02, 1.0))
    sections = {"mesh": {"base_level": cells.bit_length() - 1}, "refinement": NO_REFINEMENT}
    leapfrog = start(make_particles(q + shift, momentum), 0.02, cosmology, time=time, **sections)
    evolve(leapfrog, 1.0)
    x, momentum = phase_space(leapfrog)
    pairs = zip((wrapped(x - q), momentum), zeldovich(q, direction, cosmology, 1, 1), strict=True)
    return np.array([50 * np.vdot(ours, exact) / np.vdot(exact, exact) for ours, exact in pairs])


@pytest.mark.parametrize(
    "cosmology",
    [LAMBDA_CDM, EINSTEIN_DE_SITTER, Cosmology(0.3, 0.0, 0.7), Cosmology(0.6, 0.8, 0.7)],
    ids=["lambda", "einstein-de sitter", "open", "closed"],
)
def test_linear_growth_to_half_a_percent(cosmology):
    assert linear_growth(cosmology, 64, offset=0) == pytest.approx(1, abs=0.005)


def test_linear_growth_from_the_cells_centres_converges_to_half_a_percent():
    """Cloud-in-cell weights have a kink there, which triples the mesh's error."""
    assert linear_growth(LAMBDA_CDM, 128, offset=0.5) == pytest.approx(1, abs=0.005)
    short = {"max_expansion": 0.05}  # so that the mesh's error dominates
    coarse, fine = (linear_growth(LAMBDA_CDM, n, offset=0.5, **short) - 1 for n in (64, 128))
    assert np.all(coarse / fine > 2.5)


@pytest.mark.parametrize(
    ("refinement", "schedule"),
    [
        (NO_REFINEMENT, [1]),
        *(({"rule": "standard", "min_particles": 1}, [1, n]) for n in (1, 2, 3)),
    ],
    ids=["one level", "shared step", "two steps", "three steps"],
)
def test_error_falls_as_the_square_of_the_step(refinement, schedule, monkeypatch):
    monkeypatch.setattr(Pace, "schedule", lambda pace, span: schedule if span else [1])

    def final_state(steps):
        time = {"max_expansion": np.log(4) / steps, "courant": 1.0, "free_fall": 1.0}
        leapfrog = start_wave(
            lattice(16), (1, 1, 0), LAMBDA_CDM, 0.1, 1.0,
            mesh={"base_level": 2, "max_level": 3},
            refinement=refinement,
            gravity={"tolerance": 1e-5},
            time=time,
        )  # fmt: skip
        assert len(evolve(leapfrog, 0.4)) == steps
        return phase_space(leapfrog)

    converged, counts = final_state(256), (4, 6, 9, 14, 20)
    errors = [
        [rms(wrapped(ours - best)) for ours, best in zip(final_state(n), converged, strict=True)]
        for n in counts
    ]
    order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert order == pytest.approx(2, abs=0.25)


def test_a_uniform_stream_coasts_around_the_box():
    q, momentum = lattice(8), np.array([0.9, -0.5, 0.0])
    leapfrog = start(make_particles(q, np.tile(momentum, (len(q), 1))), 0.2, LAMBDA_CDM)
    evolve(leapfrog, 1.0)
    time, _ = quad(lambda a: 1 / (a**3 * friedmann(LAMBDA_CDM, a)), 0.2, 1.0)
    assert momentum[0] * time > 2
    assert np.abs(wrapped(phase_space(leapfrog)[0] - q - momentum * time)).max() < 1e-5


def test_energy_error_is_small_for_a_true_orbit_and_notices_a_false_one():
    errors = []
    for boost in (1.0, 1.2):
        leapfrog = start(crossed_waves(32, 0.1, 1.0, 0.3), refinement=NO_REFINEMENT)
        evolve(leapfrog, 0.3)
        leapfrog.particles.momentum[:] *= boost
        errors.append(evolve(leapfrog, 0.4)[-1].energy_error)
    assert abs(errors[0]) < 0.01
    assert errors[1] > 0.05


def test_steps_land_on_each_output_and_limit_the_expansion():
    leapfrog = start(crossed_waves(16, 0.05, 0.2, 0.3), 0.05, time={"max_expansion": 0.1})
    for output in (0.1, 0.1 + 1e-9, 1 / 3):
        times = [leapfrog.box.a, *(report.a for report in evolve(leapfrog, output))]
        assert np.diff(np.log(times)).max() <= 0.1 + 1e-9
        assert times[-1] == leapfrog.box.a == output
        assert leapfrog.synchronized


@pytest.mark.parametrize(("subcycle", "level"), [(True, 3), (False, 5)])
def test_a_stream_crosses_the_courant_share_of_a_cell_in_a_step(subcycle, level):
    """Of a base cell if the levels sub-cycle, and of the finest if they share a step."""
    q = lattice(32)
    leapfrog = start(
        make_particles(q, np.tile([0.0, -3.0, 0.0], (len(q), 1))),
        mesh={"base_level": 3, "max_level": 5},
        refinement={"rule": "standard", "min_particles": 4},
        time={"courant": 0.3, "subcycle": subcycle},
    )
    assert leapfrog.advance(1.0).max_level == 5
    moved = -wrapped(phase_space(leapfrog)[0] - q)[:, 1] * 2**level
    assert moved == pytest.approx(0.3, rel=0.01)


def test_sub_cycling_and_a_shared_step_converge_to_the_same_collapse():
    def final_state(subcycle, scale):
        limits = {"courant": 0.8 * scale, "free_fall": 0.5 * scale, "max_expansion": 0.05 * scale}
        leapfrog = start(
            crossed_waves(16, 0.1, 0.3, 0.97),
            mesh={"base_level": 3, "max_level": 6},
            refinement={"rule": "standard", "min_particles": 16},
            time=limits | {"subcycle": subcycle},
        )
        last = evolve(leapfrog, 0.35)[-1]
        assert last.max_level == 6
        assert abs(last.energy_error) < 0.02
        return phase_space(leapfrog)[0]

    long, short = (rms(wrapped(final_state(True, s) - final_state(False, s))) for s in (1, 0.25))
    assert long < 0.05 / 16
    assert short < long / 4


@pytest.mark.parametrize("subcycle", [True, False])
def test_light_particles_keep_their_kepler_orbits_on_the_fine_levels(subcycle):
    """The orbits are fixed in proper coordinates, so they shrink through the mesh as 1/a."""
    centre, radius, a, a_end = np.array([0.999, 0.3, 0.5]), 0.01, 1.0, 1.01
    # In Einstein–de Sitter, G M = 3/8π for the whole box.
    rate = np.sqrt(3 / (8 * np.pi) / radius**3)
    tracers = cusp(400, 0.0, radius / 2, 3 * radius)
    r = np.linalg.norm(tracers, axis=1, keepdims=True)
    along = np.cross([0.6, 0.0, 0.8], tracers)
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    speed = rate * radius * np.sqrt(radius / r)
    x = centre + np.vstack([np.zeros(3), tracers])
    momentum = np.vstack([np.zeros(3), speed * along - tracers])
    leapfrog = start(
        make_particles(x, momentum, np.r_[1.0, np.full(len(r), 1e-12)]),
        a,
        mesh={"base_level": 4, "max_level": 10},
        refinement={"rule": "standard", "min_particles": 0.05},
        time={"subcycle": subcycle},
    )
    evolve(leapfrog, a_end)
    angle = speed / r * 2 / 3 * (a_end**1.5 - a**1.5)
    exact = (tracers * np.cos(angle) + r * along * np.sin(angle)) / a_end
    x = phase_space(leapfrog)[0]
    error = np.linalg.norm(wrapped(x[1:] - x[0]) - exact, axis=1) / (r * angle)[:, 0]
    assert np.median(angle) > 1
    assert np.median(error) < 0.02


def test_a_level_too_large_to_address_stops_the_run(monkeypatch):
    monkeypatch.setattr("nova_mpi.gravity.mesh.solver.MOST_OCTS", 60)
    with pytest.raises(NovaError, match=r"holds 65 octs of level 3.*Use more ranks"):
        start(make_particles(lattice(8)), mesh={"base_level": 3})


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("level", [4, 6])
def test_a_velocity_that_is_not_finite_stops_the_run(bad, level):
    refinement = {"rule": "standard", "min_particles": 6}
    leapfrog = start(crossed_waves(16, 0.1, 0.2, 0.3), mesh={"max_level": 6}, refinement=refinement)
    evolve(leapfrog, 0.25)
    leapfrog.particles.momentum[np.flatnonzero(leapfrog.particles.level == level)[0], 1] = bad
    with pytest.raises(NovaError, match="NaN or infinite"):
        leapfrog.advance(1.0)
