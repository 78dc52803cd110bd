"""The subcommands run and resume."""

from pathlib import Path
from typing import Annotated

import typer

from nova_mpi.cli.options import Overrides, ParameterFile
from nova_mpi.core.process import long_lived

app = typer.Typer()


@app.command()
def run(file: ParameterFile, overrides: Overrides = None) -> None:
    """Run a simulation, with or without mpirun."""
    with long_lived():
        from nova_mpi.running import simulation

    simulation.run(file, overrides or ())


@app.command()
def resume(
    directory: Annotated[Path, typer.Argument(help="The output directory of a run.")],
    overrides: Overrides = None,
) -> None:
    """Continue a run from its newest whole checkpoint, on any number of ranks.

    To extend a finished run, set output.scale_factors to later times.
    """
    with long_lived():
        from nova_mpi.running import simulation

    simulation.resume(directory, overrides or ())
