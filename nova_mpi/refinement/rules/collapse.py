"""A rule that judges the velocities."""

import numpy as np

from nova_mpi.refinement.cells import Cells
from nova_mpi.refinement.rule import Rule


class Collapse(Rule, name="collapse"):
    """Splits where matter has collapsed, or is collapsing, along all three axes.

    An axis has collapsed if it is about as hot as the hottest. It is collapsing if the flow along
    it converges. A sheet or a filament has a cold axis that is being stretched.

    The test is made in cells about two particle spacings wide. A finer cell could not tell a
    spurious clump from a halo, so it follows its parent. A coarser one does no harm by splitting.
    """

    coarsening = 1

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
