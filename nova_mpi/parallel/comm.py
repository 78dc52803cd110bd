"""Collective operations on numpy arrays.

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

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise NovaError(
        "no MPI library was found. Load your site's MPI module, or install one with "
        "`pip install mpich`"
    ) from error

T = TypeVar("T")

MAX_MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit
POLLS_BEFORE_YIELD = 20
# Polls before a rank sleeps. Yielding is not enough: Linux may not pass the core to another rank.
_PATIENCE, _PATIENCE_IF_CROWDED = 5000, 30


def _as_bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


class Comm:
    """A group of ranks. Every method is collective."""

    def __init__(self, mpi: MPI.Intracomm, patience: int = _PATIENCE) -> None:
        self.mpi, self.patience = mpi, patience
        self.rank = mpi.rank
        self.size = mpi.size
        self.is_root = self.rank == 0
        self.traffic = np.zeros(2, np.int64)  # point-to-point messages and bytes sent
        self.collectives = 0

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
        self._finish(self.mpi.Ibarrier())

    def offset(self, count: int) -> int:
        """The sum of `count` over the ranks before this one."""
        return int(sum(self.allgather(count)[: self.rank]))

    def allgather(self, item: T) -> list[T]:
        """Every rank's small Python object."""
        if self.size == 1:
            return [item]
        mine = np.frombuffer(pickle.dumps(item), np.uint8)
        sizes = np.empty(self.size, np.int64)
        size = np.array([len(mine)], np.int64)
        self._finish(self.mpi.Iallgather(size, sizes))
        joined = np.empty(sizes.sum(), np.uint8)
        self._finish(self.mpi.Iallgatherv(mine, [joined, sizes]))
        return [pickle.loads(part.tobytes()) for part in np.split(joined, sizes.cumsum()[:-1])]

    def broadcast(self, item: T) -> T:
        """Rank 0's Python object."""
        return self.allgather(item if self.is_root else None)[0]  # type: ignore[return-value]

    @contextmanager
    def agree(self) -> Iterator[None]:
        """Turns a `NovaError` or `OSError` on some ranks into the same error on all of them.

        The block itself must hold no collective call.
        """
        failure = None
        try:
            yield
        except NovaError as error:
            failure = error
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            failure = NovaError(f"{place}{error.strerror or error}")
        if self.any(failure is not None):
            raise next(filter(None, self.allgather(failure)))

    def on_root(self, function: Callable[[], T]) -> T:
        """Calls `function` on rank 0 alone. All ranks get its result, or its error."""
        result = None
        with self.agree():
            if self.is_root:
                result = function()
        return self.broadcast(result)  # type: ignore[return-value]

    def swap_counts(self, send_counts: np.ndarray) -> np.ndarray:
        """How many rows each rank sends here, given how many this one sends to each."""
        send_counts = np.ascontiguousarray(send_counts, np.int64)
        counts = send_counts.copy()
        if self.size > 1:
            self._finish(self.mpi.Ialltoall(send_counts, counts))
        return counts

    def transfer(
        self, sends: Sequence[tuple[int, np.ndarray]], receives: Sequence[tuple[int, np.ndarray]]
    ) -> None:
        """Sends and fills contiguous arrays, each paired with a rank. Empty ones cost nothing."""
        requests = []
        for post, messages in ((self.mpi.Irecv, receives), (self.mpi.Isend, sends)):
            for rank, array in messages:
                data = _as_bytes(array)
                for start in range(0, len(data), MAX_MESSAGE_BYTES):
                    requests.append(post(data[start : start + MAX_MESSAGE_BYTES], rank, 0))
        for rank, array in sends:
            if rank != self.rank and array.size:
                self.traffic += (1, array.nbytes)
        self._wait(requests)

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
        if rows.size or received.size:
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
            self._finish(self.mpi.Iallreduce(MPI.IN_PLACE, result, operation))
        return result if result.ndim else result.item()

    def _finish(self, request: MPI.Request) -> None:
        self.collectives += 1
        self._wait([request])

    def _wait(self, requests: list[MPI.Request]) -> None:
        polls = 0
        while not MPI.Request.Testall(requests):
            polls += 1
            if polls > self.patience:
                time.sleep(1e-6)
            elif polls > POLLS_BEFORE_YIELD:
                os.sched_yield()


def _split(rows: np.ndarray, counts: np.ndarray) -> list[tuple[int, np.ndarray]]:
    stops = counts.cumsum()
    return [(int(r), rows[stops[r] - counts[r] : stops[r]]) for r in counts.nonzero()[0]]


@functools.cache
def world() -> Comm:
    """All the ranks of the job, on a communicator that the caller's own messages cannot cross."""
    return Comm(MPI.COMM_WORLD.Dup(), _PATIENCE_IF_CROWDED if _is_crowded() else _PATIENCE)


def _is_crowded() -> bool:
    """Whether this node has more ranks than they have cores."""
    node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    mine = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    everyone = node.allgather(mine)
    node.Free()
    return len(everyone) > len(set().union(*everyone))


def serial() -> Comm:
    """This rank alone."""
    return Comm(MPI.COMM_SELF)
