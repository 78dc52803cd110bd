"""The power of starts at z = 24, over that of a 2LPT start at z = 49.

python -m benchmarks.initial_conditions.late_start --seeds 1 2 3

The runs are `init cdm` with 64³ particles in 100 Mpc/h. Each row gives the mean over the seeds, and
their scatter, in bands of k over the Nyquist wavenumber; then the shell below half of it that is
farthest from 1, for each seed. With `--redshift 24` the late start takes no step, so the figures
are what the early one has lost by then.
"""

import argparse
import logging
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np

import nova_mpi
from benchmarks.probe import nova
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
    parser.add_argument("--orders", type=int, nargs="+", default=[3], help="at z = 24")
    parser.add_argument("--redshift", type=float, default=0.0, help="of the comparison")
    parser.add_argument("--solver", choices=["mesh", "tree"], default="mesh")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    log.addHandler(logging.NullHandler())
    keys = [
        *(f"initial_conditions.{key}" for key in ("particles_per_side=64", "box_size=100")),
        *(f"output.{key}" for key in ("overwrite=true", "summary=false")),
        f"output.scale_factors={1 / (1 + options.redshift)}",
        *options.set,
    ]
    edges = np.linspace(0, 0.5, BANDS + 1)
    print("| Order |", *(f"{a:g} to {b:g} |" for a, b in pairwise(edges)), "Worst shell |")
    print("|---" * (BANDS + 2) + "|")
    with tempfile.TemporaryDirectory(dir=".") as directory:
        file = Path(directory, "run.toml")
        file.write_text(nova("init", "cdm", "--solver", options.solver), encoding="utf-8")
        early = np.array([final_power(file, keys, s, 2, 0.02) for s in options.seeds])
        for order in options.orders:
            late = np.array([final_power(file, keys, s, order, 0.04) for s in options.seeds])
            excess = 100 * (late / early - 1)
            bands = [part.mean(axis=1) for part in np.array_split(excess, BANDS, axis=1)]
            cells = (f"{band.mean():+.2f} ± {band.std():.2f}% |" for band in bands)
            worst = ", ".join(f"{row[abs(row).argmax()]:+.2f}%" for row in excess)
            print(f"| {order} |", *cells, worst, "|", flush=True)


if __name__ == "__main__":
    main()
