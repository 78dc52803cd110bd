"""The deformation of any load, the cells that `protohalo` splits, and where its marks come from."""

import h5py
import numpy as np
import pytest
import small_run
from engine import (
    EINSTEIN_DE_SITTER,
    evolve,
    idle,
    in_order,
    lattice,
    make_particles,
    start,
    tree_cells,
    wrapped,
)
from support import nova, on_ranks

import nova_mpi
from nova_mpi.core.particles import Box
from nova_mpi.parallel.comm import serial
from nova_mpi.refinement.deformation import deformation

A = 0.05
PROTOHALO = {"refinement": {"rule": "protohalo"}}


def displaced(q, psi, mass=None):
    """In the growing mode of an Einstein–de Sitter box, where `psi` is for a = 1."""
    return make_particles(q + A * psi, A**1.5 * psi, mass)


def measure(particles, comm=None):
    box = Box(EINSTEIN_DE_SITTER, 10.0, A, particles.size, 1.0)
    comm = comm or serial()
    mine = np.flatnonzero(np.arange(particles.size) ** 2 % comm.size == comm.rank)
    return mine, deformation(comm, particles.select(mine), box)


def load(kind, rng):
    """Starting points in a random order, and their masses."""
    q, mass = lattice(32), None
    if kind == "jittered":
        q = q + rng.uniform(-0.3, 0.3, q.shape) / 32
    elif kind == "gas":
        q, mass = np.concatenate([lattice(26), lattice(26) + 0.5 / 26]), np.repeat([5.4, 1], 26**3)
    elif kind == "zoom":  # across the box's faces
        fine = lattice(64)
        outer, inner = (np.abs(wrapped(x)).max(axis=1) < 0.125 for x in (q, fine))
        q, mass = np.concatenate([q[~outer], fine[inner]]), [8] * sum(~outer) + [1] * sum(inner)
    order = rng.permutation(len(q))
    return q[order], None if mass is None else np.array(mass)[order]


def waves(q, rng):
    """ψ of some random plane waves, and the eigenvalues of −∂ψ/∂q, the largest first."""
    k = 2 * np.pi * np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, -1, 0), (0, 1, 1)])
    phase, strength = q @ k.T + rng.uniform(0, 7, len(k)), rng.normal(0, 1, len(k)) / (k**2).sum(1)
    tensor = np.einsum("nw,wa,wb->nab", strength * np.cos(phase), k, k)
    return -(strength * np.sin(phase)) @ k, np.linalg.eigvalsh(tensor)[:, ::-1]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", ["lattice", "jittered", "gas", "zoom"])
def test_the_strains_of_plane_waves_are_found_in_any_load(kind, seed):
    rng = np.random.default_rng(seed)
    q, mass = load(kind, rng)
    psi, exact = waves(q, rng)
    strains, curl = measure(displaced(q, psi, mass))[1]
    error = np.abs(strains / A - exact) / exact.std()
    assert np.mean(error) < (0.02 if kind == "jittered" else 0.01) and error.max() < 0.2
    assert np.median(curl) < 0.03


def fitted(comm):
    rng = np.random.default_rng(2)
    q, mass = load("zoom", rng)
    q = q + rng.uniform(-0.1, 0.1, q.shape) / 32
    return measure(displaced(q, waves(q, rng)[0], mass), comm)


def test_the_strains_have_the_same_bits_on_uneven_and_empty_ranks():
    whole, shares = fitted(serial())[1], on_ranks(3, fitted)
    assert not len(shares[2][0])
    for rows, (strains, _) in shares:
        np.testing.assert_array_equal(strains, whole.strains[rows])


def crossed_waves(z_strength, n=32):
    """A filament along z that passes through the middle of the box, where λ₃ is `z_strength`."""
    q = lattice(n)
    return displaced(q, np.sin(2 * np.pi * q) / (2 * np.pi) * [3, 3, z_strength])


def test_a_filament_is_refined_where_it_contracts_along_its_length_and_nowhere_else():
    refined_z = {}
    for rule in ("standard", "protohalo"):
        mesh = {"base_level": 4, "max_level": 5}
        leapfrog = start(crossed_waves(0.5), A, mesh=mesh, refinement={"rule": rule})
        evolve(leapfrog, 0.3)
        refined_z[rule] = np.unique(tree_cells(leapfrog)[5][:, 2])
    assert len(refined_z["standard"]) == 32
    # λ₃ > 0.1 within 7 cells of the middle. Clouds and the mesh's buffer add two base cells.
    assert set(range(10, 22)) <= set(refined_z["protohalo"]) <= set(range(4, 28))


