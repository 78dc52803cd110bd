"""The power at z = 0 of starts at z = 24, over that of a 2LPT start at z = 49.

python -m benchmarks.initial_conditions.late_start --seeds 1 2 3 --set mesh.base_level=7

Each row gives the mean over the seeds, and their scatter, in bands of k over the Nyquist
wavenumber; then the shell below half of it that is farthest from 1, for each seed.
"""

import argparse
import logging
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import tomli_w

import nova_mpi
from benchmarks.cases import COLD_COSMOLOGY
from nova_mpi.core.log import log
from nova_mpi.io.reading import read_particles
from nova_mpi.parallel.comm import world
from nova_mpi.statistics.power import power_spectrum

BANDS = 4


def final_power(file: Path, overrides: list[str], seed: int, order: int, a: float) -> np.ndarray:
    keys = (
        f"initial_conditions.{key}" for key in (f"{seed=}", f"lpt_order={order}", f"a_start={a}")
    )
    snapshot = nova_mpi.run(file, [*overrides, *keys]).snapshots[-1]
    spectrum = power_spectrum(world(), *read_particles(world(), snapshot))
    return spectrum.power[: spectrum.mesh // 8 - 1]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--orders", type=int, nargs="+", default=[1, 2, 3], help="at z = 24")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    log.addHandler(logging.NullHandler())
    table = {
        "cosmology": COLD_COSMOLOGY,
        "initial_conditions": {"kind": "gaussian", "particles_per_side": 64, "box_size": 100.0},
        "refinement": {"rule": "standard"},
        "output": {"overwrite": True, "summary": False},
    }
    edges = np.linspace(0, 0.5, BANDS + 1)
    print("| Order |", *(f"{a:g} to {b:g} |" for a, b in pairwise(edges)), "Worst shell |")
    print("|---" * (BANDS + 2) + "|")
    with tempfile.TemporaryDirectory(dir=".") as directory:
        file = Path(directory, "run.toml")
        file.write_text(tomli_w.dumps(table))
        early = np.array([final_power(file, options.set, s, 2, 0.02) for s in options.seeds])
        for order in options.orders:
            late = np.array([final_power(file, options.set, s, order, 0.04) for s in options.seeds])
            excess = 100 * (late / early - 1)
            bands = [part.mean(axis=1) for part in np.array_split(excess, BANDS, axis=1)]
            cells = (f"{band.mean():+.2f} ± {band.std():.2f}% |" for band in bands)
            worst = ", ".join(f"{row[abs(row).argmax()]:+.2f}%" for row in excess)
            print(f"| {order} |", *cells, worst, "|", flush=True)


if __name__ == "__main__":
    main()
