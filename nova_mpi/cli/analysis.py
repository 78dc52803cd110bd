"""The subcommands halos, power and plot: analysing a run."""

from __future__ import annotations

from enum import StrEnum
from math import inf, isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.process import long_lived
from nova_mpi.io.names import catalogue_path

if TYPE_CHECKING:
    from nova_mpi.statistics.runs import Run

app = typer.Typer()

MAP_KINDS = ("density", "particles", "refinement")
KINDS = (*MAP_KINDS, "mass-function", "profiles", "power", "history", "summary")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


class Axis(StrEnum):
    x = "x"
    y = "y"
    z = "z"


class Mass(StrEnum):
    mean = "200m"
    critical = "200c"
    virial = "vir"
    bound = "bound"
    fof = "fof"


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < inf:
        raise typer.BadParameter("must be a positive number")
    return value


Snapshot = Annotated[
    Path, typer.Argument(help="A snapshot in any format, or a run's directory for its last one.")
]
WdmMass = Annotated[
    float | None,
    typer.Option(callback=_positive, help="The relic's mass in keV, if the run did not state it."),
]
LinearPower = Annotated[
    Path | None, typer.Option(help="A cold z = 0 table of k and P, if the run has none.")
]
HeaderKeys = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="What a file's header leaves open."),
]
Mesh = Annotated[
    int | None,
    typer.Option(min=4, help="Cells a side for the spectrum. By default, two for each particle."),
]


def _output(default: str) -> typer.models.OptionInfo:
    return typer.Option("--output", "-o", help=f"The file to write. By default, {default}.")


@app.command()
def halos(
    snapshot: Snapshot,
    output: Annotated[Path | None, _output("halos_NNN.hdf5 beside the snapshot")] = None,
    initial_conditions: Annotated[
        Path | None, typer.Option(help="For protohalo shapes. By default, the run's own.")
    ] = None,
    wdm_mass: WdmMass = None,
    overrides: HeaderKeys = None,
    linking_length: Annotated[
        float, typer.Option(max=1, callback=_positive, help="In mean particle spacings.")
    ] = 0.2,
    min_members: Annotated[int, typer.Option(min=10, help="Of a group or a halo.")] = 20,
    unbind: Annotated[bool, typer.Option(help="Keep only self-bound particles in halos.")] = True,
    softening: Annotated[
        float, typer.Option(callback=_positive, help="For binding energies, in mean spacings.")
    ] = 0.02,
    sorted_copy: Annotated[
        Path | None,
        typer.Option(help="A directory for a halo-sorted snapshot and catalogue, for pynbody."),
    ] = None,
) -> None:
    """Find halos and subhalos, flag the doubtful ones, and write a catalogue."""
    with long_lived():
        from nova_mpi.halos.finder import Settings
        from nova_mpi.statistics.products import save_halos, save_sorted
        from nova_mpi.statistics.runs import Run

    run = Run(
        snapshot,
        wdm_mass=wdm_mass,
        overrides=overrides or (),
        initial_conditions=initial_conditions,
    )
    output = output or catalogue_path(run.snapshot)
    _prepare(run, output)
    if sorted_copy and sorted_copy.resolve() in (run.directory.resolve(), output.resolve()):
        raise InputError(f"--sorted-copy: {sorted_copy} must be a directory of its own")
    found = save_halos(run, output, Settings(linking_length, min_members, unbind, softening))
    if sorted_copy:
        save_sorted(run, found, sorted_copy)
    elif "fof_subhalo_tab_" in output.name:
        log.warning(f"pynbody cannot open {output}: it needs the files that --sorted-copy writes")


@app.command()
def power(
    snapshot: Snapshot,
    output: Annotated[Path, _output("power.txt")] = Path("power.txt"),
    mesh: Mesh = None,
    wdm_mass: WdmMass = None,
    overrides: HeaderKeys = None,
    linear_power: LinearPower = None,
) -> None:
    """Write the matter power spectrum as a table: k, P, modes and linear theory."""
    from nova_mpi.statistics.products import save_power
    from nova_mpi.statistics.runs import Run

    run = Run(snapshot, wdm_mass=wdm_mass, overrides=overrides or (), linear_power=linear_power)
    _prepare(run, output)
    save_power(run, output, mesh)


