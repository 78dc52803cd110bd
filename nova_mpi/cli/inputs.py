"""The subcommands init, check and ics: preparing a run."""

from enum import StrEnum
from importlib.resources import files
from typing import Annotated

import typer

from nova_mpi.cli.options import NodeCount, Overrides, ParameterFile, positive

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
    nodes: NodeCount = None,
    ranks_per_node: Annotated[
        int | None, typer.Option(min=1, help="Of that job. By default 128, as in the templates.")
    ] = None,
    node_memory: Annotated[
        float | None, typer.Option(callback=positive, help="Of each of those nodes, in GB.")
    ] = None,
) -> None:
    """Validate a parameter file and its inputs, and estimate resolution, memory and disk."""
    from nova_mpi.initial_conditions.resources import RANKS_PER_NODE, Nodes
    from nova_mpi.parallel.comm import world
    from nova_mpi.running.check import check_run
    from nova_mpi.running.parameter_file import load_parameters

    job = None
    if nodes or ranks_per_node or node_memory:
        job = Nodes(nodes or 1, ranks_per_node or RANKS_PER_NODE, node_memory and 1e9 * node_memory)
    check_run(world(), world().on_root(lambda: load_parameters(file, overrides or ())), job)


@app.command()
def ics(file: ParameterFile, overrides: Overrides = None) -> None:
    """Write only the initial conditions, as initial_conditions.hdf5 in the output directory."""
    from nova_mpi.parallel.comm import world
    from nova_mpi.running.export import write_initial_conditions
    from nova_mpi.running.parameter_file import load_parameters

    write_initial_conditions(
        world(), world().on_root(lambda: load_parameters(file, overrides or ()))
    )
