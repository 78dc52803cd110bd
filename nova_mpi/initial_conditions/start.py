"""What every kind of start has. `kinds.py` opens one."""

from abc import ABC, abstractmethod
from functools import cached_property
from math import isfinite
from pathlib import Path

import numpy as np

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.log import log
from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.provenance import Provenance
from nova_mpi.initial_conditions.resources import Footprint, Nodes, require_memory
from nova_mpi.initial_conditions.warm import warm_scales
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.rows import look_up
from nova_mpi.parameters import Parameters


class Start(ABC):
    """A run's initial conditions. Every member is collective, and none writes anything.

    A kind's constructor does only quick work, so that every quick check comes before any long
    one. `kept` is the provenance of a run that has had this start before: its spectrum then
    takes the place of the tables, which may have changed since.
    """

    cosmology: Cosmology
    a: float
    count: int  # of particles, over all ranks

    def __init__(self, comm: Comm, parameters: Parameters, kept: Provenance | None = None) -> None:
        self.comm, self.parameters, self.kept = comm, parameters, kept
        self.settings = parameters.initial_conditions

    @property
    @abstractmethod
    def box(self) -> Box: ...

    @abstractmethod
    def particles(self) -> Particles:
        """This rank's share. This is the long work."""

    @abstractmethod
    def summary(self) -> str:
        """What the particles are made from, for the log."""

    @cached_property
    def provenance(self) -> Provenance:
        """The spectrum that is simulated, its cut-off, and the runs up to this one."""
        return Provenance((self.parameters,))

    @property
    def files(self) -> list[Path]:
        """Every file that is read."""
        return []

    @property
    def is_lagrangian(self) -> bool:
        """Whether the particles are still where their halos' matter began."""
        return True

    @property
    def has_marks(self) -> bool:
        """Whether the particles come with the marks of an earlier run's refinement rule."""
        return False

    @property
    def finest_spacing(self) -> float:
        """The mean spacing of the lightest particles, in Mpc/h."""
        return self.box.mean_spacing

    def locate(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fixed-point Lagrangian position of each ID, and whether there is such a particle.

        A kind that can do this without making all its particles saves the halo finder much memory.
        """
        return look_up(self.comm, *self._places, ids)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        particles = self.particles()
        return particles.ids, particles.position

    def require_memory(self, footprint: Footprint, nodes: Nodes | None) -> None:
        require_memory(self.comm, self.parameters, self.count, footprint, nodes)

    def verify(self) -> None:  # noqa: B027
        """Makes the checks that `particles` would, without keeping any."""

    def announce(self) -> None:
        for line in self._description():
            log.info(line)

    def _description(self) -> list[str]:
        box, cosmology, cutoff = self.box, self.cosmology, self.provenance.cutoff
        lines = [
            f"initial conditions: {self.summary()}",
            f"cosmology: {cosmology}; start at a = {box.a:g} (z = {1 / box.a - 1:.4g})",
            f"particles: {box.particle_count:,} in {box.size:g} Mpc/h; "
            f"mean particle mass {box.particle_mass:.3e} Msun/h",
        ]
        if cutoff:
            lines.append(f"cut-off: {cutoff.name}; masses use the mean matter density, Ωm ρ_crit")
        if cutoff and cutoff.wdm_mass:
            length, mass = warm_scales(cutoff.wdm_mass, cosmology)[:2]
            lines.append(f"  free streaming: λ_fs = {length:.3g} Mpc/h, M_fs = {mass:.3e} Msun/h")
        if cutoff and (length := cutoff.half_mode_length):
            mass = cutoff.half_mode_mass
            lines.append(f"  half mode: λ_hm = {length:.3g} Mpc/h, M_hm = {mass:.3e} Msun/h")
        if isfinite(mass := self.provenance.limit_mass(cosmology, self.finest_spacing)):
            lines.append(f"  spurious halos expected below {mass:.3e} Msun/h (Wang & White)")
        return lines
