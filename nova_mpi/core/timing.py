"""Wall time by phase. Time spent waiting for other ranks is a phase of its own."""

from time import perf_counter

PHASES = ("domain", "deposit", "fft", "multigrid", "refine", "force", "move", "waiting")

_waited = 0.0  # by this process, since it started


def waited_since(start: float) -> None:
    """Counts the time from `start`, a `perf_counter`, as waiting."""
    global _waited
    _waited += perf_counter() - start


class Stopwatch:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._last, self._waited = perf_counter(), _waited

    def charge(self, phase: str) -> None:
        """Adds the time since the last charge to `phase`, less what was spent waiting."""
        now, waiting = perf_counter(), _waited - self._waited
        self.seconds[phase] += now - self._last - waiting
        self.seconds["waiting"] += waiting
        self._last, self._waited = now, _waited
