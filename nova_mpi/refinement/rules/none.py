"""A plain particle-mesh run."""

import numpy as np

from nova_mpi.refinement.cells import Cells
from nova_mpi.refinement.rule import Rule


class Unrefined(Rule, name="none"):
    """No cell splits."""

    refines = False

    def describe(self) -> str:
        return self.name

    def __call__(self, cells: Cells) -> np.ndarray:
        return np.zeros(len(cells), np.uint8)
