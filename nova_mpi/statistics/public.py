"""The analysis of the Python API. It works in the calling process alone, with or without mpirun."""

import os
from collections.abc import Sequence
from math import inf
from pathlib import Path
from typing import Protocol

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.halos.finder import Settings
from nova_mpi.io.catalogue import Catalogue
from nova_mpi.io.merger_trees import Trees, load_trees
from nova_mpi.parallel.comm import serial
from nova_mpi.statistics import power, profiles
from nova_mpi.statistics.choosing import chosen_halo
from nova_mpi.statistics.region import sample_of
from nova_mpi.statistics.run_halos import find_whole
from nova_mpi.statistics.run_trees import save_trees
from nova_mpi.statistics.runs import Run


class _Result(Protocol):
    @property
    def directory(self) -> Path: ...


# An output directory, a snapshot or a catalogue; or what `open_run`, `run` or `resume` returned.
RunLike = str | os.PathLike[str] | Run | _Result


def open_run(
    path: str | Path,
    label: str | None = None,
    *,
    wdm_mass: float | None = None,
    linear_power: str | Path | None = None,
    initial_conditions: str | Path | None = None,
    overrides: Sequence[str] = (),
) -> Run:
    """A run whose particles and halos are read once, however many functions it is given to.

    `path` is a snapshot, a catalogue, or an output directory, whose last snapshot is meant. The
    keywords supply what the files lack, as the commands' options of the same names do.
    """
    _require(wdm_mass is None or 0 < wdm_mass < inf, "wdm_mass: must be a positive number")
    return Run(
        path,
        label,
        wdm_mass=wdm_mass,
        linear_power=Path(linear_power) if linear_power else None,
        initial_conditions=Path(initial_conditions) if initial_conditions else None,
        overrides=overrides,
        comm=serial(),
    )


def opened(run: RunLike) -> Run:
    if isinstance(run, Run):
        return run
    path = getattr(run, "directory", run)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"run: must be a path or come from open_run, but is {type(run).__name__}")
    return open_run(Path(path))


def all_opened(runs: RunLike | Sequence[RunLike]) -> list[Run]:
    several = isinstance(runs, list | tuple) and not hasattr(runs, "directory")
    _require(not several or bool(runs), "runs: must hold at least one run")
    found = [opened(run) for run in (runs if several else [runs])]  # type: ignore[union-attr, arg-type]
    tell_apart(found)
    return found


def tell_apart(runs: list[Run]) -> None:
    """Runs that share a label, such as `output`, take their paths for labels."""
    labels = [run.label for run in runs]
    for run in runs:
        if labels.count(run.label) > 1:
            run.label = str(run.path)


def find_halos(
    run: RunLike,
    *,
    linking_length: float = Settings.linking_length,
    min_members: int = Settings.min_members,
    unbind: bool = Settings.unbind,
    softening: float = Settings.softening,
) -> Catalogue:
    """The catalogue that `nova-mpi halos` would write. Lengths are in mean particle spacings.

    It writes nothing. A run from `open_run` keeps the result for its profiles and plots.
    """
    _require(0 < linking_length <= 1, "linking_length: must be above 0, and at most 1")
    _require(min_members >= 10, "min_members: must be at least 10")
    _require(0 < softening < inf, "softening: must be a positive number")
    run = opened(run)
    run.catalogue = find_whole(run, Settings(linking_length, int(min_members), unbind, softening))
    return run.catalogue


def build_trees(run: RunLike | Sequence[RunLike], output: str | Path | None = None) -> Trees:
    """Does what `nova-mpi trees` does, for a run or for a list of snapshots or catalogues."""
    paths = [each.path for each in all_opened(run)]
    return load_trees(save_trees(serial(), paths, Path(output) if output else None))


def power_spectrum(run: RunLike, mesh: int | None = None) -> power.Spectrum:
    """On a mesh with `mesh` cells a side; by default two for each particle."""
    run = opened(run)
    return power.power_spectrum(run.comm, *run.contents, checked_mesh(mesh))


def checked_mesh(mesh: int | None) -> int | None:
    whole = isinstance(mesh, int | np.integer) and mesh >= 4
    _require(mesh is None or whole, "mesh: must be a whole number, at least 4")
    return None if mesh is None else int(mesh)


def density_profile(
    run: RunLike, halo: int | None = None, edges: Sequence[float] | np.ndarray | None = None
) -> profiles.Profile:
    """Of all particles about that row of the catalogue; by default, about the largest halo.

    `edges` are the shells' radii in comoving Mpc/h. By default they reach twice the virial radius.
    """
    run = opened(run)
    row = run.catalogue.halos[chosen_halo(run, halo)]
    if edges is None:
        edges = profiles.shell_edges(row["rvir"], sample_of(run).spacing, run.box)
    edges = np.asarray(edges, float)
    _require(
        edges.ndim == 1
        and len(edges) > 1
        and (np.diff(edges) > 0).all()
        and 0 <= edges[0] < edges[-1] <= run.box.size / 2,
        "edges: must be two or more increasing radii, within half of the box",
    )
    return profiles.density_profile(run.comm, *run.contents, row["position"], edges)


def _require(condition: bool | np.bool_, message: str) -> None:
    if not condition:
        raise InputError(message)
