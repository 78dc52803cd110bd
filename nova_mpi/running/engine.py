"""Putting a rule, a solver and the integrator together."""

from typing import Any

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.choice import make_solver
from nova_mpi.gravity.solver import Saved
from nova_mpi.halos.finder import finest_spacing
from nova_mpi.integrator.leapfrog import Leapfrog
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.rule import Rule


def start_engine(parameters: Parameters, box: Box, store: ParticleStore, rule: Rule) -> Leapfrog:
    """At the initial conditions. Collective."""
    particles = _introduce(rule, box, store)
    if particles.marks.shape[1] != rule.marks:
        store.set_column("marks", rule.mark(store.comm, particles, box))
    del particles  # or they would outlive the store's move to larger arrays
    return Leapfrog(make_solver(parameters, box, store, rule), box, parameters.time)


def resume_engine(
    parameters: Parameters,
    box: Box,
    store: ParticleStore,
    rule: Rule,
    scalars: dict[str, Any],
    records: np.ndarray,
) -> Leapfrog:
    """From what `Leapfrog.state` gave. Collective."""
    _introduce(rule, box, store)
    solver = make_solver(parameters, box, store, rule, Saved(scalars["gravity"], records))
    return Leapfrog(solver, box, parameters.time, scalars)


def _introduce(rule: Rule, box: Box, store: ParticleStore) -> Particles:
    particles = store.tail(0)[0]
    rule.adapt(finest_spacing(store.comm, particles, box) / box.size)
    return particles
