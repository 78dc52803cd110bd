"""A run has the same bits on any number of ranks, under a real `mpirun`."""

import hashlib
from typing import NamedTuple, get_args

import h5py
import numpy as np
import pytest
from engine import crossed_waves, cusp, evolve, in_order, lattice, make_particles, start, tree_cells
from support import on_ranks

import nova_mpi
from nova_mpi.core.errors import NovaError
from nova_mpi.core.particles import Particles
from nova_mpi.gravity.mesh import balance
from nova_mpi.gravity.mesh.limits import Pace
from nova_mpi.mesh.tree import Tree
from nova_mpi.parameters.schema import Refinement

RULES = get_args(Refinement.model_fields["rule"].annotation)
PAPER_RULES = ("standard", "nova")
RANKS = (2, 3, 5)
CORNER = np.array([0.01, 0.98, 0.0])


def halo_on_the_corner(comm, rule, mass=None, **sections):
    """Three waves collapse across all the periodic boundaries. η is loose, so that `nova` both
    splits and merges cells in so small a run."""
    refinement = {"rule": rule, "min_particles": 12} | ({"eta": 1.3} if rule == "nova" else {})
    mesh = {"base_level": 3, "max_level": 6}
    particles = crossed_waves(16, 0.2, 0.25, CORNER, mass)
    return start(particles, 0.2, comm=comm, mesh=mesh, refinement=refinement, **sections), 0.32


def unequal_masses(comm):
    return halo_on_the_corner(comm, "nova", np.random.default_rng(1).choice([1.0, 8.0, 0.3], 16**3))


def shared_step(comm):
    return halo_on_the_corner(comm, "standard", time={"subcycle": False})[0], 0.25


def fewer_particles_than_ranks(comm):
    x = np.array([[0.99, 0.5, 0.02], [0.03, 0.52, 0.97]])
    particles = make_particles(x, np.array([[0.0, 0.4, 0.0], [0.1, -0.4, 0.0]]))
    refinement = {"rule": "standard", "min_particles": 0.3}
    mesh = {"base_level": 2, "max_level": 5}
    return start(particles, 1.0, comm=comm, mesh=mesh, refinement=refinement), 1.1


def all_in_one_base_cell(comm):
    """The cuts fall deep inside one cell, and the tree goes on to level 20."""
    particles = make_particles(cusp(1500, np.array([0.3, 0.6, 0.8]), 0.5**21, 0.01))
    sections = {
        "mesh": {"base_level": 3, "max_level": 20},
        "refinement": {"rule": "standard", "min_particles": 8},
        "time": {"subcycle": False},
    }
    return start(particles, 1.0, comm=comm, **sections), 1 + 1e-8


def two_small_halos(comm):
    """Each goes whole to one rank, and a third rank leaves out the deep levels. On five ranks
    they are too heavy for that."""
    centres = np.array([[0.5, 0.5, 0.26], [0.02, 0.98, 0.75]])
    halos = [cusp(120, centre, 0.002, 0.03, seed) for seed, centre in enumerate(centres)]
    x = np.vstack([lattice(16), *halos])
    momentum = np.random.default_rng(0).normal(0, 0.3, x.shape)
    sections = {
        "mesh": {"base_level": 4, "max_level": 8},
        "refinement": {"rule": "standard", "min_particles": 8},
    }
    return start(make_particles(x, momentum), 1.0, comm=comm, **sections), 1.06


def vast_islands(comm):
    Tree.LARGEST_HOSTED = 40
    return halo_on_the_corner(comm, "standard")[0], 0.28


def three_steps(comm):
    """By force, since so small a run would gain nothing by them."""
    Pace.schedule = lambda pace, span: [1, 3, 3] if span else [1]
    return halo_on_the_corner(comm, "standard")[0], 0.28


CASES = {rule: lambda comm, rule=rule: halo_on_the_corner(comm, rule) for rule in RULES} | {
    case.__name__: case
    for case in (
        *(unequal_masses, shared_step, fewer_particles_than_ranks, all_in_one_base_cell),
        *(two_small_halos, vast_islands, three_steps),
    )
}


WARM_BOX = """
[cosmology]
omega_matter = 0.3
h = 0.7
sigma_8 = 0.8
wdm_mass = 0.3

[initial_conditions]
kind = "gaussian"
particles_per_side = 18
box_size = 6.0
a_start = 0.15
power_spectrum = "power.txt"

[mesh]
base_level = 3
max_level = 5

[refinement]
min_particles = 12

[time]
max_expansion = 0.2

[output]
scale_factors = [0.3, 0.4]
summary = false
"""


def _snapshots(comm, directory):
    found = {}
    for rule in PAPER_RULES:
        overrides = [f"refinement.rule={rule}", f"output.directory={rule}_{comm.size}"]
        for path in nova_mpi.run(directory / "run.toml", overrides).snapshots:
            with h5py.File(path) as file:
                for name, data in file["PartType1"].items():
                    found[rule, path.name, name] = hashlib.sha256(data[:].tobytes()).hexdigest()
            assert nova_mpi.load_snapshot(path).level.max() > 3 or path.stem.endswith("0")
    return found


