"""The subcommands run, resume and compile."""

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


@app.command("compile")
def compile_(
    file: Annotated[
        Path | None, typer.Argument(help="A parameter file. Without one, for any rule and solver.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Compile the kernels ahead of a large job. Use two ranks, on a node like the job's."""
    with long_lived():
        from nova_mpi.parallel.comm import world
        from nova_mpi.running.parameter_file import load_parameters
        from nova_mpi.running.precompile import compile_kernels

    if overrides and not file:
        raise typer.BadParameter("--set needs a parameter file")
    comm = world()
    parameters = comm.on_root(lambda: load_parameters(file, overrides or ())) if file else None
    compile_kernels(comm, parameters)
