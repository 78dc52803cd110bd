"""The subcommand plot."""

from enum import StrEnum
from math import isfinite
from pathlib import Path
from typing import Annotated

import typer

from nova_mpi.cli.options import (
    HeaderKeys,
    LinearPower,
    Mesh,
    WdmMass,
    output_option,
    positive,
    prepare_output,
)
from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log

app = typer.Typer()

MAP_KINDS = ("density", "particles", "refinement")
TREE_KINDS = ("mass-history", "tree")
KINDS = (
    *(*MAP_KINDS, "mass-function", "profiles", "subhalos", "power"),
    *(*TREE_KINDS, "history", "summary", "movie"),
)
OF_ONE_RUN = ("summary", "movie")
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


@app.command()
def plot(
    kind: Annotated[
        str, typer.Argument(help=f"{', '.join(KINDS)}; or maps joined by commas, for a row each.")
    ],
    paths: Annotated[list[Path], typer.Argument(help="Run directories, snapshots or catalogues.")],
    output: Annotated[Path | None, output_option("KIND.png, or movie.gif")] = None,
    label: Annotated[list[str] | None, typer.Option(help="Once for each run, in order.")] = None,
    axis: Annotated[Axis, typer.Option(help="Maps: the line of sight.")] = Axis.z,
    centre: Annotated[
        tuple[float, float, float] | None, typer.Option("--centre", "--center", help="Maps: Mpc/h.")
    ] = None,
    width: Annotated[float | None, typer.Option(callback=positive, help="Maps: Mpc/h.")] = None,
    depth: Annotated[
        float | None, typer.Option(callback=positive, help="Maps: Mpc/h. By default, the width.")
    ] = None,
    pixels: Annotated[int, typer.Option(min=16, max=8192, help="Maps: along a side.")] = 800,
    circles: Annotated[bool, typer.Option(help="Density: circle the halos.")] = True,
    limits: Annotated[
        tuple[float, float] | None, typer.Option(help="Density: the ends of the colour scale.")
    ] = None,
    fps: Annotated[
        float | None,
        typer.Option(min=0.1, max=50, callback=positive, help="Movie: frames a second."),
    ] = None,
    halo: Annotated[
        list[int] | None,
        typer.Option(min=0, help="A halo of the first run, to zoom on, follow or draw."),
    ] = None,
    near_mass: Annotated[
        list[float] | None, typer.Option(help="As --halo, for the nearest in virial mass (Msun/h).")
    ] = None,
    mass: Annotated[
        Mass, typer.Option(help="Mass function or history: the definition.")
    ] = Mass.mean,
    mesh: Mesh = None,
    wdm_mass: WdmMass = None,
    overrides: HeaderKeys = None,
    linear_power: LinearPower = None,
) -> None:
    """Draw one run, or several on the same scales."""
    from nova_mpi.plots import (
        canvas,
        history,
        images,
        mass_function,
        power,
        profiles,
        subhalos,
        summary,
        trees,
    )
    from nova_mpi.plots.encoding import check_format
    from nova_mpi.plots.movie import write_movie
    from nova_mpi.statistics.choosing import checked_row, nearest_in_mass
    from nova_mpi.statistics.maps import View
    from nova_mpi.statistics.public import tell_apart
    from nova_mpi.statistics.runs import Run

    kinds = kind.split(",")
    are_maps = set(kinds) <= set(MAP_KINDS)
    if kind not in KINDS and not are_maps:
        raise InputError(f"{kind}: not a kind of plot. Choose from {', '.join(KINDS)}")
    output = output or Path("movie.gif" if kind == "movie" else f"{'-'.join(kinds)}.png")
    suffixes = (".png",) if kind == "summary" else PICTURE_SUFFIXES
    if kind == "movie":
        check_format(output)
    elif output.suffix.lower() not in suffixes:
        raise InputError(f"{output}: the name must end in {' or '.join(suffixes)}")
    if kind in OF_ONE_RUN and len(paths) > 1:
        raise InputError(f"{kind}: it shows one run; the other kinds compare several")
    images.check_limits(limits, "--limits")
    if label and len(label) != len(paths):
        raise InputError(f"--label: {len(label)} given, for {len(paths)} runs")
    if centre and not all(map(isfinite, centre)):
        raise InputError("--centre: must be three finite numbers")
    runs = [
        Run(path, wdm_mass=wdm_mass, overrides=overrides or (), linear_power=linear_power)
        for path in paths
    ]
    tell_apart(runs)
    for run, name in zip(runs, label or (), strict=False):
        run.label = name
    prepare_output(runs[0], output)
    # Trees check a row themselves, since their file can do without a catalogue.
    chosen = [i if kind in TREE_KINDS else checked_row(runs[0], i, "--halo") for i in halo or ()]
    chosen += [nearest_in_mass(runs[0], wanted) for wanted in near_mass or ()]
    if (are_maps or kind == "movie") and len(chosen) + bool(centre) > 1:
        raise InputError("a map has one centre: give one --centre, --halo or --near-mass")
    run, view = runs[0], View(axis.value, centre, width, depth, pixels)
    row = chosen[0] if chosen else None

    if kind == "summary":
        summary.save_summary(run.comm, output, *run.contents, run.parameters, run.directory)
    elif kind == "movie":
        write_movie(run, output, view, row, limits, fps)
    else:
        if kind == "mass-function":
            figure = mass_function.mass_function_figure(runs, mass.value)
        elif kind == "profiles":
            figure = profiles.profiles_figure(runs, chosen)
        elif kind == "subhalos":
            figure = subhalos.subhalos_figure(runs, chosen or [None])
        elif kind == "mass-history":
            figure = trees.mass_history_figure(trees.pasts_of(runs, chosen or [None]), mass.value)
        elif kind == "tree":
            figure = trees.trees_figure(trees.pasts_of(runs, chosen or [None]))
        elif kind == "power":
            figure = power.power_figure(runs, mesh)
        elif kind == "history":
            figure = history.history_figure(runs)
        else:
            figure = images.plot_maps(runs, kinds, images.view_of(runs, view, row), circles, limits)
        run.comm.on_root(lambda: canvas.save(figure, output))
    log.info(f"wrote {output}")
