"""Reading particles from any format. Each rank reads its own share, in bounded chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.particles import Box, Particles, to_fixed_point
from nova_mpi.io.conventions import Conventions, Interpreter
from nova_mpi.io.formats import scan
from nova_mpi.io.growing_mode import Waves, doubt
from nova_mpi.io.source import Segment, Source

if TYPE_CHECKING:
    from nova_mpi.parallel.comm import Comm
    from nova_mpi.parameters import Parameters

CHUNK = 1 << 17  # particles converted at a time
_HUGE = 1e30  # in any unit, only damage gives more


class _Alone:
    """Stands in for a `Comm` of one rank, where MPI must not start."""

    rank, size = 0, 1

    def agree(self) -> AbstractContextManager[None]:
        return nullcontext()

    def allgather(self, item: Any) -> list[Any]:
        return [item]

    def sum(self, value: Any) -> Any:
        return value

    min = max = sum

    def on_root(self, function: Callable[[], Any]) -> Any:
        return function()

    def route(self, destination: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        return list(columns)


def read_particles(
    comm: Comm | None, path: str | Path, parameters: Parameters | None = None
) -> tuple[Particles, Box]:
    """This rank's share of the particles, checked and in code units. Collective.

    With no `comm` it reads them all, without MPI. `parameters` fill what the header leaves open.
    """
    ranks = comm or _Alone()
    source = ranks.on_root(lambda: scan(path))
    conventions = Interpreter(source, parameters).conventions(read_masses(ranks, source)[1])
    return read_source(ranks, source, conventions), conventions.box


def read_source(ranks: Comm | _Alone, source: Source, conventions: Conventions) -> Particles:
    """This rank's share of the particles, checked. Collective."""
    mass, _ = read_masses(ranks, source)
    n = len(mass)
    particles = Particles.create(
        np.empty((n, 3), np.uint32), np.empty((n, 3), np.float32), np.empty(n, np.uint64)
    )._replace(mass=mass, marks=np.empty((n, int(source.has_marks)), np.uint8))
    _read_chunks(ranks, source, conventions, particles.select)
    _refuse_duplicates(ranks, source, particles.ids)
    return particles


def verify_source(ranks: Comm, source: Source, conventions: Conventions) -> None:
    """Makes every check of `read_source`, but keeps only the IDs and masses. Collective."""
    mass, _ = read_masses(ranks, source)
    ids = np.empty(len(mass), np.uint64)

    def scratch(rows: slice) -> Particles:
        position, momentum = np.zeros((2, rows.stop - rows.start, 3))
        marks = np.empty((len(position), int(source.has_marks)), np.uint8)
        return Particles.create(position, momentum, ids[rows])._replace(
            mass=mass[rows], marks=marks
        )

    _read_chunks(ranks, source, conventions, scratch)
    _refuse_duplicates(ranks, source, ids)


