"""The subcommands. Each imports what it needs when it runs, so that start-up stays quick."""

from nova_mpi.cli.app import main

__all__ = ["main"]
