"""One frame of a movie. As with the summary, only rank 0 draws and imports matplotlib."""

from pathlib import Path

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.io.atomic import writing
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters.movie import Movie
from nova_mpi.statistics.maps import View, quick_density_map
from nova_mpi.statistics.region import fine_region

_DPI = 100
_LEAST_SIDE = 320  # pixels that the labels need


def save_frame(
    path: Path, density: np.ndarray, box: Box, view: View, limits: tuple[float, float]
) -> None:
    """The layout depends on `view.pixels` alone, so nothing jumps from frame to frame."""
    from matplotlib.figure import Figure

    from nova_mpi.plots.canvas import place, plain_style, save
    from nova_mpi.plots.images import draw_images

    side = max(view.pixels, _LEAST_SIDE)
    with plain_style():
        figure = Figure(((side + 188) / _DPI, (side + 88) / _DPI), _DPI)
        axes, bar = place(figure, 80, 52, side, side), place(figure, side + 92, 52, 16, side)
        draw_images([axes], "density", [density], [box], view, limits, bar)
        axes.set_title(f"a = {box.a:.3f}    z = {1 / box.a - 1:5.2f}", family="monospace", y=1)
        save(figure, path)


def record_frame(comm: Comm, path: Path, particles: Particles, box: Box, movie: Movie) -> None:
    """Of a run in progress. It only reads the particles. Collective."""
    view = View(movie.axis, movie.centre, movie.width, movie.depth, movie.pixels)
    view = view.on(fine_region(comm, particles, box)).thinned(box)
    density = quick_density_map(comm, particles, box, view)
    low, high = movie.density_range

    def draw() -> None:
        with writing(path):
            path.parent.mkdir(exist_ok=True)
        save_frame(path, density, box, view, (low, high))

    comm.on_root(draw)
