"""A Gaussian start with nested lattices about one region."""

from functools import cached_property

from nova_mpi.core.log import log
from nova_mpi.core.particles import Particles
from nova_mpi.initial_conditions.generated import GaussianStart
from nova_mpi.initial_conditions.resources import (
    Footprint,
    Nodes,
    memory_needed,
    rank_count,
    require_bytes,
)
from nova_mpi.initial_conditions.zoom.bands import highest_mode, random_band
from nova_mpi.initial_conditions.zoom.nested import nested_particles, peak_memory
from nova_mpi.initial_conditions.zoom.region import Nest

_PARTICLE_BYTES = 80  # while they are being gathered
_LEAST_MASS = 2.0**-20  # of the mean; the mesh counts mass in whole units of 2⁻²⁸ of it


class ZoomStart(GaussianStart):
    @cached_property
    def _nest(self) -> Nest:
        return Nest(self.parameters.zoom, self.n, self.size)

    @cached_property
    def counts(self) -> list[int]:
        """The particles of each level, heaviest first."""
        return self._nest.counts()

    @cached_property
    def count(self) -> int:  # type: ignore[override]
        return sum(self.counts)

    @property
    def finest_spacing(self) -> float:
        return self.size / self.parameters.finest_side

    def require_memory(self, footprint: Footprint, nodes: Nodes | None) -> None:
        comm, parameters, nest = self.comm, self.parameters, self._nest
        what = (
            f"{parameters.zoom.levels} levels of a region {nest.width * self.size:.3g} Mpc/h wide"
        )
        ranks = rank_count(comm, nodes)
        reaches = [highest_mode(side) // self._stride(side) for side in nest.sides]
        making = peak_memory(nest, reaches) + ranks * footprint.per_rank
        # First without the particles, since merely to count too many would take too long.
        require_bytes(comm, parameters, making, "zoom.levels", what, nodes)
        running = memory_needed(parameters, self.count, ranks, footprint)
        needed = max(making + _PARTICLE_BYTES * self.count, running)
        require_bytes(comm, parameters, needed, "zoom.levels", what, nodes)

    def particles(self) -> Particles:
        field, sides = self.realisation(), self._nest.sides
        bands = [
            random_band(field, coarser, side, self._stride(side))
            for coarser, side in zip([1, *sides], sides, strict=False)
        ]
        return nested_particles(self.comm, self._nest, bands, self.box, self.settings.lpt_order)

    def announce(self) -> None:
        super().announce()
        if (lightest := self.count / self.parameters.finest_side**3) < _LEAST_MASS:
            log.warning(
                f"the lightest particles have {lightest:.2g} of the mean mass, so their forces "
                "will be coarsely rounded. Lower zoom.levels or zoom.outer_levels"
            )

    def summary(self) -> str:
        zoom, fine = self.parameters.zoom, self.counts[-1]
        mass = self.cosmology.mean_density * self.finest_spacing**3
        return (
            f"{super().summary()}\nzoom by {zoom.levels} level{'s' * (zoom.levels > 1)}: "
            f"{fine:,} particles of {mass:.3e} Msun/h, {1e3 * self.finest_spacing:.4g} kpc/h "
            f"apart, in {100 * fine / self.parameters.finest_side**3:.3g}% of the box"
        )

    def _stride(self, side: int) -> int:
        """How many times the modes that are new on a lattice repeat across the box."""
        least, stride = max(self.parameters.zoom.period, self._nest.width * side), 1
        while side > self.n and side >= 2 * stride * least:
            stride *= 2
        return stride
