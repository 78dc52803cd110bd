"""Refinement rules: which of the cells that hold enough particles should split."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nova_mpi.parameters.schema import Refinement
from nova_mpi.refinement.anisotropy import scatter_at, uniform_scatter
from nova_mpi.refinement.cells import Cells

PAPER_ETA = {32: 1.08}


class RefinementRule(Protocol):
    """Any callable of this form is a rule."""

    def __call__(self, cells: Cells) -> np.ndarray:
        """For each cell, 0 or False to leave it whole. 1 to 255 or True splits it, and comes back
        as `cells.memory` at the level's next step."""


def standard(cells: Cells) -> np.ndarray:
    """The count alone decides, as in RAMSES."""
    return np.ones(len(cells), np.uint8)


@dataclass(frozen=True)
class Nova:
    """Splits where the inertia tensor is isotropic. A verdict is the cell's age in steps."""

    settings: Refinement
    base_level: int

    def __call__(self, cells: Cells) -> np.ndarray:
        settings, age = self.settings, cells.memory
        if not len(age):
            cells.inertia_ratio()  # other ranks may need this one's particles
            return age
        selected = age > 0
        if settings.merge != "count" and settings.min_lifetime:
            selected &= age < settings.min_lifetime
        elif settings.merge != "count":
            selected[:] = False
        selected |= cells.pinned
        q, eta = cells.inertia_ratio(~selected), self._eta(cells)
        selected |= q < eta
        if settings.merge == "hysteresis":
            selected |= (age > 0) & (q < settings.keep_eta)
        return (np.minimum(age, 254) + 1) * selected

    def _eta(self, cells: Cells) -> float | np.ndarray:
        settings = self.settings
        excess = (settings.eta or default_eta(settings.min_particles)) - 1
        excess *= settings.eta_per_level ** (cells.level - self.base_level)
        if not settings.eta_follows_count:
            return 1 + excess
        return 1 + excess * scatter_at(cells.count) / scatter_at(settings.min_particles)


@dataclass(frozen=True)
class Collapse:
    """Splits where matter has collapsed, or is collapsing, along all three axes.

    An axis has collapsed if it is about as hot as the hottest. It is collapsing if the flow along
    it converges. A sheet or a filament has a cold axis that is being stretched.

    The test is made in cells about two particle spacings wide. A finer cell could not tell a
    spurious clump from a halo, so it follows its parent. A coarser one does no harm by splitting.
    """

    settings: Refinement

    _COARSE, _COLLAPSED = 1, 2
    _COARSE_COUNT = 8**1.5  # particles in a cell at the mean density
    _HYSTERESIS = 2.0  # a cell that has passed keeps passing at this much looser limits

    def __call__(self, cells: Cells) -> np.ndarray:
        inherits = cells.parent == self._COLLAPSED
        coarse = cells.count > self._COARSE_COUNT * cells.density
        flow = cells.flow((cells.parent == self._COARSE) & ~coarse)
        slack = np.where(cells.memory == self._COLLAPSED, self._HYSTERESIS, 1.0)[:, None]
        hot = flow.variance * (self.settings.dispersion_ratio * slack) > flow.variance[:, :1]
        converging = flow.contraction * slack > self.settings.contraction
        collapsed = inherits | (hot | converging).all(axis=1)
        return np.where(collapsed, self._COLLAPSED, self._COARSE * coarse)


def default_eta(min_particles: float) -> float:
    """The paper's η = 1 + σ_q/2; for its own N_c, the rounded value that it used."""
    count = max(4, round(min_particles))
    return PAPER_ETA.get(count) or 1 + uniform_scatter(count) / 2


def make_rule(section: Refinement, base_level: int) -> RefinementRule | None:
    rules: dict[str, RefinementRule | None] = {
        "none": None,
        "standard": standard,
        "nova": Nova(section, base_level),
        "collapse": Collapse(section),
    }
    return rules[section.rule]
