"""A rule that knows, from the initial conditions, which matter can make a halo."""

from math import log2

import numpy as np

from nova_mpi.core.log import log
from nova_mpi.core.particles import Box, Particles
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.cells import Cells
from nova_mpi.refinement.deformation import deformation
from nova_mpi.refinement.rule import Rule


class Protohalo(Rule, name="protohalo"):
    """Splits only where there is matter that began by contracting along all three axes.

    Every real halo grows about such matter. A filament is stretched along its length, so the beads
    that a fine mesh would make of it hold none, and it is left on a mesh too coarse to make them.
    """

    coarsening = 1
    marks = 1

    _MARKED = 0.64  # the cloud-in-cell count of marked particles that a cell needs
    _EARLY = 0.75  # of the mean density: protohalos have a cell for each particle from the start
    _SWIRLING = 0.4  # a share of particles with a strong curl that only noise reaches

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self._error = parameters.error
        self.adapt(0.5 ** (self.base_level + self.coarsening))

    def adapt(self, spacing: float) -> None:
        self._lattice_level = round(-log2(spacing))
        self._early_count = self._EARLY * (0.5 ** (self._lattice_level - 1) / spacing) ** 3
        self.needs_marked = self.base_level >= self._lattice_level - 1

    def describe(self) -> str:
        return f"{super().describe()}, λ₃ > {self.settings.min_strain:g}"

    def mark(self, comm: Comm, particles: Particles, box: Box) -> np.ndarray:
        if not comm.any(particles.momentum.any()):
            cause = "protohalo finds its protohalos by the initial velocities, which are all 0"
            raise self._error("refinement.rule", f"{cause}. Choose another rule")
        strains, curl = deformation(comm, particles, box)
        growth = box.cosmology.growth(1.0) / box.cosmology.growth(box.a)
        marked = strains[:, 2] > self.settings.min_strain / growth
        counts = np.array([marked.sum(), (curl > 0.5).sum()])
        share, swirling = comm.sum(counts) / box.particle_count
        log.info(f"protohalos: {share:.1%} of the particles are marked")
        if swirling > self._SWIRLING:
            log.warning(
                "the initial velocities are not a smooth growing mode, so the marks are noise. "
                'Leave thermal velocities out, or set refinement.rule = "collapse"'
            )
        elif not share:
            log.warning(
                "no matter contracts along all three axes, so no halo will be refined. Lower "
                "refinement.min_strain, or choose another refinement.rule"
            )
        return marked.astype(np.uint8)[:, None]

    def min_particles(self, level: int) -> float:
        usual = self.settings.min_particles
        return usual if level >= self._lattice_level else min(usual, self._early_count)

    def counts_marked(self, level: int) -> bool:
        return level < max(self._lattice_level + 2, self.base_level + 1)

    def __call__(self, cells: Cells) -> np.ndarray:
        if not self.counts_marked(cells.level):  # so fine a cell is well inside a halo
            return cells.parent
        split = cells.marked >= self._MARKED
        if cells.level < self._lattice_level - 1:  # its children are too coarse to make beads
            split |= cells.count >= self.settings.min_particles
        return split
