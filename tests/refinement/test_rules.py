"""What `collapse` and the options of `nova` make of flows and shapes that are known exactly."""

from types import SimpleNamespace

import numpy as np
import pytest
from engine import EINSTEIN_DE_SITTER, idle, lattice, make_particles, start, tree_cells
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nova_mpi.parameters.schema import Mesh, Refinement
from nova_mpi.refinement.rules.nova import Nova

A = 0.1
HUBBLE_SLOPE = A**2 * EINSTEIN_DE_SITTER.hubble(A)  # of momentum against position


def flowing_block(contraction, heat=(0, 0, 0), turn=None, level=3, background=0):
    """8³ particles in one cell, with a linear flow in units of H and random speeds in units of H
    times the cell. `background` particles a side fill the box at rest."""
    offsets = (lattice(8) - 0.5) * 0.55 / 2**level
    noise = np.random.default_rng(0).normal(size=offsets.shape) * heat / 2**level
    momentum = HUBBLE_SLOPE * (noise - offsets * contraction)
    if turn:
        offsets, momentum = turn.apply(offsets), turn.apply(momentum)
    rest = lattice(background)
    x = np.vstack([3.5 / 2**level + offsets, rest])
    return make_particles(x, np.vstack([momentum, 0 * rest]))


def deepest(particles, base=3, **refinement):
    mesh = {"base_level": base, "max_level": 6}
    leapfrog = start(particles, A, mesh=mesh, refinement={"rule": "collapse", **refinement})
    idle(leapfrog, 3)
    return max(tree_cells(leapfrog))


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_flow_returns_the_rates_and_variances_of_a_turned_linear_flow(seed):
    rates, seen = np.array([5.0, -2.0, 0.5]), []

    def rule(cells):
        seen.append((cells.flow(), cells.count, cells.density))
        return np.zeros(len(cells), bool)

    particles = flowing_block(rates, turn=Rotation.random(random_state=seed))
    start(particles, A, rule=rule, mesh={"base_level": 3}, refinement={"min_particles": 200})
    flow, count, density = seen[0]
    assert flow.contraction[0] == pytest.approx(rates, rel=1e-3)
    width = np.std((np.arange(8) + 0.5) / 8) * 0.55 * 10 / 8 * A  # physical Mpc/h
    speeds = rates * 100 * EINSTEIN_DE_SITTER.hubble(A) * width
    assert flow.variance[0] == pytest.approx(speeds**2, rel=1e-3)
    assert density == pytest.approx(count * 8**3 / particles.size)


@pytest.mark.parametrize(
    ("contraction", "heat", "splits"),
    [
        pytest.param((0, 0, 0), (5, 5, 5), True, id="halo"),
        pytest.param((0, 0, -0.5), (5, 5, 0), False, id="stretching filament"),
        pytest.param((0, 0, 0.9), (5, 5, 0), False, id="filament short of turnaround"),
        pytest.param((0, 0, 1.1), (5, 5, 0), True, id="filament past turnaround"),
        pytest.param((0, 3, -0.5), (5, 0, 0), False, id="sheet that folds into a filament"),
        pytest.param((20, 5, 1.2), (0, 0, 0), True, id="cold collapse"),
    ],
)
def test_collapse_needs_every_axis_hot_or_turned_around(contraction, heat, splits):
    turn = Rotation.from_rotvec([0.3, -0.7, 0.4])
    assert (deepest(flowing_block(contraction, heat, turn)) > 3) == splits


def test_finer_cells_follow_a_collapsed_parent_as_deep_as_standard_goes():
    particles = flowing_block((20, 5, 1.2))
    assert (
        deepest(particles, min_particles=8)
        == deepest(particles, rule="standard", min_particles=8)
        == 6
    )


def test_collapse_judges_at_two_particle_spacings_however_coarse_the_base_is():
    filament = flowing_block((0, 0, -0.5), (5, 5, 0), level=4, background=32)
    halo = flowing_block((0, 0, 0), (5, 5, 5), level=4, background=32)
    assert deepest(filament, base=2) == 4
    assert deepest(halo, base=2) > 4


def history(shapes, count=32, level=3, **options):
    """Whether `nova` selects one cell at each step, as its q goes through `shapes`."""
    sections = SimpleNamespace(refinement=Refinement(**options), mesh=Mesh(base_level=3))
    rule, memory, selected = Nova(sections), np.zeros(1, np.uint8), []
    for q in shapes:
        cells = SimpleNamespace(
            level=level,
            count=np.array([count]),
            memory=memory,
            pinned=np.zeros(1, bool),
            inertia_ratio=lambda where, q=q: np.where(where, q, np.nan),
        )
        memory = rule(cells).astype(np.uint8)
        selected.append(int(memory[0] > 0))
    return selected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"merge": "count"}, [0, 1, 1, 1, 1, 1]),
        ({"merge": "retest"}, [0, 1, 0, 0, 0, 0]),
        ({"merge": "hysteresis", "keep_eta": 2}, [0, 1, 1, 1, 0, 0]),
        ({"merge": "retest", "min_lifetime": 2}, [0, 1, 1, 0, 0, 0]),
    ],
)
def test_merging_tests_differ_only_once_the_papers_test_has_passed(options, expected):
    assert history([1.09, 1.07, 1.5, 1.5, 3.0, 1.5], **options) == expected


def test_a_cell_outlives_its_counter():
    assert all(history([1.0] + [9.0] * 300))


def test_eta_follows_the_count_as_the_papers_table_does():
    """σ_q falls from 0.169 to 0.066 between 32 and 128 particles."""
    eta = 1 + 0.08 * 0.066 / 0.169
    assert history([eta + 0.002, eta - 0.002], count=128, eta_follows_count=True) == [0, 1]


def test_eta_follows_the_level():
    assert history([1.33, 1.31], level=5, eta_per_level=2) == [0, 1]


@pytest.mark.parametrize("verdict", [0.5, 256, -1])
def test_a_verdict_that_a_byte_cannot_hold_is_refused(verdict):
    with pytest.raises(ValueError, match="0 to 255"):
        start(flowing_block((0, 0, 0)), rule=lambda cells: np.full(len(cells), verdict))
