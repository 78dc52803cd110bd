"""The rule of RAMSES."""

import numpy as np

from nova_mpi.refinement.cells import Cells
from nova_mpi.refinement.rule import Rule


class Standard(Rule, name="standard"):
    """The count alone decides."""

    def __call__(self, cells: Cells) -> np.ndarray:
        return np.ones(len(cells), np.uint8)
