"""The subcommands init, check and ics: preparing a run."""

from enum import StrEnum
from importlib.resources import files
from typing import Annotated

import typer

from nova_mpi.cli.options import NodeCount, Overrides, ParameterFile, positive

app = typer.Typer()

_TREE = """\
# The {name} example, with the tree solver.

[gravity]
solver = "tree"
softening = "fixed"          # or adaptive | conservative | nova
softening_length = 0.0333    # Plummer-equivalent, in mean particle spacings"""


class Example(StrEnum):
    wdm = "wdm"
    cdm = "cdm"
    valinia = "valinia"
    pancake = "pancake"


class Solver(StrEnum):
    mesh = "mesh"
    tree = "tree"


@app.command()
def init(
    name: Annotated[Example, typer.Argument(help="The kind of run.")],
    solver: Annotated[Solver, typer.Option(help="Of gravity.")] = Solver.mesh,
) -> None:
    """Print a commented parameter file."""
    from nova_mpi.parallel.comm import world

    if world().is_root:
        print(_example(name) if solver is Solver.mesh else _for_the_tree(name), end="")


def _example(name: str) -> str:
    return (files("nova_mpi") / "parameters/examples" / f"{name}.toml").read_text(encoding="utf-8")


def _for_the_tree(name: str) -> str:
    """The example without its heading and the mesh's sections. Blank lines part them all."""
    _, *sections = _example(name).split("\n\n")
    shared = [text for text in sections if not text.startswith(("[mesh]", "[refinement]"))]
    return "\n\n".join([_TREE.format(name=name), *shared])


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
