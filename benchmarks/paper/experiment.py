"""What the paper's experiments share: options, runs that are made once, tables and figures."""

import argparse
import io
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from matplotlib.figure import Figure
from PIL import Image

import nova_mpi
from benchmarks.cases import COLD_COSMOLOGY
from nova_mpi.io.names import catalogue_path
from nova_mpi.parallel.failure import failing_together
from nova_mpi.parallel.launch import join_job
from nova_mpi.statistics.runs import Run

RULES = ("standard", "nova", "collapse")
COLOURS = {"standard": "C0", "nova": "C3", "collapse": "C2", "protohalo": "C1"}
COSMOLOGY = COLD_COSMOLOGY | {"wdm_mass": 0.2}
SMALL_BOX = 12.5  # Mpc/h: a quarter of the paper's, so 128³ particles resolve what its 512³ do
PAPER_BOX = 50.0
SEED = 5
CENSUS = ("Unflagged", "Spurious", "Caustic", "Deepest level")

Table = dict[str, dict[str, Any]]  # a parameter file


def lattice_level(particles: int) -> int:
    """The level that has one cell for each particle."""
    return particles.bit_length() - 1


def warm_parameters(
    rule: str, particles: int, box_size: float, min_particles: int = 32, seed: int = SEED
) -> Table:
    """The paper's set-up. Its table of levels implies a base mesh half as fine as the lattice."""
    return {
        "cosmology": COSMOLOGY,
        "initial_conditions": {
            "kind": "gaussian",
            "particles_per_side": particles,
            "box_size": box_size,
            "a_start": 0.02,
            "seed": seed,
            "lpt_order": 1,
        },
        "mesh": {"base_level": lattice_level(particles) - 1},
        "refinement": {"rule": rule, "min_particles": min_particles},
        "output": {"halos": True},
    }


class Experiment:
    """One script's options and output. Every method is collective."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.comm = join_job()
        self.particles: int = options.particles
        self.seed: int = getattr(options, "seed", SEED)
        self.directory: Path = options.directory

    def parameter_file(self, name: str, table: Table) -> Path:
        """Writes `name.toml`, whose output goes to the directory `name`."""
        output = table.get("output", {}) | {"directory": name, "summary": False}
        path, text = self.directory / f"{name}.toml", tomli_w.dumps(table | {"output": output})

        def write() -> None:
            if path.with_name(name).exists() and path.exists() and path.read_text() != text:
                raise nova_mpi.InputError(
                    f"{path.with_name(name)}: holds a run with other parameters. "
                    "Delete it, or choose another --directory"
                )
            self.directory.mkdir(parents=True, exist_ok=True)
            path.write_text(text)

        self.comm.on_root(write)
        return path

    def run(self, name: str, table: Table, label: str) -> Run:
        """Makes a run, continues it if it was cut short, or takes it as it is if it is finished."""
        path, output = self.parameter_file(name, table), self.directory / name
        status = output / "status"
        state = self.comm.on_root(lambda: status.read_text().strip() if status.exists() else None)
        if state != "finished":
            result = nova_mpi.resume(output) if state else nova_mpi.run(path)
            if not result.finished:
                raise nova_mpi.NovaError(f"{output}: stopped early; the same command continues it")
        return Run(output, label)

    def warm_run(
        self,
        rule: str,
        particles: int | None = None,
        box_size: float = SMALL_BOX,
        min_particles: int = 32,
    ) -> Run:
        particles = particles or self.particles
        name = f"wdm_L{box_size:g}_n{particles}_seed{self.seed}_{rule}_Nc{min_particles}"
        table = warm_parameters(rule, particles, box_size, min_particles, self.seed)
        return self.run(name, table, rule)

    def warm_runs(self) -> list[Run]:
        """Each rule; and first `standard` as it is usually run, with a base cell a particle."""
        n = self.particles
        table = warm_parameters("standard", n, SMALL_BOX, seed=self.seed)
        table["mesh"]["base_level"] += 1
        name = f"wdm_L{SMALL_BOX:g}_n{n}_seed{self.seed}_standard_Nc32_fine_base"
        return [self.run(name, table, "standard, fine base"), *map(self.warm_run, RULES)]

    def print_table(self, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """In Markdown."""
        if self.comm.is_root:
            for row in (header, ["---"] * len(header), *rows):
                print("|", " | ".join(map(str, row)), "|")
            print()

    def print_rows(self, rows: Sequence[dict[str, object]]) -> None:
        self.print_table(list(rows[0]), [list(row.values()) for row in rows])


def main(draw: Callable[..., Figure], smallest: int = 16, takes_runs: bool = False) -> None:
    """The command line of the script that defines `draw`."""
    script = sys.modules[draw.__module__]
    parser = argparse.ArgumentParser(description=script.__doc__)
    sizes = [n for n in (16, 32, 64, 128, 256, 512, 1024) if n >= smallest]
    add = parser.add_argument
    add("--particles", type=int, choices=sizes, default=128, help="a side, in the largest run")
    add("--seed", type=int, default=SEED, help="of the Gaussian fields")
    add("--directory", type=Path, default=Path("runs/paper"), help="keeps runs for later scripts")
    add("-o", "--output", type=Path, help="the PNG file; by default, in the directory")
    if takes_runs:
        add("runs", nargs="*", type=Path, help="directories of runs to draw instead")
    options = parser.parse_args()
    path = options.output or options.directory / f"{Path(sys.argv[0]).stem}.png"
    try:
        experiment = Experiment(options)
        with failing_together(experiment.comm):
            figure = draw(experiment, open_runs(options.runs)) if takes_runs else draw(experiment)
            experiment.comm.on_root(lambda: _save_small(figure, path))
    except nova_mpi.NovaError as error:
        sys.exit(f"error: {error}")


def open_runs(paths: list[Path]) -> list[Run]:
    """Each is labelled with its rule. Its particles are read only if the script needs them."""
    runs = [Run(path) for path in paths]
    kept = [catalogue_path(run.snapshot) for run in runs]
    runs = [Run(path) if path.exists() else run for run, path in zip(runs, kept, strict=True)]
    for run in runs:
        run.label = run.parameters.refinement.rule if run.parameters else run.label
    return runs


def _save_small(figure: Figure, path: Path) -> None:
    """With a palette, which makes a map a third of the size."""
    figure.savefig(raw := io.BytesIO(), format="png", dpi=90)
    image = Image.open(raw).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, "PNG", optimize=True)
    print(f"wrote {path}")


def dense_halos(run: Run) -> np.ndarray:
    """The bound halos that reach the virial density and lie in no other."""
    halos = run.catalogue.halos
    return halos[(halos["host"] < 0) & (halos["mvir"] > 0)]


def spurious_halos(run: Run) -> np.ndarray:
    """The relaxed halos that lie in no other, and that the finder flags as spurious."""
    halos = run.catalogue.halos
    return halos[(halos["host"] < 0) & halos["spurious"] & ~halos["caustic"]]


def census(run: Run) -> tuple[int, ...]:
    """The columns of `CENSUS`."""
    halos = run.catalogue.halos[run.catalogue.halos["host"] < 0]
    spurious, caustic = len(spurious_halos(run)), int(halos["caustic"].sum())
    return len(halos) - spurious - caustic, spurious, caustic, deepest_level(run)


def deepest_level(run: Run) -> int:
    """At any time in the run."""
    return int(run.history["max_level"].max())
