"""The deposit, the Poisson solvers and the force, against textbook methods."""

import numpy as np
import pytest
from engine import (
    cloud_in_cell,
    cusp,
    deposit_on_base,
    idle,
    in_order,
    lattice,
    make_particles,
    make_tree,
    measure_force,
    solve_poisson,
    start,
    wrapped,
)
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage, sparse, special
from support import on_ranks

from nova_mpi.core.particles import Particles, from_fixed_point
from nova_mpi.domain.hilbert import KEY_END
from nova_mpi.mesh.tree import Tree


@st.composite
def particle_sets(draw):
    count = draw(st.integers(1, 40) | st.integers(63, 73))  # also past the end of a batch
    on_an_edge = st.integers(0, 31).map(lambda i: i << 27)
    position = draw(arrays(np.uint32, (count, 3), elements=st.integers(0, 2**32 - 1) | on_an_edge))
    mass = draw(st.none() | arrays(float, count, elements=st.floats(1e-3, 1e3)))
    return make_particles(from_fixed_point(position), mass=mass)


@given(particle_sets(), st.integers(2, 4))
def test_deposit_is_cloud_in_cell_and_conserves_mass(particles, base):
    mesh, unit = deposit_on_base(particles, base)
    mass = np.ones(particles.size) if particles.equal_masses else particles.mass[:, 0].astype(float)
    expected = cloud_in_cell(from_fixed_point(particles.position), 2**base, mass)
    assert np.abs(mesh / unit - expected).max() < 1e-6 * particles.size
    assert mesh.min() >= 0
    assert mesh.sum() == np.floor(mass * unit + 0.5).sum()


@given(particle_sets(), st.integers(0, 1000))
def test_deposit_does_not_depend_on_the_order(particles, seed):
    shuffled = particles.select(np.random.default_rng(seed).permutation(particles.size))
    assert np.array_equal(deposit_on_base(particles, 3)[0], deposit_on_base(shuffled, 3)[0])


@given(particle_sets(), st.tuples(*[st.integers(0, 7)] * 3))
def test_deposit_is_periodic(particles, cells):
    moved = Particles(particles.position + (np.array(cells, np.uint32) << 29), *particles[1:])
    mesh, unit = deposit_on_base(particles, 3)
    difference = np.abs(deposit_on_base(moved, 3)[0] - np.roll(mesh, cells, (0, 1, 2))).max()
    # Shares are rounded towards an oct's lower cells, so only a shift by whole octs is exact.
    assert difference <= (1e-6 * unit * particles.size if np.any(np.array(cells) % 2) else 0)


def laplacian(n):
    """The periodic 7-point operator, as a matrix."""
    line = sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - n, -1, 0, 1, n - 1], (n, n)) * n**2
    return sparse.kronsum(sparse.kronsum(line, line), line).tocsr()


def exact_potential(delta, inside, boundary):
    """By conjugate gradients in double precision, with `boundary` values outside the region."""
    rows, solution = laplacian(len(delta))[inside.ravel()], np.where(inside, 0.0, boundary)
    source = delta[inside] - rows @ solution.ravel()
    solution[inside], failed = sparse.linalg.cg(-rows[:, inside.ravel()], -source, rtol=1e-10)
    assert not failed
    return solution


def rms_slope(potential, inside):
    """Over all faces of the region's cells, those on its boundary included."""
    steps = [potential - np.roll(potential, by, axis) for by in (1, -1) for axis in range(3)]
    return np.sqrt(np.mean([step[inside] ** 2 for step in steps]))


def doubled(mesh):
    return mesh.repeat(2, 0).repeat(2, 1).repeat(2, 2)


def halved(mesh):
    n = len(mesh) // 2
    return mesh.reshape(n, 2, n, 2, n, 2).mean(axis=(1, 3, 5))


