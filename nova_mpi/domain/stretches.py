"""A domain of several stretches of the Hilbert curve for each rank."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike


class Domain(NamedTuple):
    """No stretch is empty, and two that meet belong to different ranks."""

    cuts: np.ndarray  # int64: the first key of each stretch
    owners: np.ndarray  # int32: its rank. A last entry, −1, is that of the void

    @classmethod
    def of(cls, cuts: ArrayLike, owners: ArrayLike | None = None) -> Self:
        """From any increasing cuts. By default, rank r has stretch r."""
        cuts = np.array(cuts, np.int64)
        owners = np.arange(len(cuts)) if owners is None else np.array(owners)
        filled = np.r_[cuts[1:] > cuts[:-1], True]
        cuts, owners = cuts[filled], owners[filled]
        new = np.r_[True, owners[1:] != owners[:-1]]
        return cls(cuts[new], np.r_[owners[new], -1].astype(np.int32))

    def ranks_of(self, keys: np.ndarray) -> np.ndarray:
        return self.owners[np.searchsorted(self.cuts, keys, "right") - 1]
