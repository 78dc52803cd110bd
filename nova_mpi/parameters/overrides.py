"""The one path by which keys are changed and validated: from a file, by `--set` or in Python."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nova_mpi.core.errors import InputError
from nova_mpi.parameters.gravity import other_solver
from nova_mpi.parameters.inputs import KEYS_OF_KIND
from nova_mpi.parameters.messages import explain
from nova_mpi.parameters.schema import Parameters
from nova_mpi.parameters.syntax import parse_override

# A change of one of these keys also drops the other.
_IN_PLACE_OF = {"output.redshifts": "scale_factors", "output.scale_factors": "redshifts"}


def validate(
    table: dict[str, Any],
    changes: Mapping[str, Any],
    source: str | None,
    names: dict[str, str],
    directory: Path,
) -> Parameters:
    """The sections in `table`, with `changes` by `section.key`. Paths start from `directory`.

    A message names the `source`, and a key as `names` says that the user wrote it.
    """
    for name, value in changes.items():
        section, key = name.split(".")
        if isinstance(table.setdefault(section, {}), dict):
            table[section][key] = value
            if (other := _IN_PLACE_OF.get(name)) and f"{section}.{other}" not in changes:
                table[section].pop(other, None)
    if isinstance(output := table.get("output"), dict) and output.get("redshifts"):
        names = names | {"output.scale_factors": names.get("output.redshifts", "output.redshifts")}
    try:
        parameters = Parameters.model_validate(table, context={"directory": directory})
    except ValidationError as error:
        # A misspelt key comes first: it may be why another is missing.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        causes = dict(map(explain, problems))
    else:
        causes = _keys_of_the_other_solver(parameters)
    if causes:
        place = f"{source}: " if source else "--set "
        lines = (f"{place}{names.get(key, key)}: {cause}" for key, cause in causes.items())
        raise InputError("\n".join(lines))
    parameters._source, parameters._names = source or parameters._source, names
    return parameters


def _keys_of_the_other_solver(parameters: Parameters) -> dict[str, str]:
    other, keys = other_solver(parameters.gravity)
    cause = f'belongs to the {other} solver, but gravity.solver is "{parameters.gravity.solver}"'
    return {
        f"{section}.{key}": cause
        for section, own in keys.items()
        for key in sorted(getattr(parameters, section).model_fields_set)
        if own is True or (own and key in own)
    }


def reading_parameters(path: Path, overrides: Sequence[str]) -> Parameters | None:
    """For analysis: those of a run that starts from `path`, to fill in what its header lacks."""
    if not overrides:
        return None
    table: dict[str, Any] = {"cosmology": {}, "initial_conditions": {"path": str(path)}}
    changes = dict(map(parse_override, overrides))
    for name in changes:
        if name.split(".")[0] not in table:
            raise InputError(f"--set {name}: only {' and '.join(table)} say how to read a file")
    return validate(table, changes, None, {}, Path.cwd())


def file_parameters(path: Path, like: Parameters | None) -> Parameters:
    """Those of a run that starts from `path`, which is read as `like` reads a file."""
    table: dict[str, Any] = {"initial_conditions": {"path": str(path)}}
    if like:
        given = like.initial_conditions.model_dump(exclude_none=True)
        keys = set(KEYS_OF_KIND["file"]) - {"path", "zoom_levels"}
        table["initial_conditions"] |= {key: given[key] for key in keys & set(given)}
        table["cosmology"] = like.cosmology
    return validate(table, {}, str(path), {}, Path.cwd())
