"""The `nova-mpi` command, and what happens when it fails."""

import gc
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Annotated

import typer

from nova_mpi import __version__
from nova_mpi.cli import analysis, convert, inputs, plotting, running, trees, zoom
from nova_mpi.core.errors import NovaError
from nova_mpi.core.log import start_logging
from nova_mpi.parallel.failure import failing_together
from nova_mpi.parallel.launch import join_job

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for group in (inputs, running, analysis, trees, plotting, zoom, convert):
    app.add_typer(group.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"nova-mpi {__version__}")
        raise typer.Exit


@app.callback()
def _describe(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Cosmological N-body simulations that refine only where collapse is isotropic."""


@contextmanager
def _heard_if(is_root: bool) -> Iterator[None]:
    """Every rank parses the command line, but one copy of the help or of a mistake is enough."""
    if is_root:
        yield
    else:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield


def main() -> None:
    gc.set_threshold(*gc.get_threshold()[:2], 200)  # full searches would slow imports by a tenth
    try:
        comm = join_job()  # before numpy is imported and starts its threads
    except NovaError as error:
        sys.exit(f"error: {error}")
    start_logging(comm.is_root)
    try:
        with failing_together(comm), _heard_if(comm.is_root):
            try:
                app(prog_name="nova-mpi")
            except SystemExit as end:
                # Typer always exits. After a success, rank 0 may still be at work.
                if end.code:
                    raise
    except NovaError as error:
        if comm.is_root:
            print(f"error: {error}", file=sys.stderr, flush=True)
        comm.barrier()  # the first rank to fail may take the others down with it
        sys.exit(1)
    gc.freeze()  # spares the interpreter a last search for garbage as it exits
