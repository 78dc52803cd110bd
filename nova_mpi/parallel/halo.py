"""Ghost exchange, inside kernels: copies of rows that other ranks own.

Only ranks that share rows take part, and all the fields of one exchange travel in one message.
`fields` is always `tables((one, other, ...))`.
"""

from typing import Any, NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.native import copy_memory, pointer, tables
from nova_mpi.parallel.comm import SIZE
from nova_mpi.parallel.messages import RECEIVE, SEND, data_of, new_parcel, post, wait

_WAYS: Any = np.arange(3)
COPY, ADD_INTEGERS, ADD_FLOATS = _WAYS  # what is done with rows that arrive; int64 or float32
Tables = tuple[tuple[int, int], ...]


class Halo(NamedTuple):
    """Which rows go to, and come from, each rank. Both ends list them in the same order."""

    rows: np.ndarray  # uint32: owned rows to send, then ghost rows, each grouped by rank
    starts: np.ndarray  # (2, ranks + 1) int64: where each group starts, for SEND and RECEIVE
    line: np.ndarray  # `Comm.line`


@kernel
def fill_ghosts(halo: Halo, field: np.ndarray) -> None:
    """For Python."""
    exchange(halo, tables((field,)), SEND, COPY)


@routine
def exchange(halo: Halo, fields: Tables, outgoing: int, way: int) -> None:
    """If `outgoing` is SEND, the owners' rows go to their ghosts; if RECEIVE, the other way."""
    if halo.starts[SEND, 0] < halo.starts[RECEIVE, -1]:
        finish_exchange(halo, fields, outgoing, way, start_exchange(halo, fields, outgoing))


@inline
def _width(fields: Tables) -> int:
    return fields[0][1] + fields[1][1] + fields[2][1]


@routine
def start_exchange(halo: Halo, fields: Tables, outgoing: int) -> np.ndarray:
    """The first half of `exchange`. Other work may come before the second."""
    rows, starts, line = halo
    first, width = starts[SEND, 0], _width(fields)
    parcel = new_parcel(starts.size, (starts[RECEIVE, -1] - first) * width)
    origin = column = data_of(parcel) - first * width
    for address, size in fields:
        for i in range(starts[outgoing, 0], starts[outgoing, -1] if size else 0):
            copy_memory(column + i * width, address + rows[i] * size, size)
        column += size
    for side, action in ((1 - outgoing, RECEIVE), (outgoing, SEND)):
        for rank in range(starts.shape[1] - 1):
            count = starts[side, rank + 1] - starts[side, rank]
            if count:
                post(line, parcel, action, rank, origin + starts[side, rank] * width, count * width)
    return parcel


@routine
def finish_exchange(
    halo: Halo, fields: Tables, outgoing: int, way: int, parcel: np.ndarray
) -> None:
    rows, starts, line = halo
    wait(line, parcel)
    width, column = _width(fields), -starts[SEND, 0] * _width(fields)
    for address, size in fields:
        for i in range(starts[1 - outgoing, 0], starts[1 - outgoing, -1] if size else 0):
            source, target = data_of(parcel) + column + i * width, address + rows[i] * size
            if way == COPY:
                copy_memory(target, source, size)
            elif way == ADD_INTEGERS:
                _add(pointer(target, np.int64), pointer(source, np.int64), size // 8)
            else:
                _add(pointer(target, np.float32), pointer(source, np.float32), size // 4)
        column += size


@inline
def _add(target: Any, source: Any, count: int) -> None:
    for k in range(count):
        target[k] += source[k]


@routine
def sort_into_groups(
    items: np.ndarray, group: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `items` by their `group`, each in its order; and where each group starts, and the end."""
    cursor = np.zeros(groups + 2, np.int64)
    for i in range(len(items)):
        cursor[group[i] + 2] += 1
    for i in range(groups):
        cursor[i + 2] += cursor[i + 1]
    ordered = np.empty(len(items), items.dtype)
    for i in range(len(items)):
        ordered[cursor[group[i] + 1]] = items[i]
        cursor[group[i] + 1] += 1
    return ordered, cursor[:-1]


@routine
def group_by_rank(pairs: np.ndarray, line: np.ndarray) -> Halo:
    """A halo from rows of (side × the number of ranks + rank, row), which keep their order."""
    size = line[SIZE]
    rows, firsts = sort_into_groups(pairs[:, 1], pairs[:, 0], 2 * size)
    starts = np.empty((2, size + 1), np.int64)
    for side in range(2):
        for rank in range(size + 1):
            starts[side, rank] = firsts[side * size + rank]
    return Halo(rows, starts, line)


@inline
def note(pairs: np.ndarray, count: int, group: int, row: int) -> int:
    """Counts a pair, and keeps it if there is room."""
    if count < len(pairs):
        pairs[count, 0], pairs[count, 1] = group, row
    return count + 1


@routine
def select_rows(
    rows: np.ndarray,
    starts: np.ndarray,
    new_row: np.ndarray,
    kept: np.ndarray,
    kept_starts: np.ndarray,
    count: int,
) -> int:
    """For kernels: the halo of the rows whose `new_row` is not 0. All who hold a row must agree.

    It goes after the first `count` rows of `kept`. Returns the new count.
    """
    for side in range(2):
        kept_starts[side, 0] = count
        for rank in range(starts.shape[1] - 1):
            for i in range(starts[side, rank], starts[side, rank + 1]):
                if new_row[rows[i]]:
                    kept[count] = new_row[rows[i]]
                    count += 1
            kept_starts[side, rank + 1] = count
    return count
