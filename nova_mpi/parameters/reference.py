"""The manual of the parameters, made from their declarations.

python -m nova_mpi.parameters.reference > docs/parameters.md
"""

import json
import sys
from inspect import cleandoc
from typing import Any

from nova_mpi.parameters.inputs import KEYS_OF_KIND
from nova_mpi.parameters.messages import sections

_INTRODUCTION = """\
# Parameters

<!-- Generated: python -m nova_mpi.parameters.reference > docs/parameters.md -->

A parameter file is TOML. `nova-mpi init wdm` prints one to start from, and `nova-mpi check FILE`
validates it. A [RAMSES namelist](reading-files.md#ramses-namelists) can take its place.

- `--set section.key=value` changes a key, and may be repeated. Text needs no quotes and a list no
  brackets: `--set refinement.rule=standard --set output.scale_factors=0.5,1`.
- Paths are relative to the parameter file, those given with `--set` too.
- An unknown key or a value out of range is an error.
- A run saves every parameter, defaults included, as `parameters.toml` in its output directory.
"""
_TYPES = {"number": "number", "integer": "integer", "boolean": "`true`, `false`", "string": "text"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def reference() -> str:
    parts = [_INTRODUCTION]
    for name, model in sections().items():
        rows = [
            _row(key, field, name == "initial_conditions")
            for key, field in model.model_json_schema()["properties"].items()
        ]
        table = "\n".join(["| Key | Values | Default | Meaning |", "|---|---|---|---|", *rows])
        parts.append(f"## `[{name}]`\n\n{cleandoc(model.__doc__)}\n\n{table}\n")
    return "\n".join(parts)


def _row(key: str, field: dict[str, Any], depends_on_kind: bool) -> str:
    meaning = " ".join(field.get("description", "").split()).replace("|", r"\|")
    kinds = [f"`{kind}`" for kind, keys in KEYS_OF_KIND.items() if key in keys]
    if depends_on_kind and 0 < len(kinds) < len(KEYS_OF_KIND):
        meaning = f"({', '.join(kinds)}) {meaning}"
    default = field.get("default")
    shown = f"{default:g}" if isinstance(default, float) else json.dumps(default)
    return f"| `{key}` | {_values(field)} | {'' if default is None else f'`{shown}`'} | {meaning} |"


def _values(field: dict[str, Any]) -> str:
    if "anyOf" in field:
        return " or ".join(_values(kind) for kind in field["anyOf"] if kind["type"] != "null")
    if "enum" in field:
        return ", ".join(f"`{json.dumps(value)}`" for value in field["enum"])
    if field["type"] == "array":
        return f"list of {_values(field['items'])}s"
    bounds = [f"{sign} {_number(field[name])}" for name, sign in _BOUNDS.items() if name in field]
    return ", ".join(["path" if field.get("format") == "path" else _TYPES[field["type"]], *bounds])


def _number(value: float) -> str:
    is_large_power_of_2 = isinstance(value, int) and value > 10**6 and value.bit_count() == 1
    return f"2^{int(value).bit_length() - 1}" if is_large_power_of_2 else f"{value:g}"


if __name__ == "__main__":
    sys.stdout.buffer.write(reference().encode())
