"""The perturbed plane wave of Valinia et al.: does the filament between two nodes stay smooth?

The flow is two-dimensional. It makes a filament near x = 1/2, with a node at each quarter of y.
Lengths are in boxes. Below 128³, the clumpiness measures only the rows of the lattice.
"""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.paper.experiment import Experiment, Table, lattice_level, main
from nova_mpi.core.particles import from_fixed_point
from nova_mpi.plots.canvas import panels
from nova_mpi.statistics.maps import View, refinement_map
from nova_mpi.statistics.runs import Run

CASES = (("standard", 8), ("standard", 32), ("nova", 32))
NODE_OFFSET = 0.0125  # the nodes lie this far to either side of x = 1/2, in turn
ALONG = np.linspace(0.05, 0.2, 151)  # the filament, clear of the nodes at y = 0 and 1/4
# Of the Gaussian window. It is wider than the gaps between the lattice's rows from 128³ up.
ACROSS_WIDTH, ALONG_WIDTH = 0.01, 0.006


class Filament(NamedTuple):
    contrast: np.ndarray  # at `ALONG`: the line density over a parabola fitted to it, less 1
    level: int  # the median among the particles on the filament
    node_level: int  # and in the nodes

    @property
    def clumpiness(self) -> float:
        return float(self.contrast.std())


def parameters(rule: str, particles: int, min_particles: int) -> Table:
    """A cell with one plane of the lattice fails the shape test, so the base mesh is half as fine.
    A mesh four times finer than the lattice would resolve its planes, and leave two dimensions."""
    level = lattice_level(particles)
    return {
        "initial_conditions": {"kind": "valinia", "particles_per_side": particles, "box_size": 1.0},
        "mesh": {"base_level": level - 1, "max_level": level + 1},
        "refinement": {"rule": rule, "min_particles": min_particles},
    }


def measure(x: np.ndarray, y: np.ndarray, level: np.ndarray) -> Filament:
    """The four filaments are mirror images, and are folded onto the first."""
    y = 0.25 - np.abs(y % 0.5 - 0.25)
    across = x - 0.5 - NODE_OFFSET * (1 - 8 * y)
    bins = np.linspace(0, 0.25, 1001)
    mass, _ = np.histogram(y, bins, weights=np.exp(-0.5 * (across / ACROSS_WIDTH) ** 2))
    apart = np.subtract.outer(ALONG, (bins[1:] + bins[:-1]) / 2)
    density = np.exp(-0.5 * (apart / ALONG_WIDTH) ** 2) @ mass
    trend = np.polyval(np.polyfit(ALONG, density, 2), ALONG)
    core, from_middle = np.abs(across) < 2 * ACROSS_WIDTH, np.abs(y - 0.125)
    middle, nodes = level[core & (from_middle < 0.04)], level[core & (from_middle > 0.11)]
    return Filament(density / trend - 1, int(np.median(middle)), int(np.median(nodes)))


def _one_layer(run: Run, particles: int) -> list[np.ndarray]:
    """x, y and the level, in the two planes of the lattice that fill a layer of base cells."""
    share = run.contents[0]
    x, y, z = from_fixed_point(share.position).T
    parts = run.comm.allgather([column[z < 2 / particles] for column in (x, y, share.level)])
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def draw(experiment: Experiment) -> Figure:
    n, view = experiment.particles, View(centre=(0.5, 0.125, 0.5), width=0.35, depth=1, pixels=360)
    # From 256³, `standard` makes clumps at N_c = 32 too, and N_c = 8 would only cost time.
    cases = CASES if n < 256 else CASES[1:]
    figure, grid = panels(3, len(cases), (3.7, 3.3), height_ratios=(2, 2, 1), sharey="row")
    levels = lattice_level(n) + np.arange(-1, 2)
    style = {
        "cmap": colormaps["viridis"].resampled(3),
        "vmin": levels[0] - 0.5,
        "vmax": levels[-1] + 0.5,
    }
    rows = []
    for (rule, count), (top, middle, bottom) in zip(cases, grid.T, strict=True):
        label = f"{rule}, N$_c$ = {count}"
        run = experiment.run(f"valinia_n{n}_{rule}_Nc{count}", parameters(rule, n, count), label)
        x, y, level = _one_layer(run, n)
        filament = measure(x, y, level)
        rows.append((rule, count, f"{filament.clumpiness:.3f}", *filament[1:]))
        left, right, low, high = extent = view.extent(run.box)
        mesh = refinement_map(run.comm, *run.contents, view)
        shown = middle.imshow(mesh, origin="lower", extent=extent, **style)
        top.scatter(x, (y - low) % 1 + low, s=150 / n, c="k", lw=0)
        top.set(xlim=(left, right), ylim=(low, high), aspect=1, title=label)
        bottom.plot(ALONG, filament.contrast, "k")
        bottom.set(xlabel="y", title=f"clumpiness {filament.clumpiness:.3f}")
    figure.colorbar(shown, ax=grid[1], ticks=levels, label="level")
    for axes in grid[:2].flat:
        axes.set(xlabel="x", ylabel="y" if axes in grid[:, 0] else "")
    grid[2, 0].set_ylabel("line-density contrast")
    experiment.print_table(("Rule", "N_c", "Clumpiness", "Filament's level", "Nodes' level"), rows)
    return figure


if __name__ == "__main__":
    main(draw, smallest=32)
