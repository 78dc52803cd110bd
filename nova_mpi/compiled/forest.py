"""Union–find: sets as a forest, in which `up` (uint32) leads from a member to the least."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel


@inline
def root_of(up: np.ndarray, i: int) -> int:
    i = np.uint32(i)  # type: ignore[assignment]
    while up[i] != i:
        up[i] = up[up[i]]
        i = up[i]
    return i


@inline
def unite(up: np.ndarray, i: int, j: int) -> None:
    i, j = root_of(up, i), root_of(up, j)
    up[max(i, j)] = min(i, j)


@kernel
def unite_pairs(up: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Leaves each member's root in `up`, and returns that."""
    for i in range(len(one)):
        unite(up, one[i], other[i])
    for i in range(len(up)):
        up[i] = up[up[i]]
    return up
