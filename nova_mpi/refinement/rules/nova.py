"""The paper's rule."""

import numpy as np

from nova_mpi.parameters import Parameters
from nova_mpi.refinement.anisotropy import scatter_at, uniform_scatter
from nova_mpi.refinement.cells import Cells
from nova_mpi.refinement.rule import Rule

PAPER_ETA = {32: 1.08}


class Nova(Rule, name="nova"):
    """Splits where the inertia tensor is isotropic. A verdict is the cell's age in steps."""

    coarsening = 1

    @classmethod
    def complete(cls, parameters: Parameters) -> Parameters:
        section = parameters.refinement
        return parameters.replace(
            "refinement", eta=section.eta or default_eta(section.min_particles)
        )

    def describe(self) -> str:
        return f"{super().describe()}, η = {self.settings.eta:.4g}"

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


def default_eta(min_particles: float) -> float:
    """The paper's η = 1 + σ_q/2; for its own N_c, the rounded value that it used."""
    count = max(4, round(min_particles))
    return PAPER_ETA.get(count) or 1 + uniform_scatter(count) / 2
