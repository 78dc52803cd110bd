"""The one picture that every run leaves.

It is part of each run's time and memory, so it compiles nothing, reads the particles in chunks and
has a fixed layout. All ranks measure. Only rank 0 draws, and so only it imports matplotlib.
"""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.io import names
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.statistics.maps import View, quick_density_map, refinement_map
from nova_mpi.statistics.region import fine_region
from nova_mpi.statistics.steps import read_history

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PIXELS = 512
_DPI = 100


class Summary(NamedTuple):
    density: np.ndarray
    levels: np.ndarray
    box: Box
    view: View
    parameters: Parameters | None
    steps: Path  # it need not exist


def measure_summary(
    comm: Comm, particles: Particles, box: Box, parameters: Parameters | None, directory: Path
) -> Summary:
    """Of the box, or of a zoom's fine region. Collective."""
    view = View(pixels=_PIXELS).on(fine_region(comm, particles, box)).thinned(box)
    density = quick_density_map(comm, particles, box, view)
    levels = refinement_map(comm, particles, box, view)
    return Summary(density, levels, box, view, parameters, directory / names.STEPS)


def draw_summary(figure: "Figure", summary: Summary) -> "list[Axes]":
    """Returns the axes of the two maps, then those of the history if there is one."""
    from nova_mpi.plots.canvas import legend, place
    from nova_mpi.plots.history import draw_history
    from nova_mpi.plots.images import draw_images

    steps = summary.steps
    history = read_history(steps) if steps.exists() and steps.stat().st_size else None
    height = 860 if history else 610
    figure.set(dpi=_DPI, size_inches=(1420 / _DPI, height / _DPI))
    figure.suptitle(_title(summary), y=1 - 12 / height)
    panels, bottom = [], height - 44 - _PIXELS
    for left, kind, image in (
        (80, "density", summary.density),
        (790, "refinement", summary.levels),
    ):
        panels.append(place(figure, left, bottom, _PIXELS, _PIXELS))
        bar = place(figure, left + _PIXELS + 12, bottom, 16, _PIXELS)
        draw_images(panels[-1:], kind, [image], [summary.box], summary.view, bar_axes=bar)
    if history:
        for left, quantity in ((80, "max_level"), (535, "energy_error"), (1000, "phases")):
            panels.append(place(figure, left, 55, 350, 185))
            draw_history(panels[-1], quantity, [("in all", history)])
        legend(panels[-1], loc="lower right")
    return panels


def _title(summary: Summary) -> str:
    from nova_mpi.plots.text import literal

    box = summary.box
    title = f"{box.particle_count:,} particles in {box.size:g} Mpc/h at a = {box.a:.4g}"
    if summary.parameters:
        refinement = summary.parameters.refinement
        title += f", refinement rule {literal(refinement.user_rule or refinement.rule)}"
    if (depth := summary.view.bounds(box)[1][2]) < box.size:
        title += f"; a slab {depth:.3g} Mpc/h deep"
    return title


def save_summary(
    comm: Comm,
    path: Path,
    particles: Particles,
    box: Box,
    parameters: Parameters | None,
    directory: Path,
) -> None:
    """The density, the refinement, and any history in `directory`. Collective."""
    summary = measure_summary(comm, particles, box, parameters, directory)

    def draw() -> None:
        from matplotlib.figure import Figure

        from nova_mpi.plots.canvas import plain_style, save

        with plain_style():
            draw_summary(figure := Figure(), summary)
            save(figure, path)

    comm.on_root(draw)