def test_the_marks_are_the_particles_above_the_least_strain():
    settings = {"rule": "protohalo", "min_strain": 0.3}
    marks = in_order(start(crossed_waves(0.5), A, refinement=settings).particles).marks[:, 0]
    least = (-np.cos(2 * np.pi * lattice(32)) * [3, 3, 0.5]).min(axis=1)
    assert marks[least > 0.31].all() and not marks[least < 0.29].any() and marks.any()


def test_a_coarse_base_mesh_is_refined_to_two_spacings_without_marks(caplog):
    leapfrog = start(crossed_waves(0), A, mesh={"base_level": 2}, **PROTOHALO)
    idle(leapfrog, 4)
    assert {level: len(cells) for level, cells in tree_cells(leapfrog).items()} == {
        level: 8**level for level in (2, 3, 4)
    }
    assert "no matter contracts" in caplog.text


def test_velocities_that_tell_nothing_are_reported(caplog):
    with pytest.raises(nova_mpi.InputError, match=r"refinement\.rule: .* all 0"):
        start(make_particles(lattice(16)), A, **PROTOHALO)
    start(crossed_waves(0.5, 16), A, **PROTOHALO)
    assert "noise" not in caplog.text
    thermal = np.random.default_rng(0).normal(0, 1e-3, (16**3, 3))
    start(make_particles(lattice(16), thermal), A, **PROTOHALO)
    assert "the marks are noise" in caplog.text


RULE = ("refinement.rule=protohalo", "mesh.base_level=3")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    file = small_run.prepare(tmp_path_factory.mktemp("protohalo"))
    return file, nova_mpi.run(file, RULE)


def marks_of(snapshot):
    with h5py.File(snapshot) as file:
        return file["PartType1/RefinementMark"][:]


def test_three_ranks_and_a_resume_give_the_same_bits(finished, tmp_path):
    file, whole = finished
    keys = (*RULE, f"output.directory={tmp_path}", "output.scale_factors=[0.1, 0.3]")
    nova("run", file, *(word for key in keys for word in ("--set", key)), ranks=3)
    nova_mpi.resume(tmp_path, ["output.scale_factors=[0.6]"])
    small_run.assert_same_run(tmp_path, whole.directory)
    assert int(small_run.steps(tmp_path)[-1]["max_level"]) > 5


def continued(file, snapshot, directory, *keys):
    """The marks of a run from `snapshot`."""
    keys += (f"initial_conditions.path={snapshot}", f"output.directory={directory}")
    return marks_of(nova_mpi.run(file, (*RULE, *keys, "output.scale_factors=[0.31]")).snapshots[0])


def test_a_run_from_a_snapshot_has_the_marks_of_the_first_start(finished, tmp_path):
    file, whole = finished
    expected = marks_of(whole.snapshots[0])
    assert 0.05 < expected.mean() < 0.2
    own = small_run.prepare(tmp_path)
    unmarked = nova_mpi.run(own, ["output.scale_factors=[0.3]"]).snapshots[0]
    np.testing.assert_array_equal(continued(file, unmarked, tmp_path / "traced"), expected)

    marked = nova_mpi.run(
        own, [*RULE, "output.scale_factors=[0.3]", f"output.directory={tmp_path}/m"]
    )
    moved = (tmp_path / "start.hdf5").rename(tmp_path / "moved.hdf5")
    np.testing.assert_array_equal(continued(file, marked.snapshots[0], tmp_path / "kept"), expected)
    with pytest.raises(nova_mpi.InputError, match=r"refinement\.marks_from: .* too late"):
        continued(file, unmarked, tmp_path / "lost")
    key = f"refinement.marks_from={moved}"
    np.testing.assert_array_equal(continued(file, unmarked, tmp_path / "named", key), expected)

    with h5py.File(moved, "r+") as other:
        other["PartType1/ParticleIDs"][:7] += 10**6
    with pytest.raises(nova_mpi.InputError, match=r"refinement\.marks_from: 7 of the .* IDs"):
        continued(file, unmarked, tmp_path / "other", key)