def smooth_noise(n, width, seed):
    noise = np.random.default_rng(seed).normal(size=(n, n, n))
    noise = ndimage.gaussian_filter(noise, width, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def lumpy_overdensity(n):
    density = np.exp(smooth_noise(n, n / 16, 1) + smooth_noise(n, 0, 2))
    return density / density.mean() - 1


def regions(n):
    """Sets of split cells, on a mesh of n³."""
    x, y, z = np.indices((n, n, n))
    noise = np.random.default_rng(3).random((n, n, n))
    return {
        "one cell": (x == 0) & (y == n - 1) & (z == 5),
        "ragged": smooth_noise(n, 1.5, 4) + noise > 0.9,
        "dust": noise < 0.1,
        "chequered": (x + y + z) % 2 == 0,
        "holey": noise > 0.03,
        "all but one cell": (x != 3) | (y != 8) | (z != 6),
        "ball on the corner": sum(wrapped((i + 0.5) / n) ** 2 for i in (x, y, z)) < 0.35**2,
        "slab around the box": (x + 2) % n < 7,
        "sheet around the box": (x + y) % n == 0,
        "tube around the box": ((x - z) % n < 3) & (y < 3),
    }


@pytest.mark.parametrize("base", [2, 3, 5])
def test_base_potential_solves_the_seven_point_equation(base):
    delta = lumpy_overdensity(2**base)
    (potential,), _ = solve_poisson(make_tree(base), [delta])
    assert np.abs(laplacian(2**base) @ potential.ravel() - delta.ravel()).max() < 1e-4 * delta.max()


@pytest.mark.parametrize("largest_hosted", [0, 1200, Tree.LARGEST_HOSTED])
@pytest.mark.parametrize("name", regions(16))
def test_multigrid_finds_the_exact_solution(name, largest_hosted, monkeypatch):
    monkeypatch.setattr(Tree, "LARGEST_HOSTED", largest_hosted)
    split, delta = regions(16)[name], lumpy_overdensity(32)
    tree = make_tree(4, [split])
    (_, potential), (cycles, _) = solve_poisson(tree, [halved(delta), delta], tolerance=1e-5)
    inside = doubled(split)
    exact = exact_potential(delta, inside, potential)
    assert rms_slope(np.where(inside, potential - exact, 0), inside) < 1e-3 * rms_slope(
        exact, inside
    )
    assert cycles <= 20  # Gauss–Seidel alone would need hundreds


@given(st.integers(0, 1000), st.floats(0, 1.5), st.floats(-2, 2))
def test_multigrid_meets_its_tolerance_on_any_region(seed, smoothness, threshold):
    split, delta = smooth_noise(8, smoothness, seed) > threshold, lumpy_overdensity(16)
    assume(split.any())
    (_, potential), _ = solve_poisson(make_tree(3, [split]), [halved(delta), delta], tolerance=1e-4)
    inside = doubled(split)
    residual = laplacian(16)[inside.ravel()] @ potential.ravel() - delta[inside]
    assert np.abs(residual).max() < 2e-4 * delta.max()  # with room for single precision


def test_multigrid_on_a_level_that_fills_the_box():
    delta = lumpy_overdensity(32)
    tree = make_tree(4, [np.ones((16,) * 3, bool)])
    (_, potential), (cycles, _) = solve_poisson(tree, [halved(delta), delta], tolerance=1e-5)
    exact = exact_potential(delta, np.ones(delta.shape, bool), 0.0)
    assert np.ptp(potential - exact) < 1e-3 * np.ptp(exact)  # a constant is free
    assert cycles <= 20


def test_nested_potential_converges_to_the_analytic_one_at_second_order():
    def wave(n):
        x, y, z = 2 * np.pi * lattice(n).T.reshape(3, n, n, n)
        return np.sin(x + 1) * np.cos(y) * np.sin(z + 2)

    errors = []
    for base in (3, 4):
        n = 2**base
        radii = [np.linalg.norm(wrapped(lattice(m) - 0.1), axis=1) for m in (n, 2 * n)]
        splits = [(radii[0] < 0.42).reshape((n,) * 3), (radii[1] < 0.2).reshape((2 * n,) * 3)]
        potentials, _ = solve_poisson(make_tree(base, splits), [wave(n << i) for i in range(3)])
        error = potentials[-1] * -12 * np.pi**2 - wave(4 * n)
        errors.append(np.abs(error[doubled(splits[1])]).max())
    assert errors[1] < 0.03
    assert errors[0] / errors[1] > 3.2


def _random_domain(seed, ranks):
    """Many stretches, some of them inside one cell. Rank 1 has none."""
    random = np.random.default_rng(seed)
    cuts = random.integers(0, KEY_END, random.choice([2, 8, 60]))
    cuts = np.sort(np.r_[0, cuts, cuts[0] + KEY_END // 50_000, cuts[0] + KEY_END // 5000])
    return cuts, random.choice([r for r in range(ranks) if r != 1], len(cuts))


def _solve_all_regions(comm):
    """Two levels each, since a level's islands are joined by the hosts of its parent's."""
    delta, potentials, usual = lumpy_overdensity(32), [], Tree.LARGEST_HOSTED
    deltas = [halved(halved(delta)), halved(delta), delta]
    for seed, name in enumerate(["ragged", "holey", "dust", "tube around the box"] * 4):
        Tree.LARGEST_HOSTED = (usual, 0, 20, 130)[seed // 4]
        coarse = np.roll(regions(16)[name][::2, ::2, ::2], 1, 0) | (smooth_noise(8, 1, seed) > 0.5)
        nested = ndimage.minimum_filter(doubled(coarse), 3, mode="wrap")
        splits = [coarse, nested & (smooth_noise(16, 0.5, seed) > 0)]
        tree = make_tree(3, splits, comm, *_random_domain(seed, comm.size if comm else 1))
        potentials += solve_poisson(tree, deltas)[0][1:]
    Tree.LARGEST_HOSTED = usual
    return potentials


def test_multigrid_has_the_same_bits_on_any_stretches_and_with_an_empty_rank():
    pieces = on_ranks(5, _solve_all_regions)
    for i, alone in enumerate(_solve_all_regions(None)):
        assert np.isfinite(alone).any()
        assert np.array_equal(np.fmax.reduce([p[i] for p in pieces]), alone, equal_nan=True)


def _messages_of_a_solve(comm):
    delta, sent = lumpy_overdensity(64), []
    for Tree.LARGEST_HOSTED in (0, 8192):
        split = smooth_noise(32, 2, 0) > -0.5
        tree = make_tree(5, [split], comm, (0, KEY_END // 3), (0, 1))
        before = comm.traffic[0]
        solve_poisson(tree, [halved(delta), delta], tolerance=1e-5, max_cycles=3)
        sent.append(comm.traffic[0] - before)
    return sent


def test_the_coarse_grids_of_a_vast_island_need_no_messages():
    for all_spread, two_spread in on_ranks(2, _messages_of_a_solve):
        assert two_spread < 0.7 * all_spread


def test_multigrid_reports_a_failure_to_converge():
    delta = lumpy_overdensity(32)
    tree = make_tree(4, [regions(16)["holey"]])
    _, (cycles, residual) = solve_poisson(
        tree, [halved(delta), delta], tolerance=1e-5, max_cycles=1
    )
    assert cycles == 1 and residual > 1e-5


def ewald_force(separation, alpha=2.5):
    """−∇φ around a unit mass in a periodic unit box, where ∇²φ = ρ − 1."""
    images = np.indices((7, 7, 7)).reshape(3, -1).T - 3
    offset = separation[:, None] + images
    r = np.linalg.norm(offset, axis=2, keepdims=True)
    screen = special.erfc(alpha * r) + 2 * alpha * r / np.pi**0.5 * np.exp(-((alpha * r) ** 2))
    k = 2 * np.pi * images[images.any(axis=1)]
    k2 = (k**2).sum(axis=1)
    waves = np.sin(separation @ k.T) * np.exp(-k2 / (4 * alpha**2)) / k2 @ k
    return -(offset * screen / (4 * np.pi * r**3)).sum(axis=1) - waves


def test_ewald_sum_does_not_depend_on_its_splitting():
    separation = cusp(20, 0.0, 1e-3, 0.45)
    assert np.allclose(ewald_force(separation, 2.0), ewald_force(separation, 3.0), rtol=1e-5)


@pytest.mark.parametrize("centre", [(0.37, 0.52, 0.61), (0.9995, 0.0003, 0.5)])
def test_force_of_a_point_mass_across_levels_matches_ewald_summation(centre):
    base, finest = 5, 11
    x = np.vstack([centre, cusp(3000, np.array(centre), 0.5**finest, 0.45)])
    mass = np.r_[1.0, np.full(len(x) - 1, 1e-12)]
    leapfrog = start(
        make_particles(x, mass=mass),
        mesh={"base_level": base, "max_level": finest},
        refinement={"rule": "standard", "min_particles": 2},
    )
    idle(leapfrog, 2)
    force, level = measure_force(leapfrog), in_order(leapfrog.particles).level

    separation = wrapped(x[1:] - centre)
    exact = ewald_force(separation)
    error = np.linalg.norm(force[1:] - exact, axis=1) / np.linalg.norm(exact, axis=1)
    strength = (force[1:] * exact).sum(axis=1) / (exact**2).sum(axis=1)
    resolved = np.linalg.norm(separation, axis=1) > 4 * 0.5**finest
    for number in range(base, finest + 1):
        chosen = resolved & (level[1:] == number)
        assert chosen.sum() > 50
        # The stencils are anisotropic by a few per cent at four cells, but they have little bias.
        assert np.median(error[chosen]) < 0.03
        assert error[chosen].max() < 0.1
        assert strength[chosen].mean() == pytest.approx(1, abs=0.01)
    # It does not pull itself: compare the force one cell away.
    assert np.linalg.norm(force[0]) < 0.01 * 4.0**finest / (4 * np.pi)


@given(particle_sets())
def test_base_level_conserves_momentum(particles):
    leapfrog = start(particles, mesh={"base_level": 3}, refinement={"rule": "none"})
    mass = 1.0 if particles.equal_masses else particles.mass
    one_cell_away = 64 / (4 * np.pi)
    assert np.abs((mass * measure_force(leapfrog)).mean(axis=0)).max() < 1e-5 * one_cell_away
