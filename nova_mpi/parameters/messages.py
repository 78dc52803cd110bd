"""Messages about bad parameters. Each names the file, the key and the cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

from nova_mpi.core.errors import InputError
from nova_mpi.parameters.schema import Parameters

_CAUSES = {
    "finite_number": "must be a finite number",
    "model_type": "must be a section",
    "path_type": "must be a path in quotes",
    "list_type": "must be a list, such as [0.5, 1.0]",
    "too_short": "must not be empty",
    "bool_type": "must be true or false",
    "int_type": "must be a whole number",
    "float_type": "must be a number",
}


@contextmanager
def blame(parameters: Parameters, key: str) -> Iterator[None]:
    """Adds the parameter file and the key to an error about the file that the key names."""
    try:
        yield
    except InputError as error:
        raise parameters.error(key, str(error)) from None


def sections() -> dict[str, Any]:
    """The model of each section, by name."""
    return {name: field.annotation for name, field in Parameters.model_fields.items()}


def explain(problem: Any) -> tuple[str, str]:
    """The key and the cause of one of pydantic's errors."""
    place = [part for part in problem["loc"] if isinstance(part, str)][:2]
    key, kind = ".".join(place), problem["type"]
    if kind == "extra_forbidden":
        return key, _unknown(place, isinstance(problem["input"], dict))
    if kind == "missing":
        return key, "missing"
    if kind == "value_error":
        return key, problem["msg"].removeprefix("Value error, ")
    cause = _CAUSES.get(kind) or problem["msg"].replace("Input should", "must")
    value = problem["input"]
    shown = "NaN" if value != value else str(value).lower() if type(value) is bool else repr(value)
    return key, f"{cause}, but is {shown}"


def _unknown(place: list[str], is_section: bool) -> str:
    name = place[-1].lower()
    if is_section and len(place) == 1:
        what, known = "section", {section: f"[{section}]" for section in sections()}
        nearest = get_close_matches(name, known, 1, 0.5)
    else:
        own = list(sections()[place[0]].model_fields) if len(place) == 2 else []
        homes = [*sections().items(), *([(place[0], sections()[place[0]])] if own else [])]
        what = "key"
        known = {key: f"{section}.{key}" for section, model in homes for key in model.model_fields}
        # The right key in the wrong section is likelier than a distant misspelling.
        nearest = get_close_matches(name, known, 1, 0.85) or get_close_matches(
            name, own or known, 1, 0.5
        )
        known = known if nearest or not own else {key: key for key in own}
    if nearest:
        return f"unknown {what}. Did you mean {known[nearest[0]]}?"
    return f"unknown {what}. The {what}s are {', '.join(known.values())}"
