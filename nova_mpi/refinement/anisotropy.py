"""The shapes of cells' tensors, and what chance alone makes of them."""

import math
from functools import cache

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.refinement.moments import RESOLUTION

_LOST_IN_ROUNDING = 4 * RESOLUTION


@inline
def eigenvalues(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float]:
    """Of a symmetric matrix, largest first, from the trigonometric solution of the cubic."""
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = math.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    if spread == 0:
        return mean, mean, mean
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    cosine = math.cos(math.acos(max(-1.0, min(1.0, determinant / (2 * spread**3)))) / 3)
    side = math.sqrt(3 * (1 - cosine * cosine))
    return (
        mean + 2 * spread * cosine,
        mean - spread * (cosine - side),
        mean - spread * (cosine + side),
    )


@kernel
def inertia_ratio(covariance: np.ndarray) -> np.ndarray:
    """The paper's q = λmax/λmin. Each moment of inertia is the sum of two principal variances."""
    q = np.empty(len(covariance))
    for i in range(len(q)):
        c = covariance[i]
        large, middle, small = eigenvalues(c[0, 0], c[0, 1], c[0, 2], c[1, 1], c[1, 2], c[2, 2])
        resolved = middle + small > _LOST_IN_ROUNDING
        q[i] = (large + middle) / (middle + small) if resolved else np.inf
    return q


def principal_flow(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From covariances of (x, p): the variance of p along its principal axes, largest first, and
    the least-squares slope of p against x along each."""
    variance, axes = np.linalg.eigh(covariance[:, 3:, 3:])
    variance = np.where(variance > _LOST_IN_ROUNDING, variance, 0.0)
    return variance[:, ::-1], _slopes(covariance, np.ascontiguousarray(axes))[:, ::-1]


@kernel
def _slopes(covariance: np.ndarray, axes: np.ndarray) -> np.ndarray:
    slopes = np.empty((len(axes), 3))
    for i in range(len(axes)):
        for axis in range(3):
            xx = xp = 0.0
            for a in range(3):
                for b in range(3):
                    xx += axes[i, a, axis] * covariance[i, a, b] * axes[i, b, axis]
                    xp += axes[i, a, axis] * covariance[i, a, 3 + b] * axes[i, b, axis]
            slopes[i, axis] = xp / xx if xx > _LOST_IN_ROUNDING else 0.0
    return slopes


@cache
def uniform_scatter(count: int, samples: int = 40_000) -> float:
    """σ_q: the standard deviation of q for `count` particles drawn from a uniform cube."""
    if count > 512:  # the scatter has reached its asymptote; more particles only cost time
        return uniform_scatter(512, samples) * math.sqrt(512 / count)
    # The bit generator's stream is fixed for all time, unlike those of numpy's distributions.
    bits = np.random.PCG64(count)
    batch = 1000
    ratios = []
    for _ in range(samples // batch):
        x = (bits.random_raw((batch, 3, count)) >> np.uint64(11)) * 2.0**-53
        x -= x.mean(axis=2, keepdims=True)
        ratios.append(inertia_ratio(np.einsum("nak,nbk->nab", x, x, order="C")))
    return float(np.std(ratios))


def scatter_at(count: np.ndarray | float) -> np.ndarray:
    """σ_q for any counts: interpolated between powers of two, and falling as 1/√count beyond."""
    known = 2 ** np.arange(2, 8)
    scaled = [uniform_scatter(int(n)) * math.sqrt(n) for n in known]
    return np.interp(1 / count, 1 / known[::-1], scaled[::-1]) / np.sqrt(count)
