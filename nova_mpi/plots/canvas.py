"""Figures that need no display, and touch none of pyplot's state."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nova_mpi.io.atomic import atomic

MASS_UNIT = "M$_\\odot$/h"


def plain_style() -> AbstractContextManager[None]:
    """Sets aside the user's matplotlibrc, whose TeX, fonts or cropping would break a layout."""
    return style.context("default")


def panels(
    rows: int, columns: int, size: tuple[float, float] = (5.2, 4.2), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its 2-D array of axes, each about `size` inches."""
    figure = Figure((size[0] * columns + 0.8, size[1] * rows), dpi=150, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def place(figure: Figure, left: int, bottom: int, width: int, height: int) -> Axes:
    """Axes at these pixels. Pictures that a run draws skip the slow automatic layout."""
    across, up = figure.bbox.size
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def note(axes: Axes, text: str) -> None:
    """Says why a panel is empty."""
    box = {"facecolor": "white", "edgecolor": "0.7"}
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", bbox=box)


def legend(axes: Axes, **options: Any) -> None:
    """Each label stands once, even if several plots have shared the axes."""
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        axes.legend(entries.values(), entries.keys(), fontsize="small", **options)


def save(figure: Figure, path: Path) -> None:
    kind = path.suffix[1:].lower()
    quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}
    with atomic(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=figure.dpi, **quick)
