"""How long a step each level of the mesh may take, in ln a, and how the levels' steps nest.

A *schedule* has, for each level from the base down, the steps that it takes within one of its
parent's. Two keep pace with the cells' size. But the fastest particles are deep in halos, so where
a level takes three, the coarser ones can take steps that are half as long again.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, product
from math import inf, pi, sqrt
from operator import mul
from typing import NamedTuple

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.parameters.schema import Time

# Only so many levels below the base may take three steps. Longer steps further down lower the
# centres of halos, and could let a fast clump with no slow outskirts leave its refined region.
_WITH_THREES = 2
_PRICE_OF_THREE = 1.08  # longer steps cost some accuracy, so they must save this much work
# Above this, a particle on the edge of a level could cross its shell before a third step.
_COURANT_FOR_THREES = 0.75
# Threes lengthen a base step by no more than this over the last one, from which the boundary
# values are extrapolated.
_GROWTH = 1.25


def level_limit(
    settings: Time, cosmology: Cosmology, a: float, number: int, speed: float, density: float
) -> float:
    """`speed` is the level's largest momentum along an axis, and `density` its largest ρ/ρ̄."""
    crossing_time = 0.5**number * a * a / speed if speed else inf
    # t_ff = √(3π / 32Gρ), where 4πGρ̄ = 3/2 Ωm H0² / a³
    free_fall_time = pi / 2 * sqrt(a**3 / (cosmology.omega_matter * density)) if density else inf
    shortest = min(settings.courant * crossing_time, settings.free_fall * free_fall_time)
    return shortest * cosmology.hubble(a)


class Pace(NamedTuple):
    """Of the levels that exist, from the base down."""

    settings: Time
    limits: Sequence[float]
    costs: Sequence[float]  # of one step

    def base_step(self, last: float) -> float:
        """The length that costs least for each unit of ln a, after a base step of length `last`."""
        plain, *others = self._schedules()
        most = min(max(self._longest(plain), _GROWTH * last), self.settings.max_expansion)
        spans = [(min(self._longest(each), most), each) for each in (plain, *others)]
        return min((self._cost(self._thinned(each, span)) / span, span) for span, each in spans)[1]

    def schedule(self, span: float) -> list[int]:
        """The cheapest that keeps each level within its limit in a base step of length `span`."""
        span = min(span, max(map(self._longest, self._schedules())))  # it has been rounded
        fitting = (each for each in self._schedules() if span <= self._longest(each))
        return min((self._thinned(each, span) for each in fitting), key=self._cost)

    def _schedules(self) -> Iterator[list[int]]:
        """The first has no threes."""
        plain = [2 if self.settings.subcycle else 1]
        wanted = self.settings.subcycle and self.settings.courant <= _COURANT_FOR_THREES
        choices = [plain + [3] * (wanted and i < _WITH_THREES) for i in range(len(self.limits) - 1)]
        return map(list, product([1], *choices))

    def _longest(self, schedule: list[int]) -> float:
        return min(map(mul, self.limits, accumulate(schedule, mul)))

    def _cost(self, schedule: list[int]) -> float:
        work = sum(map(mul, self.costs, accumulate(schedule, mul)))
        return work * _PRICE_OF_THREE ** schedule.count(3)

    def _thinned(self, schedule: list[int], span: float) -> list[int]:
        """Without the steps that no level needs, beginning with the coarsest."""
        for depth in range(1, len(schedule)):
            while schedule[depth] > 1:
                fewer = [steps - (i == depth) for i, steps in enumerate(schedule)]
                if span > self._longest(fewer):
                    break
                schedule = fewer
        return schedule
