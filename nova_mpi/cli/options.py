"""Arguments that several subcommands share."""

from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from nova_mpi.statistics.runs import Run

ParameterFile = Annotated[Path, typer.Argument(help="A TOML parameter file or a RAMSES namelist.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a parameter. May be repeated."),
]


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < inf:
        raise typer.BadParameter("must be a positive number")
    return value


Snapshot = Annotated[
    Path, typer.Argument(help="A snapshot in any format, or a run's directory for its last one.")
]
WdmMass = Annotated[
    float | None,
    typer.Option(callback=positive, help="The relic's mass in keV, if the run did not state it."),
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
NodeCount = Annotated[
    int | None, typer.Option(min=1, help="Judge the memory by a job on this many nodes.")
]


def output_option(default: str) -> typer.models.OptionInfo:
    return typer.Option("--output", "-o", help=f"The file to write. By default, {default}.")


def prepare_output(run: "Run", output: Path) -> None:
    """Fails before the work, not after it, and never lets a result replace an input."""
    from nova_mpi.io.overwriting import prepare_file, refuse_to_replace

    inputs = run.inputs
    run.comm.on_root(lambda: refuse_to_replace([output], inputs))
    run.comm.on_root(lambda: prepare_file(output))
