"""The subcommands init, check and ics: preparing a run."""

from enum import StrEnum
from importlib.resources import files
from typing import Annotated

import typer

from nova_mpi.cli.options import Overrides, ParameterFile

app = typer.Typer()


class Example(StrEnum):
    wdm = "wdm"
    cdm = "cdm"
    valinia = "valinia"
    pancake = "pancake"


@app.command()
def init(name: Annotated[Example, typer.Argument(help="The kind of run.")]) -> None:
    """Print a commented parameter file."""
    from nova_mpi.parallel.comm import world

    if world().is_root:
        example = files("nova_mpi") / "parameters/examples" / f"{name}.toml"
        print(example.read_text(encoding="utf-8"), end="")


@app.command()
def check(
    file: ParameterFile,
    overrides: Overrides = None,
    nodes: Annotated[
        int | None,
        typer.Option(min=1, help="Judge the memory by this many nodes like this one."),
    ] = None,
) -> None:
    """Validate a parameter file and its inputs, and estimate resolution, memory and disk."""
    from nova_mpi.parallel.comm import world
    from nova_mpi.running.check import check_run
    from nova_mpi.running.parameter_file import load_parameters

    check_run(world(), world().on_root(lambda: load_parameters(file, overrides or ())), nodes)


@app.command()
def ics(file: ParameterFile, overrides: Overrides = None) -> None:
    """Write only the initial conditions, as initial_conditions.hdf5 in the output directory."""
    from nova_mpi.parallel.comm import world
    from nova_mpi.running.export import write_initial_conditions
    from nova_mpi.running.parameter_file import load_parameters

    write_initial_conditions(
        world(), world().on_root(lambda: load_parameters(file, overrides or ()))
    )
