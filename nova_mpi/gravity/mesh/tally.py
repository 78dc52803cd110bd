"""What a rank meets during one base step, and what all ranks make of it together."""

from dataclasses import dataclass, field
from math import isfinite, nan
from typing import NamedTuple

import numpy as np

from nova_mpi.core.errors import NovaError
from nova_mpi.core.log import log
from nova_mpi.gravity.solver import LEVELS, Totals
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters.schema import Gravity


class Summary(NamedTuple):
    """Over all ranks. Arrays go by level."""

    totals: Totals
    speeds: np.ndarray
    peak_density: np.ndarray
    octs: np.ndarray
    work: np.ndarray
    mean_work: np.ndarray
    most_work: np.ndarray
    most_from: np.ndarray  # the most work of any rank on a level and all below it

    @property
    def imbalance(self) -> float:
        return float(self.most_from[0] / self.mean_work.sum())


@dataclass
class Tally:
    """Lists go by level."""

    a: float = 0.0
    a_end: float = 0.0
    speeds: list[float] = field(default_factory=lambda: [0.0] * LEVELS)  # of those that it kicks
    peak_density: list[float] = field(default_factory=lambda: [0.0] * LEVELS)
    work: list[int] = field(default_factory=lambda: [0] * LEVELS)
    kinetic: float = 0.0  # Σ m p² and −½ ∫ |∇φ|², at the step's start
    potential: float = 0.0
    checksum: float = 0.0  # NaN if any momentum is
    strays: int = 0
    failure: tuple[float, int, float] | None = None  # a, level and −residual of the first

    def summarize(self, comm: Comm, octs: list[int], settings: Gravity) -> Summary:
        """With two reductions, which also tell all ranks of a solve that failed on some."""
        sums = comm.sum(
            [self.kinetic, self.potential, self.checksum, self.strays, *octs, *self.work]
        )
        work_from = np.cumsum(self.work[::-1])[::-1]
        maxima = comm.max(
            [bool(self.failure), *self.speeds, *self.peak_density, *self.work, *work_from]
        )
        kinetic, potential, checksum, strays = sums[:4].tolist()
        if not isfinite(checksum):
            kinetic = nan
        elif maxima[0]:
            a, number, residual = min(filter(None, comm.allgather(self.failure)))
            raise NovaError(
                f"level {number} at a = {a:.6g}: multigrid did not converge in "
                f"{settings.max_cycles} cycles: the residual is {-residual:.1e}, not "
                f"{settings.tolerance:.1e}. Raise gravity.max_cycles or gravity.tolerance"
            )
        elif strays:
            log.warning(
                f"{strays:.0f} times after a = {self.a:.6g} a particle outran its level; "
                "lower time.courant if this recurs"
            )
        all_octs, work = sums[4:].reshape(2, LEVELS)
        speeds, density, most_work, most_from = maxima[1:].reshape(4, LEVELS)
        totals = Totals(kinetic, potential)
        return Summary(
            totals, speeds, density, all_octs, work, work / comm.size, most_work, most_from
        )
