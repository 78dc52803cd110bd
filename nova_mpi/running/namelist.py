"""The syntax of Fortran namelists. Nothing is evaluated.

f90nml is not used, since it gives no line numbers for messages, expands a repeat count such as
999999999*8 without limit, and takes the & and $ of the prose between groups for new groups.
"""

import re
from pathlib import Path
from typing import NamedTuple

from nova_mpi.core.errors import InputError
from nova_mpi.core.text import parse_number

_MAX_ENTRIES = 10_000  # of one array; RAMSES's longest has 1,000
# In the prose between groups, a line may well start with $HOME.
_GROUP = re.compile(r"[ \t]*(?:&|\$(?=\w+_params))([a-z]\w*)", re.I)
_TOKEN = re.compile(
    r"""(?P<blank>\s+|[!\#].*)
    |(?P<end>/|[&$]end\b|[&$](?!\w))
    |(?P<key>[a-z][\w%]*)\s*(?:\((?P<index>[^()]*)\)\s*)?=
    |(?P<comma>[,;])
    |(?P<repeat>\d{1,9}\*)?(?P<value>(?:'[^'\n]*')+|(?:"[^"\n]*")+|[^\s,;/!\#&$='"]+)?""",
    re.I | re.X,
)


class Entry(NamedTuple):
    """One key. A scalar is an array of one."""

    line: int
    words: dict[int, str]  # as written, by index from 1


class Group(NamedTuple):
    name: str  # in capitals
    entries: dict[str, Entry]  # by key, in lower case


def is_namelist(path: Path, text: str) -> bool:
    return path.suffix.lower() == ".nml" or bool(re.search(r"(?im)^[ \t]*[&$]\w+_params", text))


def parse_namelist(path: Path, text: str) -> list[Group]:
    groups, position = [], 0
    while position < len(text):
        if start := _GROUP.match(text, position):
            groups.append(Group(start[1].upper(), {}))
            position = _parse_group(path, text, start.end(), groups[-1])
        else:
            position = text.find("\n", position) + 1 or len(text)
    return groups


def _parse_group(path: Path, text: str, position: int, group: Group) -> int:
    """Fills in the group, and returns the position after its end."""

    def line() -> int:
        return text.count("\n", 0, position) + 1

    def error(cause: str) -> InputError:
        return InputError(f"{path}: line {line()}: &{group.name}: {cause}")

    words: dict[int, str] | None = None
    index, last, awaiting = 1, _MAX_ENTRIES, False
    while True:
        token = _TOKEN.match(text, position)
        if not token or not token[0]:
            if position == len(text) or text[position] in "&$":
                raise error("the group has no closing /")
            raise error(f"cannot read {text[position:].splitlines()[0]!r}. Check its quotes")
        if token["end"]:
            if re.match(r"/[\w.]", text[position : position + 2]):
                raise error("a / ends the group. Put a path in quotes, and write 0.5 for 1/2")
            return token.end()
        if token["key"]:
            bounds = re.fullmatch(r"\s*(\d{0,9})\s*(?::\s*(\d{0,9})\s*)?", token["index"] or "")
            key = token["key"].lower() + ("" if bounds else f"({token['index']})")
            words = group.entries.setdefault(key, Entry(line(), {})).words
            first, end = bounds.groups() if bounds else ("", "")
            index, last, awaiting = int(first or 1), min(int(end or 1e9), _MAX_ENTRIES), True
        elif token["comma"]:
            index += awaiting  # a value left out keeps its default
            awaiting = True
        elif not token["blank"]:
            count = int((token["repeat"] or "1*")[:-1])
            if words is None:
                raise error(f"{token[0]!r} belongs to no key. Start a comment with !")
            if index < 1 or index + count - 1 > last:
                raise error(f"{key} has values outside its entries 1 to {last}")
            if token["value"]:
                words |= dict.fromkeys(range(index, index + count), token["value"])
            index, awaiting = index + count, False
        position = token.end()


def as_logical(word: str) -> bool | None:
    match = re.fullmatch(r"\.?(?:(t|true)|f|false)\.?", word, re.I)
    return bool(match[1]) if match else None


def as_real(word: str) -> float | None:
    value = parse_number(word)
    return value if value is not None and abs(value) < float("inf") else None


def as_integer(word: str) -> int | None:
    value = as_real(word)
    return int(value) if value is not None and value.is_integer() else None


def as_text(word: str) -> str | None:
    quote = word[0]
    return word[1:-1].replace(2 * quote, quote).strip() if quote in "'\"" else None
