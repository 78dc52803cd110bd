"""One rank's particles, in arrays that grow on demand as particles migrate."""

from math import prod

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.compiled.native import address_of, copy_memory, items, pointer, prefetch
from nova_mpi.core.particles import Particles
from nova_mpi.domain.hilbert import ranks_of_positions
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.halo import sort_into_groups

_COLUMNS = {name: i for i, name in enumerate((*Particles._fields, "home"))}
_BATCH = 1 << 18  # particles that a rank sends at a time, which bounds the buffers
_SPREAD = (np.arange(256)[:, None] >> np.arange(8) & 1) @ 8 ** np.arange(8)  # bit k goes to 3k
_AHEAD = 32  # rows that a sort calls for before it needs them
_SLACK = 1.25  # spare rows cost no memory until they are used


class ParticleStore:
    """The columns of `Particles`, and `home`: each particle's oct on the level being stepped."""

    def __init__(self, comm: Comm, particles: Particles) -> None:
        self.comm = comm
        self.size = particles.size
        self._columns = [*map(np.ascontiguousarray, particles), np.zeros(self.size, np.uint32)]
        self._tables: tuple[np.ndarray, ...]
        self._view_bytes()

    def set_column(self, name: str, values: np.ndarray) -> None:
        """Gives one of the columns of `Particles` new values, of any width."""
        columns = [column[: self.size] for column in self._columns]
        columns[_COLUMNS[name]] = np.ascontiguousarray(values)
        self._columns = columns
        self._view_bytes()

    def tail(self, start: int) -> tuple[Particles, np.ndarray]:
        """Views of the particles from row `start` on, and of their homes."""
        *columns, home = [column[start : self.size] for column in self._columns]
        return Particles._make(columns), home

    def column(self, name: str, start: int) -> np.ndarray:
        """One of the views of `tail`."""
        return self._columns[_COLUMNS[name]][start : self.size]

    def redistribute(self, cuts: np.ndarray, owners: np.ndarray | None = None) -> None:
        """Sends every particle to the rank that holds its key. Collective.

        `owners` has the rank of each stretch between the cuts, if that is not its number.
        """
        unchecked = self.size
        for _ in range(self.comm.max(-(-self.size // _BATCH)) if self.comm.size > 1 else 0):
            # From the end, since `send` fills the gaps with rows from there.
            start = max(0, unchecked - _BATCH)
            ranks = ranks_of_positions(cuts, self._columns[0][start:unchecked])
            ranks = ranks if owners is None else owners.take(ranks)
            leaving = np.flatnonzero(ranks != self.comm.rank)
            self.send(start + leaving, ranks[leaving])
            unchecked = start

    def send(self, rows: np.ndarray, ranks: np.ndarray) -> None:
        """Moves the particles in the increasing `rows` to `ranks`. Collective."""
        packed, starts = self.pack(rows, ranks)
        self.replace(rows, self.comm.exchange(packed, np.diff(starts)))

    def pack(self, rows: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some particles as rows of int64, grouped by their `ranks`; and where each rank's start.

        As uint32, a row begins with the position and the home.
        """
        return _pack(self._tables, rows, ranks, self.comm.size)

    def replace(self, rows: np.ndarray, packed: np.ndarray) -> None:
        """Removes the increasing `rows`, and adds others. No row before the first changes."""
        size = self.size + len(packed) - len(rows)
        if size > len(self._columns[0]):
            self._reserve(size)
        _unpack(self._tables, self.size, rows, packed)
        self.size = size

    def sort(self) -> None:
        """Orders the particles by level and then in space, for the sake of the caches."""
        keys = _sort_keys(self._columns[0][: self.size], self._columns[4])
        keys.sort()
        keys &= (1 << self.size.bit_length()) - 1
        order = self._columns[-1][: self.size]  # homes are found anew, so their memory is free
        order[:] = keys
        del keys
        self._tables = ()
        # Into new arrays, which also frees the rows of the particles that have left.
        for i in range(len(self._columns) - 1):
            ordered = np.empty_like(self._columns[i])
            _take_rows(_as_bytes(self._columns[i]), order, _as_bytes(ordered))
            self._columns[i] = ordered
        self._view_bytes()

    def forget_homes(self) -> None:
        """Gives their memory back, until they are next found."""
        self._columns[-1] = np.zeros(len(self._columns[-1]), np.uint32)
        self._view_bytes()

    def _reserve(self, size: int) -> None:
        self._tables = ()
        for i, column in enumerate(self._columns):
            self._columns[i] = np.empty((int(_SLACK * size), *column.shape[1:]), column.dtype)
            self._columns[i][: self.size] = column[: self.size]
        self._view_bytes()

    def _view_bytes(self) -> None:
        position, *others, home = map(_as_bytes, self._columns)
        self._tables = (position, home, *others)


def _as_bytes(column: np.ndarray) -> np.ndarray:
    """As rows of bytes, the columns all have one type, and one kernel serves them all."""
    return np.ndarray((len(column), column.itemsize * prod(column.shape[1:])), np.uint8, column)


@kernel
def _take_rows(table: np.ndarray, order: np.ndarray, taken: np.ndarray) -> None:
    width = table.shape[1]
    for i in range(len(order) if width else 0):
        prefetch(table, width * order[min(i + _AHEAD, len(order) - 1)])
        target, source = address_of(taken) + i * width, address_of(table) + order[i] * width
        if width == 12:  # a copy of known length needs no call
            for k in range(3):
                pointer(target, np.uint32)[k] = pointer(source, np.uint32)[k]
        elif width == 1:
            items(taken)[i] = items(table)[order[i]]
        else:
            copy_memory(target, source, width)


@kernel
def _pack(
    tables: tuple[np.ndarray, ...], rows: np.ndarray, ranks: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    order, starts = sort_into_groups(rows, ranks, size)
    words = 7
    for table in tables:
        words += table.shape[1]
    packed = np.empty((len(rows), words // 8), np.int64)
    column = address_of(packed)
    for table in tables:
        width = table.shape[1]
        for i in range(len(rows) if width else 0):
            copy_memory(column + i * packed.strides[0], address_of(table) + order[i] * width, width)
        column += width
    return packed, starts


@kernel
def _unpack(
    tables: tuple[np.ndarray, ...], size: int, gaps: np.ndarray, packed: np.ndarray
) -> None:
    """Puts arrivals in the `gaps` and then at the end. The last rows fill the other gaps."""
    column = address_of(packed)
    for table in tables:
        start, width = address_of(table), table.shape[1]
        for i in range(len(packed) if width else 0):
            row = gaps[i] if i < len(gaps) else size + i - len(gaps)
            copy_memory(start + row * width, column + i * packed.strides[0], width)
        for i in range(len(gaps) - 1, len(packed) - 1, -1):
            copy_memory(start + gaps[i] * width, start + (size + i - len(gaps)) * width, width)
        column += width


@kernel
def _sort_keys(position: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The level, as much of the Morton key as fits, and the row, in one integer."""
    row_bits = 0
    while len(position) >> row_bits:
        row_bits += 1
    keys = np.empty(len(position), np.int64)
    for i in range(len(position)):
        morton = 0
        for axis in range(3):
            x = items(position)[3 * i + axis]
            morton = morton << 1 | _SPREAD[x >> 24] << 24 | _SPREAD[x >> 16 & 0xFF]
        keys[i] = (np.int64(level[i]) << 58 | morton << 10) >> row_bits << row_bits | i
    return keys
