"""A halo's past: the mass along its main branch, and its merger tree."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from nova_mpi.core.errors import InputError
from nova_mpi.io import names
from nova_mpi.io.merger_trees import FORMAT, Trees, load_trees
from nova_mpi.plots.canvas import MASS_UNIT, legend, note, panels
from nova_mpi.plots.profiles import partners
from nova_mpi.plots.text import label_of
from nova_mpi.statistics.choosing import chosen_halo
from nova_mpi.statistics.runs import Run

MASS_COLUMNS = {"200m": "m200m", "200c": "m200c", "vir": "mvir", "bound": "mass"}
_BRANCHES = 50  # more would blur into one


class Past(NamedTuple):
    label: str
    trees: Trees
    node: int  # −1 for a halo that has no partner in this run


def past_in(trees: Trees, halo: int | None) -> Past:
    """Of that row of the last catalogue. By default, of the largest host that a zoom resolves."""
    if halo is None:
        halos = trees.halos
        (last,) = np.nonzero(halos["snapshot"] == len(trees.scale_factors) - 1)
        if not len(last):
            raise InputError("the trees' last snapshot has no halos")
        now = halos[last]
        best = np.lexsort((-now["mvir"], now["contamination"] > 0, now["is_subhalo"]))[0]
        halo = int(now["row"][best])
    return Past(f"halo {halo}", trees, trees.find(halo))


def pasts_of(runs: Sequence[Run], halos: Sequence[int | None]) -> list[Past]:
    """Of these halos of the first run, and of their partners in the others. Collective.

    A lone run may be a file of trees, which needs neither snapshots nor catalogues.
    """
    first = runs[0]
    if len(runs) == 1 and first.comm.on_root(lambda: FORMAT.recognises(first.path)):
        return [past_in(_load(first, first.path), halo) for halo in halos]
    forests = [_load(run, run.directory / names.TREES) for run in runs]
    return [
        Past(f"{label_of(run)}, halo {row}", trees, _node(run, trees, row))
        if row >= 0
        else Past(f"{label_of(run)}: no match", trees, -1)
        for rows in partners(runs, [chosen_halo(first, halo) for halo in halos])
        for run, trees, row in zip(runs, forests, rows, strict=True)
    ]


def _load(run: Run, path: Path) -> Trees:
    if not run.comm.on_root(path.exists):
        raise InputError(f"{path}: no such file. `nova-mpi trees {run.directory}` writes it")
    return run.comm.on_root(lambda: load_trees(path))


def _node(run: Run, trees: Trees, row: int) -> int:
    halos = trees.halos
    same = (halos["row"] == row) & np.isclose(halos["a"], run.box.a, rtol=1e-6, atol=0)
    if not (same := same & (halos["size"] == run.catalogue.halos["size"][row])).any():
        raise InputError(
            f"{run.directory / names.TREES}: it does not hold halo {row} at a = {run.box.a:g}. "
            f"`nova-mpi trees {run.directory}` brings it up to date"
        )
    return int(same.argmax())


def mass_history_figure(pasts: Sequence[Past], definition: str) -> Figure:
    figure, ((axes,),) = panels(1, 1)
    draw_mass_history(axes, pasts, definition)
    return figure


def trees_figure(pasts: Sequence[Past]) -> Figure:
    """Side by side."""
    figure, (row,) = panels(1, len(pasts), (6.0, 4.6), sharey=True)
    for axes, past in zip(row, pasts, strict=True):
        draw_tree(axes, past)
    return figure


def draw_mass_history(axes: Axes, pasts: Sequence[Past], definition: str) -> None:
    if definition not in MASS_COLUMNS:
        raise InputError(f"a mass history needs one of the masses {', '.join(MASS_COLUMNS)}")
    for label, trees, node in pasts:
        branch = trees.halos[trees.main_branch(node)]
        mass, spurious = branch[MASS_COLUMNS[definition]], branch["spurious"].any()
        style, label = ("o:", f"{label} (spurious)") if spurious else ("o-", label)
        axes.plot(branch["a"], np.where(mass > 0, mass, np.nan), style, ms=4, label=label)
    axes.set(xlabel="scale factor a", ylabel=f"M$_{{{definition}}}$ [{MASS_UNIT}]", yscale="log")
    legend(axes, loc="lower right")


def draw_tree(axes: Axes, past: Past) -> None:
    """A column for each branch: the halo's own, then those that end in it, then its group's."""
    label, trees, root = past
    if root < 0:
        return note(axes, label)
    halos, tips = trees.halos, [root]
    while halos["first_in_group"][root] == root and halos["next_in_group"][tips[-1]] >= 0:
        tips.append(halos["next_in_group"][tips[-1]])
    every = [branch for tip in tips for branch in _branches(trees, tip, 0)]
    peaks = np.sort([halos["peak_mass"][branch[0]] for branch in every])
    least = min(peaks[-_BRANCHES:][0], halos["peak_mass"][root])
    branches = [branch for tip in tips for branch in _branches(trees, tip, least)]

    nodes = np.concatenate(branches)
    column = np.repeat(np.arange(len(branches)), [len(branch) for branch in branches])
    place = dict(zip(nodes.tolist(), zip(column, halos["a"][nodes], strict=True), strict=True))
    shown = halos[nodes]
    # Up the branch's own column, then across to the one that it joins.
    links = [
        [place[node], (place[node][0], place[later][1]), place[later]]
        for node, later in zip(nodes.tolist(), shown["descendant"].tolist(), strict=True)
        if later in place
    ]
    axes.add_collection(LineCollection(links, colors="0.6", linewidths=0.8, zorder=1))
    norm = LogNorm(shown["mass"].min() / 1.1, shown["mass"].max() * 1.1)
    area = 12 + 160 * (shown["mass"] / shown["mass"].max()) ** (2 / 3)
    for name, marker, chosen in (
        ("halo", "o", ~shown["spurious"] & ~shown["is_subhalo"]),
        ("subhalo", "s", ~shown["spurious"] & shown["is_subhalo"]),
        ("spurious branch", "X", shown["spurious"]),
    ):
        if chosen.any():
            points = column[chosen], shown["a"][chosen], area[chosen], shown["mass"][chosen]
            dots = axes.scatter(*points, marker=marker, norm=norm, zorder=2)
            axes.plot([], [], marker, color="0.4", label=name)
    axes.figure.colorbar(dots, ax=axes, label=f"bound mass [{MASS_UNIT}]", pad=0.02)
    count = f"{len(branches)} of {len(every)}" if len(branches) < len(every) else len(every)
    axes.set(title=label, xlabel=f"branches: {count}", ylabel="scale factor a", xticks=[])
    early, late = axes.get_ylim()
    axes.set(xlim=(-1, len(branches)), ylim=(early - 0.1 * (late - early), late))
    legend(axes, loc="lower center", ncols=3)


def _branches(trees: Trees, tip: int, least: float) -> Iterator[np.ndarray]:
    """Those that reach the mass `least`. The first to merge comes first, so no lines cross."""
    if trees.halos["peak_mass"][tip] >= least:
        yield (main := trees.main_branch(tip))
        for node in main[::-1]:
            for side in trees.progenitors(node)[1:]:
                yield from _branches(trees, side, least)
