"""The subcommand zoom."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from nova_mpi.cli.options import NodeCount

app = typer.Typer()


@app.command()
def zoom(
    run: Annotated[Path, typer.Argument(help="An output directory, a snapshot or a catalogue.")],
    halo: Annotated[int, typer.Option(help="The halo's row in the last catalogue.")],
    levels: Annotated[
        int, typer.Option(min=1, help="The halo gets 8 times the particles for each.")
    ] = 1,
    radius: Annotated[
        float, typer.Option(min=1, max=100, help="Refine all that ends within this many R200c.")
    ] = 3.0,
    nodes: NodeCount = None,
) -> None:
    """Print a parameter file that runs one halo again, with more particles."""
    from nova_mpi.initial_conditions.resources import Nodes
    from nova_mpi.parallel.comm import world
    from nova_mpi.running.zoom import zoom_file

    with redirect_stdout(sys.stderr):  # the log is no part of the file
        text = zoom_file(world(), run, halo, levels, radius, Nodes(nodes) if nodes else None)
    if world().is_root:
        print(text, end="")
