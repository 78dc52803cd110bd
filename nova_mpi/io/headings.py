"""What the text above a table of a spectrum says: the columns' names, units and meanings."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# A column's name is matched without its unit or its argument: "P(k) [Mpc^3]" is "p".
WAVENUMBER = r"k|kh|k/h|k_\w+|k/\S+|wavenumbers?|ks|kvals?"
POWER = r"(p|pk|ps|pow|power)(_?(lin|linear|l|nl|nonlin|m|mm|cb|[cw]dm|tot)|_\w+|\d+)?|spectrum"
VARIANCE = r"(delta|δ|del|d)_?(\^?2|sq\w*)(_\w+)?|k\^?3[ *_]?p\w*(/.*)?|dimensionless\w*"
LOGARITHM = r"(log(10)?|ln|lg)_?(\(.*|k\w*|p\w?|t|delta.*)"
# In order of preference, as CLASS and CAMB call them.
OVERDENSITY = ("d_m", "d_tot")
SCALED_TRANSFER = (r"-t_tot/k2", r"total|(t|delta)_?tot(al)?")
_T = r"(tk?|tf|transfer)(_?[a-z]?dm|_\w+?)??"
_P = r"(pk?|power)(_?[a-z]?dm|_\w+?)?"
AMPLITUDE_RATIO = rf"{_T}|{_T}(/|_over_){_T}|(sqrt|√).*|.*\^(0?\.5|1/2)"
POWER_RATIO = rf"tk?_?2|{_T}(\^2\w*|_?sq\w*)|{_P}(/|_over_){_P}|{_P}_?ratio|ratio_?{_P}|.*/.*\^2"
_VAGUE = "(ratio|suppression|response|boost)"
VAGUE_RATIO = rf".*{_VAGUE}.*|r|s|f"

_FILLERS = {"in", "and", "vs", "vs.", "versus", "column", "columns", "columns:", "cols:"}
_SUPERSCRIPTS = {"⁻¹": "^-1", "⁻³": "^-3", "²": "^2", "³": "^3", "**": "^", "−": "-"}


def plain(line: str) -> str:
    """In lower case, without LaTeX or comment marks, and with one way to write a power."""
    for old, new in _SUPERSCRIPTS.items():
        line = line.replace(old, new)
    line = re.sub(r"\\(rm|mathrm|text|left|right)\b\s*|\\[,;!]|[\\${}|\"']", "", line.lower())
    line = re.sub(r"\bcubic\s+(\w+)", r"\1^3", re.sub(r"(?<![a-gi-z])c([km]pc)", r"\1", line))
    return re.sub(r"\^\((-?[\d/.]+)\)", r"^\1", line).strip(" \t#!%/")


def column_names(line: str) -> list[str]:
    """If `line` were a list of columns, their names, without units and arguments."""
    line = plain(line)
    if len(numbered := re.split(r"(?:^|[\s,;])\(?\d+[:)]\s*", line)) > 2:
        return [(column_names(part) or [""])[0] for part in numbered[1:]]
    line = re.sub(r"\(k(,\s*z[^)]*)?\)|\(z[^)]*\)", "", line)
    line = re.sub(r"\[[^]]*pc[^]]*\]\S*?(?=[\s,;]|$)|\[\d*\]", " ", line)
    line = re.sub(r"\((?:[^()]|\([^()]*\))*pc(?:[^()]|\([^()]*\))*\)[^\s,;]*", " ", line)
    line = re.sub(r"\s*([/*=^])\s*", r"\1", line)
    words = re.findall(r"(?:\([^()]*\)|[^\s,;])+", line)
    is_unit = re.compile(r"\[.*|\([^/]*\)|(1/|h[/*]?|h\^-\d\*?)?[kmg]pc.*|h(\^-\d)?")
    return [word for word in words if word not in _FILLERS and not is_unit.fullmatch(word)]


def matching(names: Sequence[str], pattern: str) -> list[int]:
    """Those whose name, or the left of whose definition, is `pattern`."""
    return [i for i, name in enumerate(names) if re.fullmatch(pattern, name.split("=")[0])]


def _unit(*spellings: str) -> re.Pattern[str]:
    """Brackets, carets and spaces count for nothing; a space in a spelling allows them."""
    either = "|".join(spellings).replace(" ", r"[\s*_.·()\[\]^]*")
    return re.compile(either.replace("H", r"(?<![a-z])h(?![a-ln-z])"))


# Those with h come first, since the others are parts of them.
_WAVENUMBER_UNITS = {
    "h/Mpc": _unit(
        *(
            "H (/|per|inv) mpc",
            "H mpc( -1)?(?! -?3)",
            "mpc -1 H",
            r"\bk / H(?! /? kpc)( 1 / mpc| mpc -1)?",
        ),
        *(r"\bkh\b", "mpc / H -1", "1 / mpc / H"),
    ),
    "h/kpc": _unit("H / kpc", "H kpc -1"),
    "1/Mpc": _unit("(1|inv|per|k) / mpc(?! / H)", "mpc -1", "(inv|inverse|per|_1) mpc"),
    "1/kpc": _unit("1 / kpc", "kpc -1"),
}
_POWER_UNITS = {
    "(Mpc/h)^3": _unit(
        *(
            "mpc /? H 3",
            "mpc 3 /? H -?3",
            "H -3 mpc 3",
            "H -1 mpc 3",
            "mpc H -1 3",
            "H (/|3) mpc -3",
        )
    ),
    "(kpc/h)^3": _unit("kpc / H 3", "kpc 3 /? H -?3", "H -3 kpc 3"),
    "Mpc^3": _unit(r"mpc 3(?![\w:])"),
    "kpc^3": _unit(r"kpc 3(?![\w:])"),
}
_VALUE = re.compile(
    r"(\d\.\d*(e[+-]?\d+)?|\d\d|(?<=\s)\d(?=\s+[kmg]pc))\s*(h\s+|h\^-1\s+)?\S*pc\S*"
)  # "67.4 km/s/Mpc"
_NO_H = re.compile(r"\b(no|without)\s+(little\s+|factors?\s+of\s+)?h\b|h-free|physical units")


class Units(NamedTuple):
    """Every one that is named."""

    wavenumber: set[str]
    power: set[str]
    hint_of_no_h: bool  # from the rest of the text


def stated_units(heading: Sequence[str]) -> Units:
    text = "\n".join(_VALUE.sub(" ", plain(line)) for line in heading)
    found: tuple[set[str], set[str]] = set(), set()
    for units, names in ((_POWER_UNITS, found[1]), (_WAVENUMBER_UNITS, found[0])):
        for name, pattern in units.items():
            text, count = pattern.subn(" ", text)
            names.update([name] * bool(count))
    bare = re.search(r"(?<![a-z])[kmg]pc(?![a-z]|\s*/\s*h)", re.sub(r"h\^-1\s*mpc", "", text))
    return Units(*found, bool(bare or _NO_H.search(text)))


def stated_ratio(heading: Sequence[str]) -> str | None:
    """Whether the prose says that a ratio is of "amplitude" or "power", or is "vague"."""
    text = re.sub(r"\(k\)", "", "\n".join(map(plain, heading)))
    text = re.sub(r"\s*([/^])\s*", r"\1", text)
    root = r"(sqrt|√)\s*[(\[].*?[)\]]|[(\[][^()]*[)\]]\^(0?\.5|1/2)|square root[^\n]*"
    text, roots = re.subn(root, " ", text)
    squares = (
        rf"\b({_T}\^2|{_P}/{_P}|{_P}[ _]ratio|ratio of[\w ]* power|power spectrum ratio|squared)"
    )
    if roots or re.search(squares, text):
        return "amplitude" if roots else "power"
    return "vague" if re.search(rf"\b{_VAGUE}", text) and "transfer" not in text else None


def stated_redshift(heading: Sequence[str]) -> float | None:
    """If the heading names just one."""
    found = re.findall(r"\b(?:z|redshift)\s*[=:]\s*(\d+\.?\d*)", "\n".join(heading), re.I)
    return float(found[0]) if len({*map(float, found)}) == 1 else None
