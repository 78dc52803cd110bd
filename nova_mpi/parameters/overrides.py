"""`--set` for analysis, which has a file of particles and no parameter file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nova_mpi.core.errors import InputError
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.messages import explain
from nova_mpi.parameters.syntax import parse_override


def reading_parameters(path: Path, overrides: Sequence[str]) -> Parameters | None:
    """Those of a run that starts from `path`. They fill in what its header leaves open."""
    if not overrides:
        return None
    table: dict[str, dict[str, Any]] = {"cosmology": {}, "initial_conditions": {"path": str(path)}}
    for name, value in map(parse_override, overrides):
        section, key = name.split(".")
        if section not in table:
            raise InputError(f"--set {name}: only {' and '.join(table)} say how to read a file")
        table[section][key] = value
    try:
        return Parameters.model_validate(table, context={"directory": Path.cwd()})
    except ValidationError as error:
        raise InputError("--set {}: {}".format(*explain(error.errors()[0]))) from None
