"""Collective operations on numpy arrays and Python objects.

Every wait gives up the core between polls, so a job with more ranks than cores stays fast.
"""

import functools
import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from nova_mpi.core.errors import NovaError
from nova_mpi.core.timing import WAITED
from nova_mpi.parallel.library import MPI

T = TypeVar("T")

MAX_MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit
POLLS_BEFORE_YIELD = 20
# Polls before a rank sleeps. Yielding is not enough: Linux may not pass the core to another rank.
# A sleep lasts 50 µs at least, so a rank with a core of its own first waits some 10 ms.
_PATIENCE, _PATIENCE_IF_CROWDED = 20_000, 30
_SHORT = 248  # bytes of a broadcast that travel with its length
_GATHERING = 1  # a tag; 0 is that of `transfer`
# The entries of `Comm.line`.
HANDLE, BYTE, PATIENCE, RANK, SIZE, WAITED_AT, MESSAGES, BYTES = range(8)


def _as_bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


class Comm:
    """A group of ranks. Every method is collective."""

    def __init__(
        self, mpi: MPI.Intracomm, patience: int = _PATIENCE, ranks_on_node: int = 1
    ) -> None:
        self.mpi, self.patience, self.ranks_on_node = mpi, patience, ranks_on_node
        self.rank = mpi.rank
        self.size = mpi.size
        self.is_root = self.rank == 0
        # All that a kernel needs to send messages.
        line = mpi.handle, MPI.BYTE.handle, patience, self.rank, self.size, WAITED.ctypes.data, 0, 0
        self.line = np.array(line, np.uint64).view(np.int64)
        self.traffic = self.line[MESSAGES:]  # point-to-point messages and bytes sent
        self.collectives = self.all_to_alls = self.collective_bytes = 0

    def roll_call(self) -> None:
        """Every rank calls this once it has its buffers, just before a collective's messages.

        `attempt` learns here that a rank has failed, and will not take part.
        """

    def sum(self, value: Any) -> Any:
        """Of a number or an array. Only integer sums are the same on any number of ranks."""
        return self._reduce(value, MPI.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, MPI.MAX)

    def min(self, value: Any) -> Any:
        return self._reduce(value, MPI.MIN)

    def any(self, flag: bool | np.bool_) -> bool:
        return bool(flag if self.size == 1 else self.max(int(flag)))

    def barrier(self) -> None:
        self._collective(self.mpi.Ibarrier)

    def offset(self, count: int) -> int:
        """The sum of `count` over the ranks before this one."""
        return int(self._counts(count)[: self.rank].sum())

    def allgather(self, item: T) -> list[T]:
        """Every rank's small Python object."""
        if self.size == 1:
            return [item]
        joined, sizes = self._join(np.frombuffer(pickle.dumps(item), np.uint8))
        return [pickle.loads(part.tobytes()) for part in np.split(joined, sizes.cumsum()[:-1])]

    def join(self, items: np.ndarray) -> np.ndarray:
        """Every rank's short, flat array, end to end."""
        return items if self.size == 1 else self._join(items)[0]

    def gather(self, item: T) -> list[T]:
        """Every rank's Python object on rank 0, and an empty list on the others."""
        if self.size == 1:
            return [item]
        data = b"" if self.is_root else pickle.dumps(item)
        self.roll_call()
        if self.is_root:
            return [item, *map(self._receive, range(1, self.size))]
        self.traffic += (1, len(data))
        for start in range(0, len(data) + 1, MAX_MESSAGE_BYTES):  # a short piece ends it
            piece = memoryview(data)[start : start + MAX_MESSAGE_BYTES]
            self._poll(self.mpi.Isend(piece, 0, _GATHERING).Test)
        return []

    def broadcast(self, item: T) -> T:
        """Rank 0's Python object."""
        if self.size == 1:
            return item
        data = pickle.dumps(item) if self.is_root else b""
        head = bytearray((len(data).to_bytes(8) + data[:_SHORT]).ljust(8 + _SHORT))
        self._collective(self.mpi.Ibcast, head)
        rest = bytearray(data[_SHORT:] or max(0, int.from_bytes(head[:8]) - _SHORT))
        self.collective_bytes += len(head) + len(rest)
        for start in range(0, len(rest), MAX_MESSAGE_BYTES):
            self._collective(self.mpi.Ibcast, memoryview(rest)[start : start + MAX_MESSAGE_BYTES])
        return pickle.loads(head[8:] + rest)

    @contextmanager
    def agree(self) -> Iterator[None]:
        """Turns a `NovaError` or `OSError` on some ranks into the same error on all of them.

        The block itself must hold no collective call.
        """
        failure = None
        try:
            yield
        except (NovaError, OSError) as error:
            failure = _as_nova_error(error)
        if self.any(failure is not None):
            raise next(filter(None, self.allgather(failure)))

    def on_root(self, function: Callable[[], T]) -> T:
        """Calls `function` on rank 0 alone. All ranks get its result, or its error.

        The others wait for rank 0, but it need not wait for them.
        """
        result = failure = None
        try:
            result = function() if self.is_root else None
        except (NovaError, OSError) as error:
            failure = _as_nova_error(error)
        result, failure = self.broadcast((result, failure))
        if failure:
            raise failure
        return result  # type: ignore[return-value]

    def swap_counts(self, send_counts: np.ndarray) -> np.ndarray:
        """How many rows each rank sends here, given how many this one sends to each."""
        send_counts = np.ascontiguousarray(send_counts, np.int64)
        counts = send_counts.copy()
        if self.size > 1:
            self.all_to_alls += 1
            self._collective(self.mpi.Ialltoall, send_counts, counts)
        return counts

    def transfer(
        self, sends: Sequence[tuple[int, np.ndarray]], receives: Sequence[tuple[int, np.ndarray]]
    ) -> None:
        """Sends and fills contiguous arrays, each paired with a rank. Empty ones cost nothing."""
        self.roll_call()
        requests = []
        for post, messages in ((self.mpi.Irecv, receives), (self.mpi.Isend, sends)):
            for rank, array in messages:
                data = _as_bytes(array)
                for start in range(0, len(data), MAX_MESSAGE_BYTES):
                    requests.append(post(data[start : start + MAX_MESSAGE_BYTES], rank, 0))
        for rank, array in sends:
            if rank != self.rank and array.size:
                self.traffic += (1, array.nbytes)
        self._poll(MPI.Request.Testall, requests)

    def exchange(
        self, rows: np.ndarray, send_counts: np.ndarray, counts: np.ndarray | None = None
    ) -> np.ndarray:
        """Sends rows that are grouped by destination. What arrives is grouped by source.

        `counts` is `swap_counts(send_counts)`, for callers that have it already.
        """
        if self.size == 1:
            return rows
        if counts is None:
            counts = self.swap_counts(send_counts)
        received = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        self.transfer(_split(np.ascontiguousarray(rows), send_counts), _split(received, counts))
        return received

    def route(self, destination: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        """Sends row i of each column to rank `destination[i]`, keeping each sender's order."""
        if self.size == 1:
            return list(columns)
        order = np.argsort(destination, kind="stable")
        send_counts = np.bincount(destination, minlength=self.size)
        counts = self.swap_counts(send_counts)
        return [self.exchange(column[order], send_counts, counts) for column in columns]

    def _reduce(self, value: Any, operation: MPI.Op) -> Any:
        result = np.array(value, order="C")
        if self.size > 1:
            self.collective_bytes += 2 * result.nbytes  # in parts, and then whole
            self._collective(self.mpi.Iallreduce, MPI.IN_PLACE, result, operation)
        return result if result.ndim else result.item()

    def _receive(self, rank: int) -> Any:
        status = MPI.Status()
        pieces: list[bytearray] = []
        while not pieces or len(pieces[-1]) == MAX_MESSAGE_BYTES:
            self._poll(self.mpi.Iprobe, rank, _GATHERING, status)
            pieces.append(bytearray(status.Get_count()))
            self._poll(self.mpi.Irecv(pieces[-1], rank, _GATHERING).Test)
        return pickle.loads(b"".join(pieces))

    def _join(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = self._counts(len(items))
        joined = np.empty(sizes.sum(), items.dtype)
        self.collective_bytes += joined.nbytes
        self._collective(self.mpi.Iallgatherv, items, [joined, sizes])
        return joined, sizes

    def _counts(self, count: int) -> np.ndarray:
        counts = np.full(self.size, count, np.int64)
        if self.size > 1:
            self.collective_bytes += counts.nbytes
            self._collective(self.mpi.Iallgather, counts[:1].copy(), counts)
        return counts

    def _collective(self, start: Callable[..., MPI.Request], *arguments: Any) -> None:
        self.roll_call()
        self.collectives += 1
        self._poll(start(*arguments).Test)

    def _poll(self, done: Callable[..., bool], *arguments: Any) -> None:
        polls, start = 0, time.perf_counter()
        while not done(*arguments):
            polls += 1
            if polls > self.patience:
                time.sleep(1e-6)
            elif polls > POLLS_BEFORE_YIELD:
                os.sched_yield()
        WAITED[0] += time.perf_counter() - start


def _as_nova_error(error: NovaError | OSError) -> NovaError:
    if isinstance(error, NovaError):
        return error
    place = f"{error.filename}: " if error.filename else ""
    return NovaError(f"{place}{error.strerror or error}")


def _split(rows: np.ndarray, counts: np.ndarray) -> list[tuple[int, np.ndarray]]:
    stops = counts.cumsum()
    return [(int(r), rows[stops[r] - counts[r] : stops[r]]) for r in counts.nonzero()[0]]


@functools.cache
def world() -> Comm:
    """All the ranks of the job, on a communicator that the caller's own messages cannot cross."""
    node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    mine = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    everyone = node.allgather(mine)
    node.Free()
    crowded = len(everyone) > len(set().union(*everyone))
    return Comm(MPI.COMM_WORLD.Dup(), _PATIENCE_IF_CROWDED if crowded else _PATIENCE, len(everyone))


def serial() -> Comm:
    """This rank alone."""
    return Comm(MPI.COMM_SELF)
