"""From TOML text, and from `--set` arguments, to plain values. Nothing is evaluated."""

import re
import tomllib
from pathlib import Path
from typing import Any, get_args, get_origin

from nova_mpi.core.errors import InputError
from nova_mpi.core.text import parse_number
from nova_mpi.parameters.messages import sections

# Strings and comments come first, so that nothing inside them is taken for a number.
_TOKEN = re.compile(
    r"""(?P<text>\"\"\".*?\"\"\"|'''.*?'''|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#[^\n]*)"""
    r"|(?<![\w.+-])(?P<word>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|True|False|TRUE|FALSE)"
    r"(?=[ \t]*(?:[,\]}#\n]|$))",
    re.S,
)
_HINTS = (
    (r"=\s*[+-]?\d+,\d+", "Write numbers with a decimal point, and lists in brackets"),
    (r"=\s*[+-]?[\d.]+\s*[, ]\s*[\d.]", "Write a list as [0.5, 1.0]"),
    ("[“”‘’]", "Use straight quotes"),
    (r'=\s*"[^"]*\\', "Put a path with backslashes in single quotes"),
    (r"=\s*[A-Za-z/~.]", "Put text in quotes"),
    (r"^[^=\[]*$", "Start a comment with #"),
)


def parse_toml(path: Path, text: str) -> dict[str, Any]:
    """TOML, and what can only mean one thing: a title, `1.d-4`, `.5`, `8.` and `True`."""
    text = _TOKEN.sub(_respell, _without_title(text))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not place:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        line, cause = text.split("\n")[int(place[1]) - 1].strip(), str(error)[: place.start()]
        if re.search("overwrite|twice", cause):
            cause = "This is given twice"
        else:
            code = line.split("#")[0]
            cause = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), cause)
        raise InputError(
            f"{path}: line {place[1]} is not valid TOML: {line[:100]!r}. {cause}"
        ) from None


def parse_override(override: str) -> tuple[str, Any]:
    """The name and value of `section.key=value`. Text needs no quotes, and a list no brackets."""
    match = re.fullmatch(r"\s*([\w-]+)\.([\w-]+)\s*=(.*)", override, re.S)
    if not match:
        key = override.split("=")[0].strip()
        homes = [name for name, model in sections().items() if key in model.model_fields]
        example = f"{homes[0]}.{key}=..." if homes else "refinement.rule=nova"
        raise InputError(f"--set {override}: write it as section.key=value, such as {example}")
    section, key, text = match[1], match[2], match[3].strip()
    if not text:
        raise InputError(f"--set {override}: {section}.{key}: the value is missing")
    field = getattr(sections().get(section), "model_fields", {}).get(key)
    kind = field.annotation if field else None
    is_list = _holds(kind, list)
    if _holds(kind, Path) and text[0] not in "\"'" + "[" * is_list:
        # A directory may be called 2024, or true.
        return f"{section}.{key}", text.split(",") if is_list else text
    listed = f"[{text}]" if is_list and text[0] != "[" else text
    try:
        (value,) = tomllib.loads(_TOKEN.sub(_respell, f"value = {listed}")).values()
    except (ValueError, RecursionError):
        value = text
    return f"{section}.{key}", value


def _holds(kind: Any, wanted: type) -> bool:
    """Whether a type annotation mentions `wanted`."""
    return wanted in (kind, get_origin(kind)) or any(_holds(k, wanted) for k in get_args(kind))


def _respell(token: re.Match[str]) -> str:
    word = token["word"]
    if word is None or word.lstrip("+-").isdigit():
        return token[0]
    return word.lower() if word.isalpha() else repr(parse_number(word))


def _without_title(text: str) -> str:
    """Blanks the lines of prose before the first section. They hold no `=`, so they set nothing."""
    lines = text.split("\n")
    first = next((i for i, line in enumerate(lines) if line.lstrip().startswith("[")), 0)
    if any("=" in line.split("#")[0] for line in lines[:first]):
        return text
    return "\n" * first + "\n".join(lines[first:])
