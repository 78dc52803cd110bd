"""Holds the mean main-branch history of cold halos to the fit of Fakhouri et al. (2010).

python -m benchmarks.halos.histories --seeds 1 2 3
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from scipy.integrate import solve_ivp

from benchmarks.cases import CASES
from benchmarks.probe import call
from nova_mpi import Trees, load_trees

REDSHIFTS = np.array([0.25, 0.5, 1.0, 1.5, 2.0])
_YEARS = 9.778e9  # 1/H0, times h


def fitted(trees: Trees, mass: np.ndarray) -> np.ndarray:
    """M(z)/M(0), from dM/dt = 46.1 Msun/yr (M / 1e12 Msun)^1.1 (1 + 1.11 z) H(z)/H0."""
    h = trees.box.cosmology.h

    def slope(z: float, m: np.ndarray) -> np.ndarray:
        return -46.1 * _YEARS / h * (m / 1e12) ** 1.1 * (1 + 1.11 * z) / (1 + z)

    history = solve_ivp(slope, (0, REDSHIFTS[-1]), mass / h, t_eval=REDSHIFTS, rtol=1e-6).y
    return history / (mass / h)[:, None]


def histories(trees: Trees, least_members: int) -> tuple[np.ndarray, np.ndarray]:
    """M(z)/M(0) of each large host, and its fit. A branch has no mass before it is first seen."""
    halos, a = trees.halos, trees.scale_factors
    (hosts,) = np.nonzero(
        (halos["a"] == 1) & ~halos["is_subhalo"] & (halos["size"] >= least_members)
    )
    found = []
    for host in hosts:
        branch = halos[trees.main_branch(host)[::-1]]
        masses = np.interp(a, branch["a"], branch["m200m"], left=0)
        found.append(np.interp(1 / (1 + REDSHIFTS), a, masses) / masses[-1])
    return np.array(found), fitted(trees, halos["m200m"][hosts])


def simulate(seed: int, base_level: int, scratch: Path) -> Path:
    """`cdm64` with another seed, and 16 snapshots from z = 3."""
    table, file = CASES["cdm64"].table(), scratch / f"{seed}.toml"
    table["initial_conditions"]["seed"], table["mesh"]["base_level"] = seed, base_level
    times = np.geomspace(0.25, 1, 16).tolist()
    table["output"] = {"directory": str(seed), "scale_factors": times, "halos": True}
    file.write_text(tomli_w.dumps(table), encoding="utf-8")
    call([sys.executable, "-m", "nova_mpi", "run", file])
    call([sys.executable, "-m", "nova_mpi", "trees", scratch / str(seed)])
    return scratch / str(seed) / "trees.hdf5"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trees", type=Path, nargs="*", help="of cold runs that end at a = 1")
    parser.add_argument("--seeds", type=int, nargs="+", default=[], help="of cdm64, to run now")
    parser.add_argument("--base-level", type=int, default=6, help="of those runs")
    parser.add_argument("--least-members", type=int, default=300, help="of a host at a = 1")
    options = parser.parse_args()
    if not options.trees and not options.seeds:
        parser.error("name files of trees, or --seeds")
    with tempfile.TemporaryDirectory() as scratch:
        files = [
            *options.trees,
            *(simulate(seed, options.base_level, Path(scratch)) for seed in options.seeds),
        ]
        results = [histories(load_trees(file), options.least_members) for file in files]
    print(f"mean M200m(z)/M200m(0) over the fit's, at z = {', '.join(map(str, REDSHIFTS))}")
    everything = tuple(map(np.concatenate, zip(*results, strict=True)))
    for name, (ours, theirs) in zip([*files, "all"], [*results, everything], strict=True):
        ratio, error = np.array([ours.mean(0), ours.std(0) / len(ours) ** 0.5]) / theirs.mean(0)
        figures = ", ".join(f"{r:.2f} ± {e:.2f}" for r, e in zip(ratio, error, strict=True))
        print(f"{name}, {len(ours)} hosts: {figures}")


if __name__ == "__main__":
    main()