@app.command()
def plot(
    kind: Annotated[
        str, typer.Argument(help=f"{', '.join(KINDS)}; or maps joined by commas, for a row each.")
    ],
    paths: Annotated[list[Path], typer.Argument(help="Run directories, snapshots or catalogues.")],
    output: Annotated[Path | None, _output("KIND.png")] = None,
    label: Annotated[list[str] | None, typer.Option(help="Once for each run, in order.")] = None,
    axis: Annotated[Axis, typer.Option(help="Maps: the line of sight.")] = Axis.z,
    centre: Annotated[
        tuple[float, float, float] | None, typer.Option("--centre", "--center", help="Maps: Mpc/h.")
    ] = None,
    width: Annotated[float | None, typer.Option(callback=_positive, help="Maps: Mpc/h.")] = None,
    depth: Annotated[
        float | None, typer.Option(callback=_positive, help="Maps: Mpc/h. By default, the width.")
    ] = None,
    pixels: Annotated[int, typer.Option(min=16, max=8192, help="Maps: along a side.")] = 800,
    circles: Annotated[bool, typer.Option(help="Density: circle the halos.")] = True,
    halo: Annotated[
        list[int] | None,
        typer.Option(min=0, help="A halo of the first run, to zoom on or to profile."),
    ] = None,
    near_mass: Annotated[
        list[float] | None, typer.Option(help="As --halo, for the nearest in virial mass (Msun/h).")
    ] = None,
    mass: Annotated[Mass, typer.Option(help="Mass function: the definition.")] = Mass.mean,
    mesh: Mesh = None,
    wdm_mass: WdmMass = None,
    overrides: HeaderKeys = None,
    linear_power: LinearPower = None,
) -> None:
    """Draw one run, or several on the same scales."""
    from nova_mpi.plots import canvas, curves, history, images, summary
    from nova_mpi.statistics.maps import View
    from nova_mpi.statistics.runs import Run

    kinds, output = kind.split(","), output or Path(f"{kind.replace(',', '-')}.png")
    if kind not in KINDS and not set(kinds) <= set(MAP_KINDS):
        raise InputError(f"{kind}: not a kind of plot. Choose from {', '.join(KINDS)}")
    suffixes = (".png",) if kind == "summary" else PICTURE_SUFFIXES
    if output.suffix.lower() not in suffixes:
        raise InputError(f"{output}: the name must end in {' or '.join(suffixes)}")
    if label and len(label) != len(paths):
        raise InputError(f"--label: {len(label)} given, for {len(paths)} runs")
    if centre and not all(map(isfinite, centre)):
        raise InputError("--centre: must be three finite numbers")
    runs = [
        Run(path, wdm_mass=wdm_mass, overrides=overrides or (), linear_power=linear_power)
        for path in paths
    ]
    alike = len({run.label for run in runs}) < len(runs)
    for i, run in enumerate(runs):
        run.label = label[i] if label else str(run.path) if alike else run.label
    _prepare(runs[0], output)
    chosen = _choose_halos(runs[0], halo or [], near_mass or [])

    if kind == "summary":
        if len(runs) > 1:
            raise InputError("summary: it shows one run; the other kinds compare several")
        (run,) = runs
        summary.save_summary(run.comm, output, *run.contents, run.parameters, run.directory)
    else:
        if kind == "mass-function":
            figure = curves.plot_mass_functions(runs, mass.value)
        elif kind == "profiles":
            figure = curves.plot_profiles(runs, chosen or None)
        elif kind == "power":
            figure = curves.plot_power(runs, mesh)
        elif kind == "history":
            figure = history.plot_history(runs)
        else:
            if len(chosen) + bool(centre) > 1:
                raise InputError("a map has one centre: give one --centre, --halo or --near-mass")
            if chosen:
                row = runs[0].catalogue.halos[chosen[0]]
                centre = tuple(row["position"])
                width = width or 6 * max(row["rvir"], runs[0].box.mean_spacing)
            view = View(axis.value, centre, width, depth, pixels)
            figure = images.plot_maps(runs, kinds, view, circles)
        runs[0].comm.on_root(lambda: canvas.save(figure, output))
    log.info(f"wrote {output}")


def _choose_halos(run: Run, rows: list[int], near_masses: list[float]) -> list[int]:
    import numpy as np

    if not rows and not near_masses:
        return []
    halos = run.catalogue.halos
    if rows and max(rows) >= len(halos):
        raise InputError(f"--halo {max(rows)}: {run.path} has {len(halos)} halos, counted from 0")
    (distinct,) = np.nonzero((halos["host"] < 0) & (halos["mvir"] > 0))
    for mass in near_masses:
        if not (0 < mass < inf and len(distinct)):
            raise InputError(f"--near-mass {mass:g}: {run.path} has no halo near that mass")
        rows = [*rows, int(distinct[np.abs(np.log(halos["mvir"][distinct] / mass)).argmin()])]
    return rows


def _prepare(run: Run, output: Path) -> None:
    """Fails before the work, not after it, and never lets a result replace particles."""
    from nova_mpi.io.formats import scan

    def check() -> None:
        if output.is_dir():
            raise InputError(f"{output}: is a directory; --output names a file")
        try:
            holds_particles = output.is_file() and scan(output).count > 0
        except InputError:
            holds_particles = False
        if holds_particles:
            raise InputError(f"{output}: holds particles; --output will not overwrite them")
        output.parent.mkdir(parents=True, exist_ok=True)

    run.comm.on_root(check)
