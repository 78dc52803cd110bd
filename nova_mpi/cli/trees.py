"""The subcommand trees."""

from pathlib import Path
from typing import Annotated

import typer

from nova_mpi.cli.options import output_option

app = typer.Typer()


@app.command()
def trees(
    run: Annotated[
        list[Path], typer.Argument(help="A run's directory, or its snapshots or catalogues.")
    ],
    output: Annotated[Path | None, output_option("trees.hdf5 beside the catalogues")] = None,
) -> None:
    """Link the halos of all snapshots into merger trees, in Gadget-4's layout."""
    from nova_mpi.parallel.comm import world
    from nova_mpi.statistics.run_trees import save_trees

    save_trees(world(), run, output)
