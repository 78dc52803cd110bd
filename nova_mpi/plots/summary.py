"""The one picture that every run leaves.

It is part of each run's time and memory, so it compiles nothing, reads the particles in chunks
and does without matplotlib. All ranks measure, and rank 0 draws.
"""

from math import ceil, floor
from pathlib import Path

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.io import names
from nova_mpi.io.atomic import atomic
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.plots.sketch import FIRE, SEA, Frame, Sketch, colours
from nova_mpi.statistics.maps import View, density_range, quick_density_map, refinement_map
from nova_mpi.statistics.steps import History, phase_seconds, read_history

_SLAB = 128  # mean spacings deep at most: a larger box would hide its own structure
_PIXELS = 512
_LENGTHS = ("x [comoving Mpc/h]", "y [comoving Mpc/h]")


def save_summary(
    comm: Comm,
    path: Path,
    particles: Particles,
    box: Box,
    parameters: Parameters | None,
    directory: Path,
) -> None:
    """A PNG of the density, the refinement, and any history in `directory`. Collective."""
    view = View(depth=_SLAB * box.mean_spacing * (1 + 1e-9), pixels=_PIXELS)
    density = quick_density_map(comm, particles, box, view)
    levels = refinement_map(comm, particles, box, view)
    title = f"{box.particle_count:,} particles in {box.size:g} Mpc/h at a = {box.a:.4g}"
    if parameters:
        title += f", refinement rule {parameters.refinement.rule}"
    if (depth := view.bounds(box)[1][2]) < box.size:
        title += f"; a slab {depth:.3g} Mpc/h deep"

    def draw() -> None:
        steps = directory / names.STEPS
        history = read_history(steps) if steps.exists() and steps.stat().st_size else None
        sketch = Sketch(1420, 860 if history else 610)
        sketch.title(title)
        _draw_density(sketch, 80, density, box)
        _draw_levels(sketch, 790, levels, box)
        if history:
            _draw_history(sketch, history)
        with atomic(path) as temporary:
            sketch.image.save(temporary, "png", compress_level=2)

    comm.on_root(draw)


def _frames(left: int) -> tuple[Frame, Frame]:
    """Of a map and its colour bar."""
    return Frame(left, 44, _PIXELS, _PIXELS), Frame(left + _PIXELS + 12, 44, 16, _PIXELS)


def _draw_density(sketch: Sketch, left: int, density: np.ndarray, box: Box) -> None:
    least, most = density_range([density])
    low, high = np.log10([least, most])

    def colour_of(logarithm: np.ndarray) -> np.ndarray:
        return colours((logarithm - low) / (high - low), FIRE)

    frame, bar = _frames(left)
    sketch.map(frame, colour_of(np.log10(density.clip(least))), box.size, _LENGTHS)
    marks = np.outer(10.0 ** np.arange(floor(low), ceil(high)), [1, 2, 5][: 1 + 2 * (high < 1)])
    ticks = {np.log10(mark): f"{mark:g}" for mark in marks.flat if least <= mark <= most}
    sketch.colour_bar(bar, colour_of, (low, high), ticks, "projected density / mean")


def _draw_levels(sketch: Sketch, left: int, levels: np.ndarray, box: Box) -> None:
    low, high = int(levels.min()), int(levels.max())

    def colour_of(level: np.ndarray) -> np.ndarray:
        return colours((np.rint(level) - low) / max(1, high - low), SEA)

    frame, bar = _frames(left)
    sketch.map(frame, colour_of(levels), box.size, _LENGTHS)
    ticks = {float(level): str(level) for level in range(low, high + 1)}
    label = "deepest level" if high else "this file holds no refinement levels"
    sketch.colour_bar(bar, colour_of, (low - 0.5, high + 0.5), ticks, label)


def _draw_history(sketch: Sketch, history: History) -> None:
    levels, energy, time = (Frame(left, 620, 350, 185) for left in (80, 535, 1000))
    a, seconds = history["a"], phase_seconds(history)
    sketch.line(levels, a, history["max_level"], ("scale factor a", "deepest level"))
    sketch.line(energy, a, 100 * history["energy_error"], ("scale factor a", "energy error [%]"))
    sketch.bars(time, seconds, f"wall time [s]; {sum(seconds.values()):,.1f} in all")
