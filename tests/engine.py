"""Setting up the engine from arrays, and reading its state back. Lengths are in boxes."""

import numpy as np

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.particles import Box, Particles, from_fixed_point, to_fixed_point
from nova_mpi.domain.store import ParticleStore
from nova_mpi.domain.stretches import Domain
from nova_mpi.gravity.mesh.deposit import deposit, mass_unit
from nova_mpi.gravity.mesh.poisson import PoissonSolver
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.comm import serial
from nova_mpi.parallel.fft import PencilFFT
from nova_mpi.parallel.halo import fill_ghosts
from nova_mpi.parameters.schema import Gravity, Parameters
from nova_mpi.refinement.rule import complete_refinement, make_rule
from nova_mpi.running.engine import start_engine

EINSTEIN_DE_SITTER = Cosmology(1.0, 0.0, 0.7)
LAMBDA_CDM = Cosmology(0.27, 0.73, 0.705)
OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T


def lattice(n):
    return (np.indices((n, n, n)).reshape(3, -1).T + 0.5) / n


def wrapped(separation):
    return (separation + 0.5) % 1.0 - 0.5


def make_particles(x, momentum=None, mass=None):
    momentum = np.zeros(x.shape) if momentum is None else momentum
    mass = None if mass is None else mass / np.mean(mass)
    return Particles.create(to_fixed_point(x), momentum, np.arange(len(x)), mass)


def start(particles, a=0.1, cosmology=EINSTEIN_DE_SITTER, comm=None, rule=None, **sections):
    """A `Leapfrog`. Each keyword is a section of the parameter file.

    Every rank passes all the particles. They are dealt out unevenly, and rank 1 gets none.
    """
    comm = comm or serial()
    box = Box(cosmology, 10.0, a, particles.size, cosmology.mean_density * 1e3 / particles.size)
    unused = {"kind": "pancake", "particles_per_side": 2}
    parameters = Parameters.model_validate({"initial_conditions": unused, **sections})
    parameters = complete_refinement(parameters, box)
    holder = np.arange(particles.size) ** 2 % comm.size
    mine = particles.select(np.flatnonzero(np.where(holder == 1, 0, holder) == comm.rank))
    return start_engine(parameters, box, ParticleStore(comm, mine), make_rule(parameters, rule))


def evolve(leapfrog, a):
    """Runs to `a`, and returns each base step's report."""
    reports = []
    while leapfrog.box.a < a:
        reports.append(leapfrog.advance(a))
    return reports


def idle(leapfrog, steps=1):
    """Base steps so short that the mesh adapts while the particles all but stand still."""
    for _ in range(steps):
        evolve(leapfrog, leapfrog.box.a * (1 + 1e-14))


def in_order(*shares):
    """The particles of all ranks, by ID."""
    particles = Particles(*map(np.concatenate, zip(*shares, strict=True)))
    return particles.select(np.argsort(particles.ids))


def phase_space(leapfrog):
    particles = in_order(leapfrog.particles)
    return from_fixed_point(particles.position), particles.momentum.astype(float)


def measure_force(leapfrog, span=1e-8):
    """−∇φ at each particle, where ∇²φ = δ, from the momentum that a very short step gives it."""
    a, before = leapfrog.box.a, phase_space(leapfrog)[1]
    evolve(leapfrog, a * (1 + span))
    cosmology = leapfrog.box.cosmology
    impulse = 1.5 * cosmology.omega_matter * span / (a * cosmology.hubble(a))
    return (phase_space(leapfrog)[1] - before) / impulse


def cell_coordinates(level):
    """(octs, 8, 3) integers. Row 0, the void, means nothing."""
    octs = level.codes[:, None] >> np.array([42, 21, 0]) & (1 << 21) - 1
    return 2 * octs[:, None] + OCTANTS


def live_cells(level):
    """(n, 3): the cells of the level that this rank owns."""
    return cell_coordinates(level)[level.own_live].reshape(-1, 3)


def tree_cells(leapfrog):
    """By level, the `live_cells` of a run."""
    return {level.number: live_cells(level) for level in leapfrog.gravity.tree.in_use()}


def from_mesh(level, mesh):
    """A field on a level, from a dense array of the whole box."""
    field = mesh[*np.moveaxis(cell_coordinates(level) % len(mesh), -1, 0)]
    field[0] = 0
    return field


def to_mesh(level, field):
    """A dense array of the whole box: NaN where this rank owns no oct, live or in the shell."""
    mesh = np.full((2**level.number,) * 3, np.nan)
    mesh[*np.moveaxis(cell_coordinates(level)[level.own], -1, 0)] = field[level.own]
    return mesh


def make_tree(base, splits=(), comm=None, cuts=(0,), owners=None):
    """A tree that splits the cells marked in dense arrays, one for each level from the base."""
    tree = Tree(comm or serial(), Domain.of(cuts, owners), base, {})
    for number, mask in enumerate(splits, base):
        cells = from_mesh(tree.levels[number], mask)
        tree.split(number, np.packbits(cells, axis=1, bitorder="little")[:, 0], together=True)
    return tree


def solve_poisson(tree, overdensities, **settings):
    """Each level's potential from dense arrays of δ, as dense arrays; and the V-cycles and the
    residual of the last."""
    total = 1 << 52
    fft = PencilFFT(tree.comm, 2**tree.base)
    solver = PoissonSolver(tree, fft, Gravity(**settings), total)
    potentials = []
    for level, delta in zip(tree.in_use(), overdensities, strict=True):
        mass = from_mesh(level, np.rint((1 + delta) * total / delta.size).astype(np.int64))
        potentials.append(to_mesh(level, solver.solve(level.number, mass, 0.0, False, True)[0]))
        fill_ghosts(level.halo, tree.fields[level.number].potential)
    return potentials, solver.outcome


def deposit_on_base(particles, base):
    """The cloud-in-cell mass as a dense array of integers, and the integer for the mean mass."""
    level = make_tree(base).levels[base]
    rows = to_mesh(level, np.repeat(np.arange(level.size), 8).reshape(-1, 8))
    home = rows[*(particles.position >> (32 - base)).T].astype(np.uint32)
    unit = mass_unit(serial(), particles)
    mass = deposit(level, particles.position, particles.mass, particles.marks, home, unit, False)[0]
    return to_mesh(level, mass).astype(np.int64), unit


def cloud_in_cell(x, n, mass=1.0):
    """The textbook deposit, in floating point."""
    mesh = np.zeros((n, n, n))
    lower, offset = np.divmod(x * n - 0.5, 1.0)
    for corner in OCTANTS:
        weight = np.where(corner, offset, 1 - offset).prod(axis=1)
        np.add.at(mesh, tuple((lower.astype(int) + corner).T % n), weight * mass)
    return mesh


def cusp(count, centre, inner, outer, seed=0):
    """Points spread evenly in log r about `centre`, so that every level sees the same number."""
    random = np.random.default_rng(seed)
    direction = random.normal(size=(count, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    return centre + direction * np.geomspace(inner, outer, count)[:, None]


def crossed_waves(n, a, a_cross, centre, mass=None):
    """Three waves that collapse onto `centre` in an Einstein–de Sitter box, with a little noise."""
    q = lattice(n)
    shift = -a / a_cross * np.sin(2 * np.pi * (q - centre)) / (2 * np.pi)
    shift += np.random.default_rng(0).normal(0, 0.02 / n, q.shape)
    return make_particles(q + shift, a**0.5 * shift, mass)