def stream_positions(
    ranks: Comm, source: Source, conventions: Conventions
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The IDs and positions of this rank's share, in chunks. The first is empty."""
    yield np.empty(0, np.uint64), np.empty((0, 3), np.uint32)
    first_id = _share(ranks, source).start + 1
    for segment, start, stop, rows in _chunks(ranks, source):
        ids = _ids(segment, start, stop, first_id + rows.start)
        yield ids, _positions(segment, start, stop, conventions)[0]


def read_masses(ranks: Comm | _Alone, source: Source) -> tuple[np.ndarray, float | None]:
    """This rank's `Particles.mass`, and the mean in the file's unit, if it has masses."""
    n = len(_share(ranks, source))
    equal = np.empty((n, 0), np.float32)
    first, *others = (segment.mass for segment in source.segments)
    if first is None:
        return equal, None
    if isinstance(first, float) and 0 < first < _HUGE and all(m == first for m in others):
        return equal, first
    mass = np.empty(n)
    with ranks.agree():
        for segment, start, stop, rows in _chunks(ranks, source):
            column = segment.mass
            assert column is not None
            mass[rows] = column if isinstance(column, float) else column.read(start, stop)
            good = (mass[rows] > 0) & (mass[rows] < _HUGE)
            _require(good, mass[rows], segment, start, "mass")
    lightest = float(ranks.min(mass.min(initial=np.inf)))
    heaviest = float(ranks.max(mass.max(initial=0)))
    if lightest == heaviest:
        return equal, lightest
    # A sum of integers has the same bits however the particles are shared out.
    quantum = heaviest * 2.0**-44
    parts = (np.rint(mass[i : i + CHUNK] / quantum).astype(np.int64) for i in range(0, n, CHUNK))
    mean = sum(ranks.allgather(sum(int(part.sum()) for part in parts))) / source.count * quantum
    mass /= mean
    return mass.astype(np.float32).reshape(n, 1), mean


def _share(ranks: Comm | _Alone, source: Source) -> range:
    return range(*(source.count * (ranks.rank + side) // ranks.size for side in (0, 1)))


def _chunks(ranks: Comm | _Alone, source: Source) -> Iterator[tuple[Segment, int, int, slice]]:
    """Ranges of rows in the segments, each with the rows of this rank's arrays that it fills."""
    share, offset = _share(ranks, source), 0
    for segment in source.segments:
        end = min(share.stop - offset, segment.count)
        for start in range(max(share.start - offset, 0), end, CHUNK):
            stop, shift = min(start + CHUNK, end), offset - share.start
            yield segment, start, stop, slice(start + shift, stop + shift)
        offset += segment.count


def _read_chunks(
    ranks: Comm | _Alone,
    source: Source,
    conventions: Conventions,
    destination: Callable[[slice], Particles],
) -> None:
    """Fills `destination(rows)` for each chunk. Particles without IDs are numbered from 1."""
    first_id, reach, waves = _share(ranks, source).start + 1, 0.0, Waves()
    scale = conventions.velocity / conventions.box.velocity_unit
    with ranks.agree():
        for segment, start, stop, rows in _chunks(ranks, source):
            into = destination(rows)
            into.position[:], farthest = _positions(segment, start, stop, conventions)
            reach = max(reach, farthest)
            velocity = segment.velocity.read(start, stop).astype(np.float64)
            _require(np.abs(velocity) < _HUGE, velocity, segment, start, "velocity")
            into.momentum[:] = velocity * scale
            into.ids[:] = _ids(segment, start, stop, first_id + rows.start)
            if segment.level:
                into.level[:] = segment.level.read(start, stop)
            if segment.marks:
                into.marks[:] = segment.marks.read(start, stop)[:, None]
            if not source.is_ours:
                waves.add(into)
    if not 0.01 < (reach := ranks.max(reach)) < 100:
        log.warning(
            f"{source.path}: the largest coordinate is {reach:.3g} times the box. "
            "Are the positions and the box in the same unit?"
        )
    if not source.is_ours and (cause := doubt(ranks.sum(waves.sums), conventions.box)):
        log.warning(f"{source.path}: {cause}")


def _positions(
    segment: Segment, start: int, stop: int, conventions: Conventions
) -> tuple[np.ndarray, float]:
    """In fixed point; and the largest coordinate, in boxes."""
    position = segment.position.read(start, stop)
    _require(np.isfinite(position), position, segment, start, "position")
    x = position.astype(np.float64) / conventions.side
    return to_fixed_point(x), float(np.abs(x).max())


def _ids(segment: Segment, start: int, stop: int, first: int) -> np.ndarray:
    ids = segment.ids.read(start, stop) if segment.ids else first + np.arange(stop - start)
    return ids.astype(np.uint64, copy=False)


def _require(good: np.ndarray, values: np.ndarray, segment: Segment, start: int, name: str) -> None:
    if not good.all():
        row = int(np.argwhere(~good)[0, 0])
        raise InputError(
            f"{segment.path}: particle {start + row} of type {segment.type} "
            f"has the {name} {str(values[row].tolist()).replace('nan', 'NaN')}"
        )


def _refuse_duplicates(ranks: Comm | _Alone, source: Source, ids: np.ndarray) -> None:
    if ranks.size == 1:
        ids = ids.copy()
    else:
        # Equal IDs meet on one rank. The multiplier spreads out IDs that have a common stride.
        arrived, largest_share = [], -(-source.count // ranks.size)
        for start in range(0, largest_share, 8 * CHUNK):
            part = ids[start : start + 8 * CHUNK]
            home = (part * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) % np.uint64(ranks.size)
            arrived += ranks.route(home.astype(np.int32), part)
        ids = np.concatenate(arrived)
    ids.sort()
    repeats = ids[1:][ids[1:] == ids[:-1]]
    if total := ranks.sum(len(repeats)):
        example = min(first for found in ranks.allgather(repeats[:1].tolist()) for first in found)
        raise InputError(
            f"{source.path}: duplicate particle IDs: {example} occurs more than once "
            f"(repeats in all: {total})"
        )
