"""Reading a parameter file, with `--set` overrides."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nova_mpi.core.errors import InputError
from nova_mpi.core.text import read_text
from nova_mpi.parameters.messages import explain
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
        changes, names = namelist.settings | changes, namelist.origins | names
    else:
        table = parse_toml(path, text)
    for name, value in changes.items():
        section, key = name.split(".")
        if isinstance(table.setdefault(section, {}), dict):
            table[section][key] = value
    try:
        parameters = Parameters.model_validate(table, context={"directory": path.parent})
    except ValidationError as error:
        raise InputError(_message(path, error, names)) from None
    parameters._source, parameters._names = str(path), names
    if namelist:
        namelist.report()
    return parameters


def _message(path: Path, error: ValidationError, names: dict[str, str]) -> str:
    """A line for each mistake. A misspelt key comes first: it may be why another is missing."""
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    causes = dict(map(explain, problems))
    return "\n".join(f"{path}: {names.get(key, key)}: {cause}" for key, cause in causes.items())
