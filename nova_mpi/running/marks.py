"""Where a rule's marks come from, when a run starts too late to read them off its own particles."""

from math import isclose

import numpy as np

from nova_mpi.core.particles import Particles
from nova_mpi.initial_conditions.kinds import first_start, open_start
from nova_mpi.initial_conditions.start import Start
from nova_mpi.parallel.rows import look_up
from nova_mpi.refinement.rule import Rule

_KEY = "refinement.marks_from"


def find_marks(start: Start, rule: Rule) -> Start | None:
    """The start whose particles the rule must mark; None if there is nothing to do. Collective."""
    parameters, path = start.parameters, start.parameters.refinement.marks_from
    if not rule.marks or (start.has_marks and not path):
        return None
    if path:
        named = parameters.replace("initial_conditions", kind="file", path=path, a_start=None)
        early: Start | None = open_start(start.comm, named)
    else:
        comm, count = start.comm, start.count
        early = start if start.is_lagrangian else first_start(comm, start.provenance, count)
    if early is None or not early.is_lagrangian:
        late = early or start
        raise parameters.error(
            _KEY,
            f"{late.files[0]} is at a = {late.a:g}, too late for {rule.name} to find the "
            "protohalos. Set this key to the initial conditions of the same particles, or choose "
            "another refinement.rule",
        )
    if early.count != start.count or not isclose(early.box.size, start.box.size, rel_tol=1e-4):
        raise parameters.error(
            _KEY,
            f"{early.count} particles in {early.box.size:g} Mpc/h are not the initial conditions "
            f"of {start.count} in {start.box.size:g} Mpc/h",
        )
    return early


def with_marks(start: Start, rule: Rule, particles: Particles) -> Particles:
    """The start's `particles`, with the marks that they would have had all along. Collective."""
    early, comm = find_marks(start, rule), start.comm
    if early is None:
        return particles
    if early is start:
        return particles._replace(marks=rule.mark(comm, particles, start.box))
    first = early.particles()
    marks, found = look_up(comm, first.ids, rule.mark(comm, first, early.box), particles.ids)
    if missing := comm.sum(int(np.count_nonzero(~found))):
        raise start.parameters.error(
            _KEY, f"{missing} of the particles' IDs are not in {early.summary()}"
        )
    return particles._replace(marks=marks)
