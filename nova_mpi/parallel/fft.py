"""The distributed real FFT of a periodic cube, on pencils."""

from math import isqrt
from typing import Protocol

import numpy as np
import scipy.fft

from nova_mpi.parallel.comm import Comm

Block = tuple[slice, slice, slice]


def block_shape(block: Block) -> tuple[int, ...]:
    return tuple(axis.stop - axis.start for axis in block)


class RealLayout:
    """Real space, cut along x and y into pencils that span z. All cuts are at even cells.

    Ranks beyond what the mesh can feed hold empty pencils.
    """

    def __init__(self, comm: Comm, n: int) -> None:
        self.n = n
        columns = max(q for q in range(1, isqrt(comm.size) + 1) if comm.size % q == 0)
        self.grid = (comm.size // columns, columns)
        self.x_edges, self.y_edges = (
            np.minimum(2 * _edges((n + 1) // 2, parts), n) for parts in self.grid
        )
        self.blocks = self.cut(self.x_edges, self.y_edges, whole_axis=2, length=n)
        self.block = self.blocks[comm.rank]

    def cut(
        self, rows: np.ndarray, columns: np.ndarray, whole_axis: int, length: int
    ) -> list[Block]:
        """Every rank's block, when two axes are cut at `rows` and `columns`."""
        blocks = []
        for i, j in np.ndindex(self.grid):
            axes = [slice(*rows[i : i + 2].tolist()), slice(*columns[j : j + 2].tolist())]
            axes.insert(whole_axis, slice(0, length))
            blocks.append((axes[0], axes[1], axes[2]))
        return blocks

    def owner(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The rank that holds the cells (x, y, any z)."""
        row = np.searchsorted(self.x_edges, x, "right") - 1
        return row * self.grid[1] + np.searchsorted(self.y_edges, y, "right") - 1


class FFT(Protocol):
    """Both directions follow `numpy.fft.rfftn` and `irfftn`, and may overwrite their input."""

    real: RealLayout
    mode_block: Block  # this rank's part of the (n, n, n/2 + 1) modes

    def forward(self, field: np.ndarray) -> np.ndarray: ...

    def backward(self, modes: np.ndarray) -> np.ndarray: ...


class PencilFFT:
    """One-dimensional `scipy.fft` transforms along z, y and x, with transposes between.

    Precision follows the input. The bits do not depend on the number of ranks.
    """

    def __init__(self, comm: Comm, n: int) -> None:
        self.comm = comm
        self.real = real = RealLayout(comm, n)
        kz = _edges(n // 2 + 1, real.grid[1])
        self._along_z = real.cut(real.x_edges, real.y_edges, whole_axis=2, length=n // 2 + 1)
        self._along_y = real.cut(real.x_edges, kz, whole_axis=1, length=n)
        self._along_x = real.cut(_edges(n, real.grid[0]), kz, whole_axis=0, length=n)
        self.mode_block = self._along_x[comm.rank]

    def forward(self, field: np.ndarray, along_x: bool = True) -> np.ndarray:
        """Without `along_x` that axis stays in real space. Each rank has whole lines of it."""
        modes = scipy.fft.rfft(field, axis=2)
        del field
        modes = redistribute(self.comm, modes, self._along_z, self._along_y)
        modes = scipy.fft.fft(modes, axis=1, overwrite_x=True)
        modes = redistribute(self.comm, modes, self._along_y, self._along_x)
        return scipy.fft.fft(modes, axis=0, overwrite_x=True) if along_x else modes

    def backward(self, modes: np.ndarray, along_x: bool = True) -> np.ndarray:
        modes = scipy.fft.ifft(modes, axis=0, overwrite_x=True) if along_x else modes
        modes = redistribute(self.comm, modes, self._along_x, self._along_y)
        modes = scipy.fft.ifft(modes, axis=1, overwrite_x=True)
        modes = redistribute(self.comm, modes, self._along_y, self._along_z)
        return scipy.fft.irfft(modes, self.real.n, axis=2)


def mode_numbers(fft: FFT) -> tuple[np.ndarray, ...]:
    """Signed integer wavenumbers of this rank's modes along x, y and z, ready to broadcast."""
    n = fft.real.n
    signed = (np.arange(n) + n // 2) % n - n // 2
    x, y, z = fft.mode_block
    return np.ix_(signed[x], signed[y], np.arange(n // 2 + 1)[z])


def redistribute(comm: Comm, data: np.ndarray, old: list[Block], new: list[Block]) -> np.ndarray:
    """Moves a 3-D array from one set of blocks, one for each rank, to another."""
    if old == new:
        return data
    had, gets = old[comm.rank], new[comm.rank]
    result = np.empty(block_shape(gets), data.dtype)
    sends, receives, copies = [], [], []
    for rank in range(comm.size):
        outgoing, incoming = _overlap(had, new[rank]), _overlap(gets, old[rank])
        if rank == comm.rank:
            if incoming and outgoing:
                result[incoming] = data[outgoing]
            continue
        if outgoing:
            sends.append((rank, np.ascontiguousarray(data[outgoing])))
        if incoming:
            target = buffer = result[incoming]
            if not target.flags.c_contiguous:
                buffer = np.empty(target.shape, data.dtype)
                copies.append((target, buffer))
            receives.append((rank, buffer))
    comm.transfer(sends, receives)
    for target, buffer in copies:
        target[...] = buffer
    return result


def _overlap(block: Block, other: Block) -> tuple[slice, ...] | None:
    """The part of `block` that lies in `other`, indexed from `block`'s corner."""
    parts = []
    for mine, theirs in zip(block, other, strict=True):
        start, stop = max(mine.start, theirs.start), min(mine.stop, theirs.stop)
        if start >= stop:
            return None
        parts.append(slice(start - mine.start, stop - mine.start))
    return tuple(parts)


def _edges(length: int, parts: int) -> np.ndarray:
    return np.arange(parts + 1) * length // parts
