"""Arguments that several subcommands share."""

from pathlib import Path
from typing import Annotated

import typer

ParameterFile = Annotated[Path, typer.Argument(help="A TOML parameter file or a RAMSES namelist.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a parameter. May be repeated."),
]
