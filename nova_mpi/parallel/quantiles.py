"""Splitting keys that are spread over ranks into parts of given weight, without moving them."""

from collections.abc import Callable

import numpy as np

from nova_mpi.parallel.comm import Comm

_TRIALS = 2048  # keys in one reduction, which costs little more than that of one


def quantile_keys(
    comm: Comm,
    weight_below: Callable[[np.ndarray], np.ndarray],
    targets: np.ndarray,
    bits: int = 64,
) -> np.ndarray:
    """For each target, the largest uint64 key with no more than that weight below it.

    `weight_below(keys)` gives this rank's integer weight at keys strictly less than each of
    `keys`. The answer is built digit by digit, with one reduction for each.
    """
    keys = np.zeros(len(targets), np.uint64)
    width = max(1, (_TRIALS // max(1, len(targets))).bit_length() - 1)
    while bits and len(targets):
        width = min(width, bits)
        bits -= width
        trials = keys[:, None] | np.arange(1, 1 << width, dtype=np.uint64) << np.uint64(bits)
        below = comm.sum(weight_below(trials.ravel())).reshape(trials.shape)
        keys |= (below <= targets[:, None]).sum(axis=1).astype(np.uint64) << np.uint64(bits)
    return keys
