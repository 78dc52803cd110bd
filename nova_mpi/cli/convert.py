"""The subcommand convert."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nova_mpi.cli.options import HeaderKeys, Snapshot

app = typer.Typer()


class Format(StrEnum):
    gadget1 = "gadget1"
    gadget4 = "gadget4"
    swift = "swift"


class LengthUnit(StrEnum):
    kpc = "kpc/h"
    mpc = "Mpc/h"


@app.command()
def convert(
    snapshot: Snapshot,
    to: Annotated[Format, typer.Option(help="gadget1 is the binary format, which AHF reads.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")],
    length_unit: Annotated[LengthUnit, typer.Option(help="Of Gadget's formats.")] = LengthUnit.kpc,
    types: Annotated[int, typer.Option(min=2, max=32, help="Gadget-4's NTYPES.")] = 6,
    particles_per_file: Annotated[
        int, typer.Option(min=1, max=1 << 27, help="Above this, Gadget's formats have pieces.")
    ] = 1 << 27,
    overrides: HeaderKeys = None,
) -> None:
    """Write a snapshot in the format of Gadget or of SWIFT."""
    from nova_mpi.io.converted.writer import Options
    from nova_mpi.running.convert import convert

    options = Options(length_unit.value, types, particles_per_file)
    convert(snapshot, to.value, output, options, overrides or ())
