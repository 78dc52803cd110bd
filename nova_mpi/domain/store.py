"""One rank's particles, in arrays that grow on demand as particles migrate."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.core.particles import Particles
from nova_mpi.domain.hilbert import ranks_of_positions
from nova_mpi.parallel.comm import Comm

_BATCH = 1 << 18  # particles that a rank sends at a time, which bounds the buffers
_SLACK = 1.25  # spare rows cost no memory until they are used


class ParticleStore:
    """The columns of `Particles`, and `home`: each particle's oct on the level being stepped."""

    def __init__(self, comm: Comm, particles: Particles) -> None:
        self.comm = comm
        self.size = particles.size
        self._columns = [*map(np.ascontiguousarray, particles), np.zeros(self.size, np.uint32)]
        self._row = _row_type(particles)

    def set_column(self, name: str, values: np.ndarray) -> None:
        """Gives one of the columns of `Particles` new values, of any width."""
        columns = [column[: self.size] for column in self._columns]
        columns[Particles._fields.index(name)] = np.ascontiguousarray(values)
        self._columns, self._row = columns, _row_type(Particles(*columns[:-1]))

    def tail(self, start: int) -> tuple[Particles, np.ndarray]:
        """Views of the particles from row `start` on, and of their homes."""
        *columns, home = (column[start : self.size] for column in self._columns)
        return Particles(*columns), home

    def redistribute(self, cuts: np.ndarray) -> None:
        """Sends every particle to the rank that holds its key. Collective."""
        unchecked = self.size
        while self.comm.size > 1 and self.comm.any(unchecked > 0):
            # From the end, since `send` fills the gaps with rows from there.
            start = max(0, unchecked - _BATCH)
            ranks = ranks_of_positions(cuts, self._columns[0][start:unchecked])
            leaving = np.flatnonzero(ranks != self.comm.rank)
            self.send(start + leaving, ranks[leaving])
            unchecked = start

    def send(self, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Moves the particles in the increasing `rows` to `ranks`. Collective.

        Returns the rows of those that arrive, whose `home` is not set. No row before the first of
        `rows` changes.
        """
        sent = np.bincount(ranks, minlength=self.comm.size)
        received = self.comm.swap_counts(sent)
        if not len(rows) and not received.any():
            return rows
        fields = list(enumerate(self._row.names or ()))
        packed = np.empty(len(rows), self._row)
        by_rank = rows[ranks.argsort(kind="stable")]
        for i, name in fields:
            packed[name] = self._columns[i].take(by_rank, axis=0)
        packed = self.comm.exchange(packed, sent, received)

        size = self.size + len(packed) - len(rows)
        if size >= self.size:
            self._reserve(size)
            places = np.concatenate((rows, np.arange(self.size, size)))
        else:
            places, gaps = rows[: len(packed)], rows[len(packed) :]
            stays = np.ones(self.size - size, bool)
            stays[gaps[gaps >= size] - size] = False
            last = size + stays.nonzero()[0]
            for column in self._columns:
                column[gaps[: len(last)]] = column[last]
        for i, name in fields:
            self._columns[i][places] = packed[name]
        self.size = size
        return places

    def sort(self) -> None:
        """Orders the particles by level and then in space, for the sake of the caches."""
        keys = _sort_keys(self._columns[0][: self.size], self._columns[4])
        keys.sort()
        keys &= (1 << self.size.bit_length()) - 1
        order = self._columns[-1][: self.size]  # homes are found anew, so their memory is free
        order[:] = keys
        del keys
        # Into new arrays, which also frees the rows of the particles that have left.
        for i in range(len(self._columns) - 1):
            ordered = np.empty_like(self._columns[i])
            for start in range(0, self.size, _BATCH):
                batch = slice(start, min(start + _BATCH, self.size))
                self._columns[i].take(order[batch], axis=0, out=ordered[batch], mode="clip")
            self._columns[i] = ordered

    def _reserve(self, size: int) -> None:
        for i, column in enumerate(self._columns):
            if len(column) < size:
                self._columns[i] = np.empty((int(_SLACK * size), *column.shape[1:]), column.dtype)
                self._columns[i][: self.size] = column[: self.size]


def _row_type(particles: Particles) -> np.dtype:
    return np.dtype([("", column.dtype, column.shape[1:]) for column in particles])


@inline
def _spread(x: int) -> int:
    """Puts two zeros before each of 16 bits."""
    x = (x | x << 16) & 0x0000FF0000FF
    x = (x | x << 8) & 0x00F00F00F00F
    x = (x | x << 4) & 0x0C30C30C30C3
    return (x | x << 2) & 0x249249249249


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
            morton = morton << 1 | _spread(np.int64(position[i, axis]) >> 16)
        keys[i] = (np.int64(level[i]) << 58 | morton << 10) >> row_bits << row_bits | i
    return keys
