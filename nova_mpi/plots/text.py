"""Names and labels as matplotlib needs them. It takes what lies between dollars for TeX."""

from typing import TYPE_CHECKING

from matplotlib.mathtext import MathTextParser

if TYPE_CHECKING:
    from nova_mpi.statistics.runs import Run

_LONGEST = 60  # characters; more would squeeze the axes to nothing


def literal(name: str) -> str:
    """Text that is drawn as it is spelt. A long one loses its middle."""
    if len(name) > _LONGEST:
        name = f"{name[: _LONGEST // 3]}…{name[-2 * _LONGEST // 3 :]}"
    # Bytes of a file's name that are not UTF-8 would stop the font library.
    name = "".join(letter if letter.isprintable() else "�" for letter in name)
    return _kept_in_legends(name.replace("$", r"\$"))


def label_of(run: "Run") -> str:
    """A label that the user chose may hold formulas. One that is a file's name never does."""
    label = run.label
    if "$" not in label or not label.isprintable() or label in f"{run.path} {run.path.resolve()}":
        return literal(label)
    try:
        MathTextParser("path").parse(label)
    except (ValueError, RecursionError):
        return literal(label)
    return _kept_in_legends(label)


def _kept_in_legends(label: str) -> str:
    """Legends leave out labels that begin with an underscore."""
    return "\N{ZERO WIDTH SPACE}" + label if label.startswith("_") else label
