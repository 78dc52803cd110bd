"""A run's density through time, on fixed scales."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.particles import from_fixed_point
from nova_mpi.io import names
from nova_mpi.plots.encoding import encode
from nova_mpi.plots.frames import save_frame
from nova_mpi.plots.images import Limits, view_of
from nova_mpi.statistics.maps import View, density_map, density_range
from nova_mpi.statistics.runs import Run

_SECONDS = 8  # the length that the default pace aims for
_CORE = 0.05  # the share of a halo's particles that a movie follows


def write_movie(
    run: Run,
    path: Path,
    view: View,
    halo: int | None = None,
    limits: Limits | None = None,
    fps: float | None = None,
) -> None:
    """From the frames that the run drew, unless a view is asked for; else from its snapshots.

    `halo` is a row of the last catalogue. Collective.
    """
    comm = run.comm
    if not comm.on_root(run.path.is_dir):
        raise InputError(f"{run.path}: a movie needs the directory of a run")
    frames = list(comm.on_root(lambda: names.list_frames(run.path)).values())
    with ExitStack() as stack:
        if not frames or view != View() or halo is not None or limits:
            scratch = tempfile.TemporaryDirectory
            place = Path(comm.on_root(lambda: stack.enter_context(scratch(prefix="nova-mpi-"))))
            frames = _draw_snapshots(run, place, view, halo, limits)
        pace = fps or float(np.clip(round(len(frames) / _SECONDS), 2, 25))
        comm.on_root(lambda: encode(frames, path, pace))
    log.info(f"{len(frames)} frames, at {pace:g} a second")


def _draw_snapshots(
    run: Run, place: Path, view: View, halo: int | None, limits: Limits | None
) -> list[Path]:
    """The last comes first, since it sets the colour scale."""
    comm = run.comm
    snapshots = list(comm.on_root(lambda: names.list_snapshots(run.path)).values())
    if len(snapshots) < 2:
        raise InputError(
            f"{run.path}: this movie needs two snapshots or more, and the run has "
            f"{len(snapshots)}. Ask a run for more outputs, or for frames with movie.frame_interval"
        )
    core = None
    if halo is not None:
        members = run.catalogue.members(halo)
        view, core = view_of([run], view, halo), members[: max(20, int(_CORE * len(members)))]
    frames = [names.frame_path(place, i) for i in range(len(snapshots))]
    comm.on_root(frames[0].parent.mkdir)
    for snapshot, frame in reversed(list(zip(snapshots, frames, strict=True))):
        now = run if snapshot == run.snapshot else Run(snapshot, comm=comm)
        seen = view_of([now], view) if core is None else replace(view, centre=_middle(now, core))
        density = density_map(comm, *now.contents, seen := seen.thinned(run.box))
        limits = limits or density_range([density])
        comm.on_root(partial(save_frame, frame, density, now.box, seen, limits))
    return frames


def _middle(run: Run, ids: np.ndarray) -> list[float]:
    """The median place of these particles. It moves smoothly, even before they form a halo."""
    particles, box = run.contents
    mine = np.isin(particles.ids, ids)
    parts = run.comm.allgather((particles.ids[mine], particles.position[mine]))
    found, position = map(np.concatenate, zip(*parts, strict=True))
    if len(found) < len(ids):
        raise InputError(f"{run.path}: it lacks the halo's particles, so it is of another run")
    origin = position[found.argmin()]
    offset = np.median((position - origin).view(np.int32), axis=0)  # the shortest way round
    return (from_fixed_point(origin + offset) % 1 * box.size).tolist()
