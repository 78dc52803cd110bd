"""Wall time by phase."""

from time import perf_counter

PHASES = ("domain", "deposit", "fft", "multigrid", "refine", "force", "move")


class Stopwatch:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._last = perf_counter()

    def charge(self, phase: str) -> None:
        """Adds the time since the last charge to `phase`."""
        now = perf_counter()
        self.seconds[phase] += now - self._last
        self._last = now
