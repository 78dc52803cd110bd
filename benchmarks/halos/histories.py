"""Holds the mean main-branch history of cold halos to the fit of Fakhouri et al. (2010).

python -m benchmarks.halos.histories --seeds 1 2

Each figure is the hosts' mean M(z)/M(0) over the fit's, with the error of that mean.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.probe import nova
from nova_mpi import Trees, load_trees

REDSHIFTS = np.array([0.25, 0.5, 1.0, 1.5, 2.0])
MILLENNIUM = {"omega_matter": 0.25, "omega_lambda": 0.75, "h": 0.73, "sigma_8": 0.9, "n_s": 1.0}
_YEARS = 9.778e9  # 1/H0, times h


def fitted(trees: Trees, mass: np.ndarray) -> np.ndarray:
    """M(z)/M(0), from dM/dt = 46.1 Msun/yr (M / 1e12 Msun)^1.1 (1 + 1.11 z) H(z)/H0."""
    h = trees.box.cosmology.h

    def slope(z: float, m: np.ndarray) -> np.ndarray:
        return -46.1 * _YEARS / h * (m / 1e12) ** 1.1 * (1 + 1.11 * z) / (1 + z)

    history = solve_ivp(slope, (0, REDSHIFTS[-1]), mass / h, t_eval=REDSHIFTS, rtol=1e-6).y
    return history / (mass / h)[:, None]


def group_masses(halos: np.ndarray) -> np.ndarray:
    """The bound mass of a whole group for its first halo, and their own for the others."""
    first = halos["first_in_group"]
    total = np.bincount(first, halos["mass"], len(halos))
    return np.where(first == np.arange(len(halos)), total, halos["mass"])


def histories(trees: Trees, least_members: int, definition: str) -> tuple[np.ndarray, np.ndarray]:
    """M(z)/M(0) of each large host, and its fit. A branch has no mass before it is first seen."""
    halos, a = trees.halos, trees.scale_factors
    mass = group_masses(halos) if definition == "group" else halos[definition]
    first = halos["first_in_group"] == np.arange(len(halos))
    (hosts,) = np.nonzero((halos["a"] == 1) & first & (halos["size"] >= least_members))
    found = []
    for host in hosts:
        branch = trees.main_branch(host)[::-1]
        masses = np.interp(a, halos["a"][branch], mass[branch], left=0)
        found.append(np.interp(1 / (1 + REDSHIFTS), a, masses) / masses[-1])
    return np.array(found), fitted(trees, mass[hosts]) if found else np.array([])


def simulate(seed: int, overrides: list[str], scratch: Path) -> Path:
    """`init cdm` with 64³ particles in the fit's cosmology, and 16 snapshots from z = 3."""
    file, directory = scratch / "cdm.toml", scratch / str(seed)
    file.write_text(nova("init", "cdm"), encoding="utf-8")
    keys = (
        *(f"cosmology.{key}={value}" for key, value in MILLENNIUM.items()),
        *(f"initial_conditions.{key}" for key in ("particles_per_side=64", "box_size=50")),
        f"initial_conditions.{seed=}",
        f"output.scale_factors={np.geomspace(0.25, 1, 16).tolist()}",
        *(f"output.{key}" for key in (f"directory={seed}", "halos=true", "summary=false")),
    )
    nova("run", file, *(f"--set={key}" for key in (*keys, *overrides)))
    nova("trees", directory)
    return directory / "trees.hdf5"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trees", type=Path, nargs="*", help="of cold runs that end at a = 1")
    parser.add_argument("--seeds", type=int, nargs="+", default=[], help="of runs to make now")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    parser.add_argument("--least-members", type=int, nargs="+", default=[300, 1000, 3000])
    parser.add_argument("--mass", choices=["group", "m200m", "mvir", "m200c"], default="group")
    options = parser.parse_args()
    if not options.trees and not options.seeds:
        parser.error("name files of trees, or --seeds")
    with tempfile.TemporaryDirectory() as scratch:
        made = [simulate(seed, options.set, Path(scratch)) for seed in options.seeds]
        runs = [load_trees(file) for file in (*options.trees, *made)]
    print("| Least members | Hosts |", *(f"z = {z:g} |" for z in REDSHIFTS))
    print("|---" * (2 + len(REDSHIFTS)) + "|")
    for least in options.least_members:
        results = [found for run in runs if len((found := histories(run, least, options.mass))[0])]
        if not results:
            print(f"| {least} | 0 |")
            continue
        ours, theirs = map(np.concatenate, zip(*results, strict=True))
        ratio, error = np.array([ours.mean(0), ours.std(0) / len(ours) ** 0.5]) / theirs.mean(0)
        figures = (f"{r:.2f} ± {e:.2f} |" for r, e in zip(ratio, error, strict=True))
        print(f"| {least} | {len(ours)} |", *figures)


if __name__ == "__main__":
    main()
