"""The tree's forces against Ewald sums, and the energy of an isolated halo under each softening."""

import argparse
from pathlib import Path

import numpy as np

import nova_mpi
from benchmarks.gravity import ewald
from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.particles import Box, Particles, to_fixed_point
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.choice import complete_gravity
from nova_mpi.gravity.tree.solver import TreeSolver
from nova_mpi.integrator.leapfrog import Leapfrog
from nova_mpi.parallel.comm import serial
from nova_mpi.parameters import Parameters

SOFTENINGS = ("fixed", "adaptive", "conservative", "nova")
COUPLING = 1.5  # of the Einstein–de Sitter box at a = 1: dp/dt = −1.5 ∇φ
HALO_RADIUS = 0.004  # in boxes: so dense a halo hardly feels the expansion


def start(x, momentum, mass=None, time=None, **gravity) -> Leapfrog:
    """In an Einstein–de Sitter box at a = 1. Each particle's ID is its row."""
    box = Box(Cosmology(1.0, 0.0, 0.7), 10.0, 1.0, len(x), 1.0)
    table = {"initial_conditions": {"kind": "pancake", "particles_per_side": 2}, "time": time or {}}
    parameters = Parameters.model_validate(table | {"gravity": {"solver": "tree", **gravity}})
    parameters = complete_gravity(parameters, box)
    mass = None if mass is None else mass / mass.mean()
    particles = Particles.create(to_fixed_point(x), momentum, np.arange(len(x)), mass)
    solver = TreeSolver(parameters, box, ParticleStore(serial(), particles))
    return Leapfrog(solver, box, parameters.time)


def tree_forces(x, mass=None, **gravity) -> np.ndarray:
    """−∇φ, from the momentum that a very short step gives to particles at rest."""
    leapfrog, span = start(x, np.zeros(x.shape), mass, **gravity), 1e-9
    leapfrog.advance(1 + span)
    particles = leapfrog.particles
    return particles.momentum[np.argsort(particles.ids)] / (COUPLING * span)


def relative_errors(force: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.linalg.norm(force - exact, axis=1) / np.linalg.norm(exact, axis=1)


def halo_energy_error(softening: str, count: int, heat: float, seed: int, **time) -> float:
    """The largest |ΔE/E| of a Plummer sphere in ten dynamical times.

    Its speeds are `heat` times those of equilibrium.
    """
    random = np.random.default_rng(seed)
    directions = random.normal(size=(2, count, 3))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    r = (random.uniform(0, 0.98, count) ** (-2 / 3) - 1) ** -0.5
    # Over the escape speed, q has the density q² (1 − q²)^(7/2).
    speed = np.sqrt(random.beta(1.5, 4.5, count) * 2 / np.sqrt(1 + r * r))
    unit = np.sqrt(COUPLING / (4 * np.pi * HALO_RADIUS))
    x = 0.4 + HALO_RADIUS * r[:, None] * directions[0]
    momentum, crossing = heat * unit * speed[:, None] * directions[1], HALO_RADIUS / unit
    time = {"max_expansion": crossing / 4} | time
    leapfrog = start(x, momentum, time=time, softening=softening, softening_length=2e-3)
    errors = []
    for a in np.exp(crossing * np.arange(1, 11)):
        while leapfrog.box.a < a:
            leapfrog.advance(a)
        budget = leapfrog.state().scalars["energy"]
        errors.append((budget["kinetic"] + budget["potential"]) / budget["expected"] - 1)
    return float(np.abs(errors).max())


def print_forces(path: Path, count: int) -> None:
    snapshot = nova_mpi.load_snapshot(path)
    x, mass = snapshot.position.astype(float) / snapshot.box.size, snapshot.mass.astype(float)
    mass = np.broadcast_to(mass / np.mean(mass), len(x))
    targets = np.random.default_rng(0).choice(len(x), min(count, len(x)), replace=False)
    h = 1.4 / 30 * np.cbrt(mass / len(x))
    exact = ewald.forces(x, mass / len(x), h, targets)
    print("| Force error | Median | 90% | 99% | Within 1% |\n|---|---|---|---|---|")
    for name, keys in (("default", {}), ("every node opened", {"force_accuracy": 1e-9})):
        force = tree_forces(x, mass if np.ptp(mass) else None, **keys)
        errors = relative_errors(force[targets], exact)
        shares = [*np.percentile(errors, [50, 90, 99]), np.mean(errors < 0.01)]
        print(f"| {name} |", " | ".join(f"{share:.2%}" for share in shares), "|")


def print_energies(count: int, seeds: int) -> None:
    print("| Largest ΔE/E | In equilibrium | From half the speeds |\n|---|---|---|")
    for softening in SOFTENINGS:
        errors = [
            [halo_energy_error(softening, count, heat, seed) for seed in range(seeds)]
            for heat in (1.0, 0.5)
        ]
        print(f"| {softening} |", " | ".join(f"{min(e):.3%} to {max(e):.3%}" for e in errors), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snapshot", nargs="?", type=Path, help="without one, the halo is run")
    parser.add_argument("--particles", type=int, default=2000, help="to test, or in the halo")
    parser.add_argument("--seeds", type=int, default=3, help="of the halo")
    options = parser.parse_args()
    if options.snapshot:
        print_forces(options.snapshot, options.particles)
    else:
        print_energies(options.particles, options.seeds)


if __name__ == "__main__":
    main()
