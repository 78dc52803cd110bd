"""Scores refinement rules on the same initial conditions, against `standard`.

python -m benchmarks.refinement.scoreboard wdm128                  # every rule, on two base meshes
python -m benchmarks.refinement.scoreboard wdm128 --rows merging   # the options of `nova`
python -m benchmarks.refinement.scoreboard --box 16 --seed 7 --rows short
python -m benchmarks.refinement.scoreboard --box 16 --particles 64 --rows standard --recurrence
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.cases import CASES
from benchmarks.paper.experiment import (
    Experiment,
    Table,
    deepest_level,
    lattice_level,
    warm_parameters,
)
from nova_mpi import NovaError, match_halos
from nova_mpi.core.particles import from_fixed_point
from nova_mpi.statistics.runs import Run

CORE_RADIUS = 0.2  # mean particle spacings
LARGE = 3000  # particles
VARIANTS: dict[str, dict[str, Any]] = {
    "standard": {"rule": "standard"},
    "none": {"rule": "none"},
    "nova": {"rule": "nova"},
    "collapse": {"rule": "collapse"},
    "collapse-loose": {"rule": "collapse", "contraction": 0.3, "dispersion_ratio": 8},
    "nova-retest": {"rule": "nova", "merge": "retest"},
    "nova-hysteresis": {"rule": "nova", "merge": "hysteresis"},
    "nova-lifetime-16": {"rule": "nova", "merge": "retest", "min_lifetime": 16},
    "nova-eta-follows-count": {"rule": "nova", "eta_follows_count": True},
    "nova-eta-doubles-each-level": {"rule": "nova", "eta_per_level": 2},
}
# A variant, and how many levels its base mesh is above the particle lattice.
ROWS = {
    "rules": [(name, up) for up in (0, 1) for name in ("standard", "none", "nova", "collapse")],
    "merging": [("standard", 0), *((name, 1) for name in VARIANTS if "nova" in name)],
    "short": [("standard", 0), ("nova", 1), ("collapse", 1), ("collapse-loose", 1)],
    "standard": [("standard", 0)],
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("case", nargs="?", choices=CASES, help="a named case; without one, a box of your choice")
    add("--start", type=Path, metavar="FILE", help="the named case's particles")
    add("--rows", choices=ROWS, default="rules")
    add("--particles", type=int, default=128, help="a side, in a generated box")
    add("--box", type=float, default=12.5, help="its size in Mpc/h")
    add("--seed", type=int, default=5)
    add("--recurrence", action="store_true", help="look for its halos with 8 times the particles")
    add("--directory", type=Path, default=Path("runs/scoreboard"), help="keeps runs for next time")
    options = parser.parse_args()
    if options.case and options.recurrence:
        parser.error("--recurrence needs a generated box")
    return options


def start_of(options: argparse.Namespace, finer: int = 0) -> tuple[str, Table, int]:
    """A name for the initial conditions, their parameters, and the level of their lattice."""
    if not options.case:
        side = options.particles << finer
        table = warm_parameters("standard", side, options.box, seed=options.seed)
        return f"L{options.box:g}_n{side}_seed{options.seed}", table, lattice_level(side)
    case = CASES[options.case]
    name = options.case + (f"_{options.start.stem}" if options.start else "")
    return name, case.table(options.start) | {"output": {"halos": True}}, case.base_level


def make_run(
    experiment: Experiment, start: tuple[str, Table, int], variant: str, up: int
) -> tuple[Run, float]:
    """The run, and the CPU seconds that it took on all ranks, with its halo catalogue."""
    name, table, lattice = start
    name = f"{name}_{variant}_base{lattice - up}"
    refinement = table["refinement"] | VARIANTS[variant]
    table = table | {"mesh": {"base_level": lattice - up}, "refinement": refinement}
    before = time.process_time()
    run = experiment.run(name, table, variant)
    seconds, record = experiment.comm.sum(time.process_time() - before), run.path / "cpu_seconds"
    experiment.comm.on_root(lambda: record.exists() or record.write_text(f"{seconds}\n"))
    return run, float(record.read_text())


def spurious_rows(run: Run, relaxed: bool = True) -> np.ndarray:
    """Bound halos that lie in no other, reach the virial density, and are flagged as spurious.

    Without `relaxed`, dense pieces of filaments count too, which the finder flags as caustics.
    """
    halos = run.catalogue.halos
    dense = ~halos["caustic"] if relaxed else halos["mvir"] > 0
    return np.flatnonzero(halos["spurious"] & (halos["host"] < 0) & dense)


def large_rows(run: Run) -> np.ndarray:
    """The heaviest first. Long caustics can hold as many particles, but have no virial mass."""
    halos = run.catalogue.halos
    rows = np.flatnonzero((halos["host"] < 0) & (halos["mvir"] > LARGE * run.box.particle_mass))
    return rows[np.argsort(-halos["mvir"][rows])]


def core_counts(run: Run, rows: np.ndarray) -> int:
    x, radius = from_fixed_point(run.contents[0].position), CORE_RADIUS * run.box.mean_spacing
    centres = run.catalogue.halos["position"][rows[rows >= 0]] / run.box.size
    near = cKDTree(centres % 1, boxsize=1).query(x, distance_upper_bound=radius / run.box.size)[0]
    return run.comm.sum(int(np.isfinite(near).sum()))


def score(run: Run, standard: Run) -> dict[str, object]:
    large = large_rows(standard)
    partners = match_halos(standard.catalogue, run.catalogue)[large]
    mass = np.where(partners >= 0, run.catalogue.halos["mvir"][partners], 0.0)
    ratios = mass / standard.catalogue.halos["mvir"][large]
    cores = core_counts(run, partners[:5]) / max(1, core_counts(standard, large[:5]))
    return {
        "Spurious": len(spurious_rows(run)),
        "With caustics": len(spurious_rows(run, relaxed=False)),
        "Core mass": f"{cores:.2f}",
        "Large halos": len(large_rows(run)),
        "Their masses": f"{ratios.min():.2f} to {ratios.max():.2f}" if len(large) else "",
        "Groups of 100": int((run.catalogue.groups["size"] >= 100).sum()),
        "Deepest level": deepest_level(run),
    }


def overlaps(run: Run, finer: Run, rows: np.ndarray) -> np.ndarray:
    """For each halo, s²/(v1 v2) of its best partner among the finer run's bound halos, where v1
    and v2 are their volumes in the initial lattice and s is what they share.

    Nearness is no test: a filament has beads all along it at any resolution.
    """
    side, catalogue = round(run.box.particle_count ** (1 / 3)), finer.catalogue
    owner = np.full((2 * side) ** 3, -1, np.int32)
    for halo in range(len(catalogue.halos)):
        owner[catalogue.members(halo) - 1] = halo
    # The owners of the eight finer particles that take each coarse one's place.
    owner = owner.reshape((side, 2) * 3).transpose(0, 2, 4, 1, 3, 5).reshape(-1, 8)
    best = []
    for row in rows:
        owners = owner[run.catalogue.members(row) - 1]
        shared = np.bincount(owners[owners >= 0], minlength=len(catalogue.halos))
        best.append((shared**2 / (owners.size * catalogue.halos["size"])).max(initial=0))
    return np.array(best)


def report_recurrence(experiment: Experiment, run: Run, finer: Run) -> None:
    rows = []
    for kind, choose in (("spurious", spurious_rows), ("large", large_rows)):
        overlap = overlaps(run, finer, choose(run))
        median = f"{np.median(overlap):.2f}" if len(overlap) else ""
        rows.append((kind, len(overlap), (overlap > 0.5).sum(), median, len(choose(finer))))
    header = ("Halos", "Number", "Overlap above 0.5", "Median overlap", "Number in the finer run")
    experiment.print_table(header, rows)


def main() -> None:
    options = parse_arguments()
    experiment, start = Experiment(options), start_of(options)
    standard, standard_seconds = make_run(experiment, start, "standard", 0)
    rows = []
    for variant, up in ROWS[options.rows]:
        run, seconds = make_run(experiment, start, variant, up)
        cost = {"CPU time": f"{seconds / standard_seconds:.2f}"}
        rows.append({"Rule": variant, "Base": start[2] - up} | score(run, standard) | cost)
    experiment.print_table(list(rows[0]), [list(row.values()) for row in rows])
    if options.recurrence:
        finer, _ = make_run(experiment, start_of(options, finer=1), "standard", 0)
        report_recurrence(experiment, standard, finer)


if __name__ == "__main__":
    try:
        main()
    except NovaError as error:
        sys.exit(f"error: {error}")
