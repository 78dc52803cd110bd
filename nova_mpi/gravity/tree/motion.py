"""The particles' part in a step: kicks, the choice of a level, and drifts."""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import add_rounded_xyz, load_xyz
from nova_mpi.compiled.jit import kernel
from nova_mpi.core.particles import POSITION_BITS, Particles
from nova_mpi.gravity.solver import LEVELS
from nova_mpi.gravity.tree.columns import COST, FORCE, OWN_SUPPORT
from nova_mpi.gravity.tree.lengths import own_least

# An adaptive length changes as the neighbours pass, and steps that suit a fixed one of its size
# would lose the energy that `conservative` keeps. So only this much of it counts.
_SHARE_OF_SUPPORT = 1 / 16


class Due(NamedTuple):
    """The particles of a rank that are between two steps."""

    rows: np.ndarray
    answers: np.ndarray  # the short-range acceleration, with G = 1, and its cost


@kernel
def close_steps(particles: Particles, due: Due, closing: np.ndarray, far: np.ndarray) -> None:
    """Gives each its last half kick, and notes its force. `far` is the long-range part of that."""
    momentum, level, carried = particles.momentum, particles.level, particles.carried
    for k, i in enumerate(due.rows):
        square = 0.0
        for axis in range(3):
            momentum[i, axis] += closing[level[i]] * due.answers[k, axis]
            square += (due.answers[k, axis] + far[i, axis]) ** 2
        carried[i, FORCE], carried[i, COST] = np.sqrt(square), due.answers[k, 3]


@kernel
def choose_levels(particles: Particles, due: Due, top: int, limit: float, least: float) -> int:
    """Level `top` allows accelerations up to `limit` × the least support, and each finer level
    four times the last. Returns the finest that is taken."""
    carried, mass, finest = particles.carried, particles.mass, top
    for k, i in enumerate(due.rows):
        x, y, z = due.answers[k, 0], due.answers[k, 1], due.answers[k, 2]
        acceleration, level = np.sqrt(x * x + y * y + z * z), top
        allowed = limit * (own_least(least, mass[i, 0]) if mass.shape[1] else least)
        if carried.shape[1] > OWN_SUPPORT:
            allowed = max(allowed, limit * _SHARE_OF_SUPPORT * carried[i, OWN_SUPPORT])
        while acceleration > allowed and level < LEVELS - 1:
            allowed, level = 4 * allowed, level + 1
        particles.level[i], finest = level, max(finest, level)
    return finest


@kernel
def open_steps(particles: Particles, due: Due, level: int, opening: float) -> None:
    """The first half kick of those on one level."""
    for k, i in enumerate(due.rows):
        if particles.level[i] == level:
            for axis in range(3):
                particles.momentum[i, axis] += opening * due.answers[k, axis]


@kernel
def drift(position: np.ndarray, momentum: np.ndarray, factor: float) -> None:
    for i in range(len(position)):
        add_rounded_xyz(position, i, load_xyz(momentum, i) * (factor * 2.0**POSITION_BITS))
