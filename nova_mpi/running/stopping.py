"""When a job writes a checkpoint, and when it stops before the run is over."""

import signal
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from time import monotonic

from nova_mpi.io.names import list_stop_files
from nova_mpi.io.run_directory import delete
from nova_mpi.parameters.schema import Checkpoint

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)


class Status(StrEnum):
    """The word in a run's `status` file. A job that was killed leaves `running`."""

    RUNNING = "running"
    FINISHED = "finished"
    OUT_OF_TIME = "out-of-time"
    SIGNALLED = "signalled"
    STOPPED = "stopped"  # by a stop file


class Watch:
    """One rank's clock and signals."""

    def __init__(self) -> None:
        self.signalled = False
        self._start = self._last_checkpoint = monotonic()
        self._steps: deque[float] = deque([0.0], maxlen=4)
        self._slowest_write = 0.0
        self._unreported_writing = 0.0

    @property
    def elapsed(self) -> float:
        return monotonic() - self._start

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """A signal only leaves a note, since a step cannot be saved half done."""

        def note(*_: object) -> None:
            self.signalled = True

        allowed = threading.current_thread() is threading.main_thread()
        previous = {number: signal.signal(number, note) for number in _SIGNALS if allowed}
        try:
            yield
        finally:
            for number, handler in previous.items():
                # None stands for a handler that a C library, such as MPI, had installed.
                signal.signal(number, signal.SIG_IGN if handler is None else handler)

    @contextmanager
    def stepping(self) -> Iterator[None]:
        start = monotonic()
        yield
        self._steps.append(monotonic() - start)

    @contextmanager
    def writing(self, checkpoint: bool = False) -> Iterator[None]:
        start = monotonic()
        yield
        now = monotonic()
        self._slowest_write = max(self._slowest_write, now - start)
        self._unreported_writing += now - start
        if checkpoint:
            self._last_checkpoint = now

    def take_writing_seconds(self) -> float:
        """The time spent writing since the last call."""
        seconds, self._unreported_writing = self._unreported_writing, 0.0
        return seconds

    def checkpoint_due(self, settings: Checkpoint) -> bool:
        return monotonic() - self._last_checkpoint >= 60 * settings.interval_minutes

    def out_of_time(self, settings: Checkpoint) -> bool:
        """Whether the job has no time for another step."""
        if settings.wall_time_minutes is None:
            return False
        # Room for a step twice as slow as the recent ones, a snapshot and a checkpoint. The last
        # 2% is for start-up, and for a first write, whose cost is unknown.
        needed = 2 * max(self._steps) + 2 * self._slowest_write
        return self.elapsed + needed > 0.98 * 60 * settings.wall_time_minutes


def take_stop_file(directory: Path) -> bool:
    """Whether the user has asked the run to stop. A request counts once."""
    requests = list_stop_files(directory)
    delete(requests)
    return bool(requests)