class Outcome(NamedTuple):
    """Of one case, on one rank."""

    steps: list  # a, the deepest level, the number of cells and what sets the next step
    trees: list  # after each step
    particles: Particles


def _run_everything(comm, directory):
    results = {"snapshots": _snapshots(comm, directory)}
    largest_hosted, sharing_cost = Tree.LARGEST_HOSTED, balance._SHARING_COST
    schedule = Pace.schedule
    for name, case in CASES.items():
        # Halos this small would go to one rank whole, and the cuts are to run through them.
        balance._SHARING_COST = sharing_cost if case is two_small_halos else 0
        leapfrog, a_end = case(comm)
        steps, trees = [], []
        while leapfrog.box.a < a_end:
            report = leapfrog.advance(a_end)
            past = leapfrog.gravity.save().scalars
            steps.append((report.a, report.max_level, report.cells, past))
            trees.append(tree_cells(leapfrog))
        results[name] = Outcome(steps, trees, leapfrog.particles)
        Tree.LARGEST_HOSTED, Pace.schedule = largest_hosted, schedule
    return results


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """By the number of ranks, and then by case, a list of what each rank found."""
    directory, k = tmp_path_factory.mktemp("runs"), np.geomspace(1e-4, 1e3, 200)
    np.savetxt(directory / "power.txt", np.c_[k, k / (1 + (k / 0.03) ** 3.3)])
    (directory / "run.toml").write_text(WARM_BOX)
    jobs = {ranks: on_ranks(ranks, _run_everything, directory) for ranks in (1, *RANKS)}
    return {n: {name: [rank[name] for rank in job] for name in job[0]} for n, job in jobs.items()}


def gathered(trees, level):
    return np.concatenate([tree.get(level, np.empty((0, 3), int)) for tree in trees])


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("case", CASES)
def test_particles_and_cells_are_those_of_one_rank(outcomes, case, ranks):
    (alone,), (steps, trees, shares) = outcomes[1][case], zip(*outcomes[ranks][case], strict=True)
    assert steps == (alone.steps,) * ranks
    for ours, theirs in zip(in_order(*shares), in_order(alone.particles), strict=True):
        assert ours.tobytes() == theirs.tobytes()
    for level, theirs in alone.trees[-1].items():
        ours = gathered([history[-1] for history in trees], level)
        assert sorted(map(tuple, ours)) == sorted(map(tuple, theirs))


@pytest.mark.parametrize("ranks", RANKS)
def test_snapshots_of_whole_runs_are_those_of_one_rank(outcomes, ranks):
    (alone,) = outcomes[1]["snapshots"]
    assert outcomes[ranks]["snapshots"][0] == alone
    assert len({alone[rule, "snapshot_001.hdf5", "Coordinates"] for rule in PAPER_RULES}) == 2


@pytest.mark.parametrize("ranks", RANKS)
def test_the_cases_are_as_hard_as_they_are_meant_to_be(outcomes, ranks):
    def straddles(trees, level=5):
        """Whether a level that is smaller than the box crosses ranks and all its faces."""
        cells, owners = gathered(trees, level), sum(len(tree.get(level, ())) > 0 for tree in trees)
        wraps = all({0, 2**level - 1} <= set(along) for along in cells.T)
        return owners > 1 and wraps and len(cells) < 8**level

    cases = outcomes[ranks]
    for case in {*RULES, "unequal_masses", "shared_step"} - {"none"}:
        assert any(map(straddles, zip(*(rank.trees for rank in cases[case]), strict=True))), case
    assert cases["all_in_one_base_cell"][0].steps[-1][1] == 20
    assert cases["three_steps"][0].steps[-1][1] == 6
    last_trees = [rank.trees[-1] for rank in cases["two_small_halos"]]
    assert sum(7 in tree for tree in last_trees) == {2: 2, 3: 2, 5: 5}[ranks]
    empty = [rank.particles.size == 0 for rank in cases["fewer_particles_than_ranks"]]
    assert sum(empty) >= ranks - 2


def _failures(comm):
    """The messages for a NaN on the last rank alone, and for a solve that is cut short."""
    messages = []
    for sections in ({}, {"gravity": {"max_cycles": 1, "tolerance": 1e-5}}):
        with pytest.raises(NovaError) as failure:
            leapfrog, a_end = halo_on_the_corner(comm, "standard", **sections)
            if not sections and comm.rank == comm.size - 1:
                leapfrog.particles.momentum[-1, 0] = np.nan
            evolve(leapfrog, a_end)
        messages.append(str(failure.value))
    return messages


def test_a_nan_or_a_failed_solve_stops_every_rank_with_one_message():
    first, *others = on_ranks(3, _failures)
    assert others == [first, first]
    assert "NaN" in first[0]
    assert "did not converge" in first[1] and "level 4 at a = 0.2" in first[1]
