"""Zooms by one level, against their parent and a uniform run at their own resolution.

python -m benchmarks.initial_conditions.zooms DIRECTORY --seeds 1 2 --halos 5

Runs that are finished in DIRECTORY are kept. Times are CPU seconds of the whole `nova-mpi run`, on
one rank and without CAMB.
"""

import argparse
import resource
from pathlib import Path

import numpy as np
import tomli_w

import nova_mpi
from benchmarks.cases import COLD_COSMOLOGY
from benchmarks.probe import nova
from nova_mpi.io import names

CORE = 0.2  # of the uniform run's R200c


class Finished:
    """A run to a = 1, with its halos."""

    def __init__(self, directory: Path, text: str, *overrides: str) -> None:
        self.directory, record = directory, directory / "cpu_seconds"
        if not record.exists():
            file = directory.with_suffix(".toml")
            file.write_text(text)
            keys = f"output.directory={directory.name}", "output.overwrite=true", *overrides
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            nova("run", file, *(f"--set={key}" for key in keys))
            seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
            nova("halos", directory)
            record.write_text(str(seconds))
        self.seconds = float(record.read_text())
        snapshot = names.list_snapshots(directory)[0]
        self.particles = nova_mpi.load_snapshot(snapshot)
        self.halos = nova_mpi.load_catalogue(names.catalogue_path(snapshot)).halos

    def _distances(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        size = self.particles.box.size
        return np.linalg.norm((points - centre + size / 2) % size - size / 2, axis=1)

    def partner(self, halo: np.void) -> np.void:
        """The heaviest halo within the R200c of another run's."""
        near = self.halos[self._distances(self.halos["position"], halo["position"]) < halo["r200c"]]
        return near[near["mass"].argmax()]

    def mass_within(self, halo: np.void, radius: float) -> float:
        inside = self._distances(self.particles.position, halo["position"]) < radius
        return self.particles.mass[inside].sum()

    def nearest_heavy(self, halo: np.void) -> float:
        """In R200c."""
        heavy = self.particles.position[self.particles.mass > 2 * self.particles.mass.min()]
        return self._distances(heavy, halo["position"]).min() / halo["r200c"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("directory", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--halos", type=int, default=5, help="the heaviest of each parent")
    parser.add_argument("--side", type=int, default=64, help="of the parent")
    parser.add_argument("--box-size", type=float, default=64.0)
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    directory = options.directory.resolve()
    directory.mkdir(parents=True, exist_ok=True)

    start = {"kind": "gaussian", "particles_per_side": options.side, "box_size": options.box_size}
    table = {"cosmology": COLD_COSMOLOGY, "initial_conditions": start, "output": {"summary": False}}
    table["refinement"] = {"rule": "standard"}
    text, finer = tomli_w.dumps(table), f"initial_conditions.particles_per_side={2 * options.side}"
    # The first run computes the spectrum for the rest, and compiles the kernels.
    tiny = "initial_conditions.particles_per_side=16", *options.set
    spectrum = Finished(directory / "spectrum", text, *tiny).directory / names.SPECTRUM
    print(
        "| Seed | Row | M200c [Msun/h] | Nearest heavy particle [R200c] | M200c over the parent's "
        "| over the uniform run's | Core mass over the uniform run's | Time over its time |"
    )
    print("|---" * 8 + "|")
    for seed in options.seeds:
        keys = f"initial_conditions.seed={seed}", f"initial_conditions.power_spectrum={spectrum}"
        parent = Finished(directory / f"parent-{seed}", text, *keys, *options.set)
        uniform = Finished(directory / f"uniform-{seed}", text, *keys, finer, *options.set)
        hosts = np.flatnonzero(parent.halos["host"] < 0)
        for row in hosts[np.argsort(-parent.halos["m200c"][hosts])][: options.halos]:
            file = nova("zoom", parent.directory, "--halo", row, "--levels", 1)
            zoom = Finished(directory / f"zoom-{seed}-{row}", file)
            before = parent.halos[row]
            ours, theirs = zoom.partner(before), uniform.partner(before)
            radius = CORE * theirs["r200c"]
            ratios = (
                zoom.nearest_heavy(ours),
                ours["m200c"] / before["m200c"],
                ours["m200c"] / theirs["m200c"],
                zoom.mass_within(ours, radius) / uniform.mass_within(theirs, radius),
                zoom.seconds / uniform.seconds,
            )
            columns = " | ".join(f"{ratio:.3f}" for ratio in ratios)
            print(f"| {seed} | {row} | {before['m200c']:.2e} | {columns} |", flush=True)


if __name__ == "__main__":
    main()
