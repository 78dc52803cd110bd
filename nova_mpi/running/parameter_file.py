"""Reading a parameter file, with `--set` overrides."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nova_mpi.core.text import read_text
from nova_mpi.parameters.overrides import validate
from nova_mpi.parameters.schema import Parameters
from nova_mpi.parameters.syntax import parse_override, parse_toml
from nova_mpi.running.namelist import is_namelist


def load_parameters(path: str | Path, overrides: Sequence[str] = ()) -> Parameters:
    """Reads and validates a TOML file or a RAMSES namelist. Each override is `section.key=value`.

    Paths, those of the overrides included, are relative to the file.
    """
    path = Path(path)
    changes = dict(map(parse_override, overrides))
    text = read_text(path)
    table: dict[str, Any] = {}
    names = {name: f"--set {name}" for name in changes}
    namelist = None
    if is_namelist(path, text):
        from nova_mpi.running.ramses import RamsesNamelist

        namelist = RamsesNamelist(path, text, changes)
        if "output.redshifts" in changes:
            namelist.settings.pop("output.scale_factors", None)
        changes, names = namelist.settings | changes, namelist.origins | names
    else:
        table = parse_toml(path, text)
    parameters = validate(table, changes, str(path), names, path.parent)
    if namelist:
        namelist.report()
    return parameters
