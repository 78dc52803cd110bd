"""Ghost exchange: copies of rows that other ranks own.

Kernels call MPI directly here, through the library that mpi4py has loaded. A multigrid cycle
makes dozens of exchanges, and a return to Python for each would cost more than the messages.
"""

import ctypes
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np
from numba import types

from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.parallel.comm import MAX_MESSAGE_BYTES, MPI, POLLS_BEFORE_YIELD, Comm

_SIDES: Any = np.arange(2)  # numba would compile a routine anew for each plain int
SEND, RECEIVE = _SIDES
_TAG = 1
_STATUS_WORDS = 8  # room for any MPI's MPI_Status


def _bind(library: ctypes.CDLL, name: str, arguments: int) -> Any:
    """A C function whose arguments are all ints, pointers or handles, one register each."""
    llvm.add_symbol(f"nova_{name}", ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    return types.ExternalFunction(f"nova_{name}", types.intc(*[types.intp] * arguments))


_mpi = ctypes.CDLL(MPI.__file__)
_isend, _irecv, _test = (
    _bind(_mpi, "MPI_Isend", 7),
    _bind(_mpi, "MPI_Irecv", 7),
    _bind(_mpi, "MPI_Test", 3),
)
_yield_core = _bind(ctypes.CDLL(None), "sched_yield", 0)
_sleep = _bind(ctypes.CDLL(None), "usleep", 1)


class Halo(NamedTuple):
    """Which rows go to, and come from, each rank. Both ends list them in the same order."""

    rows: np.ndarray  # uint32: owned rows to send, then ghost rows, each grouped by rank
    starts: np.ndarray  # (2, ranks + 1) int64: where each group starts, for SEND and RECEIVE
    handles: np.ndarray  # int64: the communicator, MPI_BYTE and `Comm.patience`
    traffic: np.ndarray  # `Comm.traffic`

    def fill(self, field: np.ndarray) -> None:
        """Copies the owners' rows of a contiguous array into their ghosts."""
        if len(self.rows):
            _exchange(*self, field.reshape(len(field), -1), SEND)

    def accumulate(self, field: np.ndarray) -> None:
        """Adds the ghosts' rows to their owners'."""
        if len(self.rows):
            _exchange(*self, field.reshape(len(field), -1), RECEIVE)

    def combine(self, field: np.ndarray) -> None:
        """Leaves the sum over all copies of a row in each of them."""
        self.accumulate(field)
        self.fill(field)


def make_halo(comm: Comm, rows: np.ndarray, starts: np.ndarray) -> Halo:
    handles = np.array([comm.mpi.handle, MPI.BYTE.handle, comm.patience], np.uint64).view(np.int64)
    return Halo(rows, starts, handles, comm.traffic)


@routine
def _transfer(
    starts: np.ndarray,
    handles: np.ndarray,
    traffic: np.ndarray,
    address: int,
    row_bytes: int,
    outgoing: int,
) -> None:
    """Sends one side of a buffer laid out like `Halo.rows`, and receives the other."""
    requests = starts.size + (starts[1, -1] - starts[0, 0]) * row_bytes // MAX_MESSAGE_BYTES
    scratch = np.empty(_STATUS_WORDS + 1 + requests, np.int64)  # a status, a flag, the requests
    status = np.intp(scratch.ctypes.data)
    first = request = status + 8 * (_STATUS_WORDS + 1)
    for side in (1 - outgoing, outgoing):
        for rank in range(starts.shape[1] - 1):
            start, stop = starts[side, rank] * row_bytes, starts[side, rank + 1] * row_bytes
            while start < stop:
                size = min(stop - start, MAX_MESSAGE_BYTES)
                if side == outgoing:
                    _isend(address + start, size, handles[1], rank, _TAG, handles[0], request)
                    traffic[0] += 1
                    traffic[1] += size
                else:
                    _irecv(address + start, size, handles[1], rank, _TAG, handles[0], request)
                start += size
                request += 8
    polls = 0
    while first < request:
        scratch[_STATUS_WORDS] = 0
        _test(first, status + 8 * _STATUS_WORDS, status)
        polls += 1
        if scratch[_STATUS_WORDS]:
            first += 8
        elif polls > handles[2]:
            _sleep(1)
        elif polls > POLLS_BEFORE_YIELD:
            _yield_core()


@routine
def exchange(
    rows: np.ndarray,
    starts: np.ndarray,
    handles: np.ndarray,
    traffic: np.ndarray,
    field: np.ndarray,
    outgoing: int,
) -> None:
    """For kernels: `Halo.fill` of a 2-D field if `outgoing` is SEND, or else `Halo.accumulate`."""
    first, stop, width = starts[0, 0], starts[1, -1], field.shape[1]
    if first == stop:
        return
    buffer = np.empty((stop - first, width), field.dtype)
    row_bytes = width * field.itemsize
    for i in range(starts[outgoing, 0], starts[outgoing, -1]):
        _copy_row(field, rows[i], buffer, i - first, False)
    address = np.intp(buffer.ctypes.data) - first * row_bytes
    _transfer(starts, handles, traffic, address, row_bytes, outgoing)
    for i in range(starts[1 - outgoing, 0], starts[1 - outgoing, -1]):
        _copy_row(buffer, i - first, field, rows[i], outgoing != SEND)


@inline
def _copy_row(source: np.ndarray, i: int, target: np.ndarray, j: int, add: bool) -> None:
    for k in range(source.shape[1]):
        value = source[np.uint64(i), k]
        target[np.uint64(j), k] = target[np.uint64(j), k] + value if add else value


@kernel
def _exchange(
    rows: np.ndarray,
    starts: np.ndarray,
    handles: np.ndarray,
    traffic: np.ndarray,
    field: np.ndarray,
    outgoing: int,
) -> None:
    exchange(rows, starts, handles, traffic, field, outgoing)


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
