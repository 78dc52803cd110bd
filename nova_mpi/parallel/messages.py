"""Messages from inside kernels, through the library that mpi4py has loaded.

A fine step is so short that a return to Python for each message would cost more than the step.
`line` is `Comm.line`. A *parcel* is one array with messages' data and MPI's requests for them.
"""

import ctypes
from typing import Any

import numpy as np
from numba import types

from nova_mpi.compiled.jit import inline, routine
from nova_mpi.compiled.native import address_of, bind, libc, pointer
from nova_mpi.parallel.comm import (
    BYTE,
    BYTES,
    HANDLE,
    MAX_MESSAGE_BYTES,
    MESSAGES,
    PATIENCE,
    POLLS_BEFORE_YIELD,
    WAITED_AT,
)
from nova_mpi.parallel.library import MPI

_TAG = 2  # two ranks send and receive in the same order, so one serves all; `Comm` has 0 and 1
_SIDES: Any = np.arange(2)  # numba would compile a routine anew for each plain int
SEND, RECEIVE = _SIDES
# The words of a parcel: room for any MPI's MPI_Status, and then these.
_FLAG, _POSTED, _DATA, _REQUESTS = range(8, 12)

_mpi = ctypes.CDLL(MPI.__file__)
_isend, _irecv = bind(_mpi, "MPI_Isend", 7), bind(_mpi, "MPI_Irecv", 7)
_test, _probe = bind(_mpi, "MPI_Test", 3), bind(_mpi, "MPI_Iprobe", 5)
_get_count, _clock = bind(_mpi, "MPI_Get_count", 3), bind(_mpi, "MPI_Wtime", 0, types.float64)
_yield_core, _sleep = bind(libc, "sched_yield", 0), bind(libc, "usleep", 1)


@inline
def _check(code: int) -> None:
    """mpi4py's communicators return their errors, and do not abort."""
    if code:
        raise RuntimeError("MPI could not deliver a message between ranks")


@routine
def new_parcel(messages: int, size: int) -> np.ndarray:
    """For at most so many messages, with `size` bytes in all."""
    head = _REQUESTS + messages + size // MAX_MESSAGE_BYTES
    parcel = np.empty(head + size // 8 + 1, np.int64)
    parcel[_POSTED], parcel[_DATA] = 0, address_of(parcel) + 8 * head
    return parcel


@inline
def data_of(parcel: np.ndarray) -> int:
    return parcel[_DATA]


@inline
def post(line: np.ndarray, parcel: np.ndarray, side: int, rank: int, data: int, size: int) -> None:
    """Starts to send or receive `size` bytes at an address, in pieces whose last is not full."""
    while size >= 0:
        piece = min(size, MAX_MESSAGE_BYTES)
        request = address_of(parcel) + 8 * (_REQUESTS + parcel[_POSTED])
        if side == SEND:
            _check(_isend(data, piece, line[BYTE], rank, _TAG, line[HANDLE], request))
            line[MESSAGES] += 1
            line[BYTES] += piece
        else:
            _check(_irecv(data, piece, line[BYTE], rank, _TAG, line[HANDLE], request))
        parcel[_POSTED] += 1
        data, size = data + piece, size - MAX_MESSAGE_BYTES


@inline
def _pause(line: np.ndarray, polls: int) -> int:
    if polls > line[PATIENCE]:
        _sleep(1)
    elif polls > POLLS_BEFORE_YIELD:
        _yield_core()
    return polls + 1


@inline
def wait(line: np.ndarray, parcel: np.ndarray) -> None:
    """Until all that was posted is done."""
    status, start, done, polls = address_of(parcel), _clock(), 0, 0
    while done < parcel[_POSTED]:
        parcel[_FLAG] = 0
        _check(_test(status + 8 * (_REQUESTS + done), status + 8 * _FLAG, status))
        if parcel[_FLAG]:
            done += 1
        else:
            polls = _pause(line, polls)
    pointer(line[WAITED_AT], np.float64)[0] += _clock() - start


@routine
def swap_letters(
    line: np.ndarray, rows: np.ndarray, starts: np.ndarray, to: np.ndarray, sources: np.ndarray
) -> np.ndarray:
    """Sends each rank r of `to` the int64 `rows` from `starts[r]` to `starts[r + 1]`, and returns
    those that come from the `sources`, in their order. None need know how many will come."""
    width, outgoing = (
        rows.shape[1],
        new_parcel(len(to) + 8 * rows.size // MAX_MESSAGE_BYTES, np.int64(0)),
    )
    for rank in to:
        data, count = address_of(rows) + 8 * width * starts[rank], starts[rank + 1] - starts[rank]
        post(line, outgoing, SEND, rank, data, 8 * width * count)
    words, filled, status = np.empty(0, np.int64), 0, address_of(outgoing)
    for rank in sources:
        size = MAX_MESSAGE_BYTES
        while size == MAX_MESSAGE_BYTES:
            start, polls, outgoing[_FLAG] = _clock(), 0, 0
            while not outgoing[_FLAG]:
                polls = _pause(line, polls)
                _check(_probe(rank, _TAG, line[HANDLE], status + 8 * _FLAG, status))
            pointer(line[WAITED_AT], np.float64)[0] += _clock() - start
            _check(_get_count(status, line[BYTE], status + 8 * _FLAG))
            size = pointer(status + 8 * _FLAG, np.int32)[0]
            if filled + size // 8 > len(words):
                larger = np.empty(2 * filled + size // 8, np.int64)
                for i in range(filled):
                    larger[i] = words[i]
                words = larger
            incoming = new_parcel(np.int64(1), np.int64(0))
            request, incoming[_POSTED] = address_of(incoming) + 8 * _REQUESTS, 1
            data = address_of(words) + 8 * filled
            _check(_irecv(data, size, line[BYTE], rank, _TAG, line[HANDLE], request))
            wait(line, incoming)
            filled += size // 8
    wait(line, outgoing)
    return words[:filled].reshape(filled // width, rows.shape[1])
