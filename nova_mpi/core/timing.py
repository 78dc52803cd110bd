"""Wall time by phase. Time spent waiting for other ranks is a phase of its own."""

from time import perf_counter

import numpy as np

PHASES = ("domain", "deposit", "fft", "multigrid", "refine", "force", "move", "waiting")

WAITED = np.zeros(1)  # the seconds that this process has waited; kernels add to it too


class Stopwatch:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._last, self._waited = perf_counter(), WAITED.item()

    def charge(self, phase: str) -> None:
        """Adds the time since the last charge to `phase`, less what was spent waiting."""
        now, waited = perf_counter(), WAITED.item()
        waiting = min(waited - self._waited, now - self._last)
        self.seconds[phase] += now - self._last - waiting
        self.seconds["waiting"] += waiting
        self._last, self._waited = now, waited
