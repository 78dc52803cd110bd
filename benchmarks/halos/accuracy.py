"""Holds the analysis to independent answers: mock halos, and other codes on a cold run.

python -m benchmarks.halos.speed cdm64 --keep cdm64
python -m benchmarks.halos.accuracy cdm64/output
"""

import argparse
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from nova_mpi import load_snapshot
from nova_mpi.core.particles import from_fixed_point
from nova_mpi.statistics.mass_function import cumulative, halo_masses
from nova_mpi.statistics.power import power_spectrum
from nova_mpi.statistics.runs import Run

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from mock_halos import NFW, Mock


def mock_halos(count: int, trials: int = 12) -> None:
    errors = []
    for seed, concentration in enumerate(np.geomspace(4, 15, trials)):
        mock, truth = Mock(6 * count, seed=seed), NFW(count, concentration, (0, 0, 0))
        mock.add_halo(truth)
        halo = mock.catalogue().halos[0]
        mass = count * mock.box.particle_mass
        errors.append((halo["m200c"] / mass - 1, halo["concentration"] / concentration - 1))
    mass_error, concentration_error = np.abs(errors).max(axis=0)
    print(
        f"{trials} NFW halos of {count} particles, largest errors: "
        f"M200c {mass_error:.1%}, concentration {concentration_error:.1%}"
    )


def groups(run: Run, script: Path) -> None:
    """`script` is an outside one that defines `friends_of_friends(tree, linking_length)`."""
    particles, box = run.contents
    tree = cKDTree(from_fixed_point(particles.position), boxsize=1)
    link = runpy.run_path(str(script))["friends_of_friends"]
    sizes = np.bincount(link(tree, 0.2 * box.mean_spacing / box.size))
    theirs, ours = np.sort(sizes[sizes >= 20])[::-1], run.catalogue.groups["size"]
    same = np.array_equal(ours, theirs)
    print(f"groups: {len(ours)}, {script.name} {len(theirs)}; equal sizes: {same}")


def host_masses(run: Run) -> None:
    snapshot, halos, box = load_snapshot(run.snapshot), run.catalogue.halos, run.box
    critical = box.cosmology.mean_density / box.cosmology.omega_matter_at(box.a)
    hosts, errors = halos[halos["host"] < 0], []
    for host in hosts[hosts["m200c"] > 0]:
        apart = (snapshot.position - host["position"] + box.size / 2) % box.size - box.size / 2
        r = np.linalg.norm(apart, axis=1)
        near = np.flatnonzero(r < max(3 * host["r200c"], 3 * box.mean_spacing))
        order = near[np.argsort(r[near])]
        mass = np.cumsum(snapshot.mass[order])
        thin = mass < 200 * critical * 4 / 3 * np.pi * r[order] ** 3
        errors.append(abs(host["m200c"] / mass[8 + thin[9:].argmax()] - 1))
    print(
        f"M200c of {len(errors)} hosts against a direct count: within {max(errors):.2%}; "
        f"{len(hosts) - len(errors)} more are below the threshold at their tenth particle"
    )


def power(run: Run) -> None:
    if not find_spec("Pk_library"):
        return print("power: skipped, since Pylians is not installed")
    from MAS_library import MA
    from Pk_library import Pk

    particles, box = run.contents
    ours = power_spectrum(run.comm, particles, box)
    density = np.zeros((2 * ours.mesh,) * 3, np.float32)
    position = (from_fixed_point(particles.position) * box.size).astype(np.float32)
    MA(position, density, box.size, "PCS")
    theirs = Pk(density / density.mean() - 1, box.size, 0, "PCS", 1, False).Pk[:, 0]
    below = slice(ours.mesh // 4)
    error = np.abs(ours.power[below] / theirs[below] - 1).max()
    print(f"power against Pylians, below half the Nyquist wavenumber: within {error:.3%}")


def mass_function(run: Run) -> None:
    particles = np.array([100, 300, 1000, 3000])
    mass = particles * run.box.particle_mass
    found = cumulative(halo_masses(run.catalogue), run.box.size, mass).halos
    expected = run.theory.mass_function(mass, run.box)[0] * run.box.size**3
    for least, ours, theirs in zip(particles, found, expected, strict=True):
        print(f"M200m above {least} particles: {ours} halos, Tinker {theirs:.1f}")
    halos = run.catalogue.halos
    for least in (20, 50):
        chosen = halos[halos["size"] >= least]
        flagged = ", ".join(f"{chosen[flag].sum()} {flag}" for flag in ("spurious", "caustic"))
        print(f"of {len(chosen)} halos with {least} members or more: {flagged}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path, help="a cold run's directory, or a snapshot")
    parser.add_argument("--linear-power", type=Path, help="its spectrum, if it has none")
    parser.add_argument("--measure", type=Path, metavar="SCRIPT", help="an outside group finder")
    options = parser.parse_args()
    cold = Run(options.run, linear_power=options.linear_power)
    if options.measure:
        groups(cold, options.measure)
    host_masses(cold)
    power(cold)
    mass_function(cold)
    for count in (2000, 20_000):
        mock_halos(count)
