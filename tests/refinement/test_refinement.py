"""Which cells split: the tests that the rules apply, and the tree that comes of them."""

import numpy as np
import pytest
from engine import (
    cloud_in_cell,
    cusp,
    evolve,
    idle,
    in_order,
    lattice,
    make_particles,
    measure_force,
    start,
    tree_cells,
    wrapped,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from nova_mpi.refinement.anisotropy import uniform_scatter
from nova_mpi.refinement.rules.nova import default_eta

# N_c: σ_q and η, from Table 1 of the paper.
TABLE_1 = {
    8: (0.748626, 1.374),
    16: (0.304557, 1.152),
    32: (0.169258, 1.084),
    64: (0.102809, 1.051),
    128: (0.0661424, 1.033),
    256: (0.0448105, 1.022),
    512: (0.0301317, 1.015),
}
SHAPE_RULES = ("nova", "collapse")
seeds = st.integers(0, 10_000)


@pytest.mark.parametrize("count", TABLE_1)
def test_table_1_of_the_paper(count):
    scatter, eta = TABLE_1[count]
    assert uniform_scatter(count) == pytest.approx(scatter, rel=0.03)
    if count == 32:
        assert default_eta(count) == 1.08  # the paper's runs round it
    else:
        assert default_eta(count) - 1 == pytest.approx(eta - 1, rel=0.03)


def test_eta_falls_towards_1_beyond_the_table():
    etas = [default_eta(count) for count in (1, 6, 12.5, 600, 10**6)]
    assert np.all(np.diff([*etas, 1]) < 0)


def clumps(seed, count=600):
    """A few Gaussian clumps of any size and shape. One lies on the corner of the box."""
    random = np.random.default_rng(seed)
    centres = np.vstack([np.zeros(3), random.random((2, 3))])
    shapes = random.normal(size=(3, 3, 3)) * 10 ** random.uniform(-2.5, -1, (3, 1, 1))
    which = random.integers(0, 3, count)
    return (
        centres[which] + np.einsum("nij,nj->ni", shapes[which], random.normal(size=(count, 3)))
    ) % 1


def ratio(tensor):
    eigenvalues = np.linalg.eigvalsh(tensor)
    return eigenvalues[-1] / eigenvalues[0]


@settings(max_examples=15)
@given(seeds, st.booleans())
def test_a_rule_sees_the_counts_and_tensors_of_its_cells(seed, equal_masses):
    random = np.random.default_rng(seed)
    x = clumps(seed)
    momentum = random.normal(size=x.shape) * (1, 2, 3) + 2
    mass = np.ones(len(x)) if equal_masses else random.uniform(0.1, 10, len(x))
    seen = []

    def rule(cells):
        variance = cells.flow().variance
        flattening = variance[:, 2] / np.maximum(variance[:, 0], 1e-30)
        places = np.floor(8 * cells.centre).astype(int)
        seen.append((places, cells.count, cells.inertia_ratio(), flattening))
        return np.zeros(len(cells.count), bool)

    particles = make_particles(x, momentum, None if equal_masses else mass)
    start(particles, rule=rule, mesh={"base_level": 3}, refinement={"min_particles": 5})
    counts = cloud_in_cell(x, 8)  # of particles, whatever their masses
    assert sorted(map(tuple, seen[0][0])) == sorted(map(tuple, np.argwhere(counts >= 5)))
    for cell, count, inertia_ratio, flattening in zip(*seen[0], strict=True):
        assert count == pytest.approx(counts[*cell], rel=1e-5)
        inside = (np.floor(8 * x) == cell).all(axis=1)
        if inside.sum() >= 8:
            spread = np.cov(x[inside].T, aweights=mass[inside])
            inertia = np.trace(spread) * np.eye(3) - spread
            dispersion = np.cov(momentum[inside].T, aweights=mass[inside])
            assert 1 / inertia_ratio == pytest.approx(1 / ratio(inertia), abs=1e-3)
            assert flattening == pytest.approx(1 / ratio(dispersion), abs=1e-3)


def dense(cells, level):
    mesh = np.zeros((2**level,) * 3, bool)
    mesh[*cells.T] = True
    return mesh


def grown(mesh, cells):
    return ndimage.maximum_filter(mesh, 2 * cells + 1, mode="wrap")


@settings(max_examples=15)
@given(seeds, st.floats(2, 40))
def test_standard_splits_the_full_cells_and_their_neighbours_and_little_else(seed, threshold):
    x, base, finest = clumps(seed), 3, 6
    leapfrog = start(
        make_particles(x),
        mesh={"base_level": base, "max_level": finest},
        refinement={"rule": "standard", "min_particles": threshold},
    )
    idle(leapfrog, 4)
    cells = tree_cells(leapfrog)
    assert max(cells) <= finest
    reason = np.zeros((2**finest,) * 3, bool)
    for level in range(finest - 1, base - 1, -1):
        n, none = 2**level, np.empty((0, 3), int)
        exists, split = (
            dense(cells.get(level, none), level),
            dense(cells.get(level + 1, none) // 2, level),
        )
        full = exists & (cloud_in_cell(x, n) >= threshold)
        assert not np.any(grown(split, 1) & ~exists), "neighbours differ by two levels"
        assert not np.any(grown(full, 1) & ~split)
        # Any other split cell is there to nest a finer one.
        reason = grown(full, 1) | grown(reason.reshape(n, 2, n, 2, n, 2).any(axis=(1, 3, 5)), 2)
        assert not np.any(split & ~reason)


def block_in_one_cell(sides, speeds):
    """6³ particles in the middle of a cell of level 3. Sides of 1 are half the cell's."""
    offsets = lattice(6) - 0.5
    momentum = np.random.default_rng(0).normal(size=offsets.shape) * speeds
    return make_particles(3.5 / 8 + offsets * sides / 16, momentum)


@pytest.mark.parametrize(("stretch", "splits"), [(1.0, True), (1.07, True), (1.085, False)])
def test_nova_splits_a_block_up_to_the_elongation_that_eta_allows(stretch, splits):
    """A block with sides 1, 1 and s has q = (1 + s²) / 2, which is 1.08 at s = 1.077."""
    particles = block_in_one_cell((1, stretch, 1), 0.0)
    leapfrog = start(particles, mesh={"base_level": 3, "max_level": 4}, refinement={"rule": "nova"})
    idle(leapfrog)
    assert (4 in tree_cells(leapfrog)) == splits


@pytest.mark.parametrize(
    "sides", [(1, 1, 0), (1, 0, 0), (0, 0, 0)], ids=["sheet", "filament", "point"]
)
@pytest.mark.parametrize("rule", ["standard", *SHAPE_RULES])
def test_only_standard_splits_a_cell_that_is_cold_and_flat(rule, sides):
    particles = block_in_one_cell(sides, sides)
    leapfrog = start(particles, mesh={"base_level": 3, "max_level": 4}, refinement={"rule": rule})
    idle(leapfrog)
    assert (4 in tree_cells(leapfrog)) == (rule == "standard")


@pytest.mark.parametrize("rule", ["standard", *SHAPE_RULES])
def test_cells_merge_when_their_particles_fly_apart(rule):
    particles = block_in_one_cell((1, 1, 1), 30.0)
    leapfrog = start(particles, 1.0, mesh={"base_level": 3}, refinement={"rule": rule})
    assert max(tree_cells(leapfrog)) > 3
    assert evolve(leapfrog, 1.05)[-1].max_level == 3


def test_a_rule_gets_back_what_it_returned():
    history = []

    def counting(cells):
        history.append((cells.memory.tolist(), cells.was_split.tolist()))
        return cells.memory + 7 if len(history) != 4 else 0 * cells.memory

    particles = block_in_one_cell((1, 1, 1), 0.0)
    idle(start(particles, rule=counting, mesh={"base_level": 3, "max_level": 4}), 2)
    assert history == [([0], [False])] + [([m], [True]) for m in (7, 14, 21, 0)]


@pytest.mark.parametrize("centre", [(0.3, 0.6, 0.7), (0.0, 0.0, 0.0)])
def test_newton_holds_on_level_20(centre):
    cell = 0.5**20
    x = np.vstack([centre, cusp(4000, np.array(centre), cell, 0.3)])
    leapfrog = start(
        make_particles(x, mass=np.r_[1.0, np.full(len(x) - 1, 1e-12)]),
        mesh={"base_level": 3, "max_level": 20},
        refinement={"rule": "standard", "min_particles": 2},
        time={"subcycle": False},
    )
    idle(leapfrog, 2)
    force, level = measure_force(leapfrog, 1e-12), in_order(leapfrog.particles).level
    assert sorted(tree_cells(leapfrog)) == list(range(3, 21))

    separation = wrapped(x[1:] - centre)
    r = np.linalg.norm(separation, axis=1)
    newton = -separation / (4 * np.pi * r[:, None] ** 3)
    error = np.linalg.norm(force[1:] - newton, axis=1) / np.linalg.norm(newton, axis=1)
    for number in range(8, 21):
        errors = error[(level[1:] == number) & (r > 4 * cell)]
        assert len(errors) > 50
        assert np.median(errors) < 0.03
