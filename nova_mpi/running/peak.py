"""A forecast of a run's largest use of memory, which comes at its last output.

The refined mesh grows with the matter that has collapsed, and with the number of clumps that it is
in. Linear theory gives both. The coefficients are fitted to runs, and
`benchmarks/running/memory.py` sets the forecast beside what a run takes.
"""

from math import exp, log, log2, pi, sqrt
from typing import NamedTuple

import numpy as np

from nova_mpi.halos.memory import finder_bytes
from nova_mpi.initial_conditions.resources import memory_needed, run_footprint
from nova_mpi.initial_conditions.spectrum import generic_power, sigma
from nova_mpi.initial_conditions.start import Start
from nova_mpi.parameters import Parameters

_CELL_BYTES = 60  # for each refined cell, with its share of the shell and of the work arrays
_ROOT_BYTES = 55_000_000  # of the libraries that only rank 0 loads
# For each particle and refined cell: what only steps use, so that the finder can in its turn.
_IDLE_PARTICLE_BYTES, _IDLE_CELL_BYTES = 10, 20

# Cells for each N_c particles = _CELLS √slope exp(−δ² / 2σ²), where σ(M) is taken at the mass of
# N_c particles, and its slope is −d ln σ / d ln M.
_CELLS, _DELTA = 180.0, 1.6
_STEEPEST = {"nova": 0.002, "collapse": 0.02}  # these rules pass over small clumps, as if smoothed
_SIGMA_8 = 0.8  # of a file that does not say


class Peak(NamedTuple):
    """Bytes over all ranks."""

    start: int  # the libraries, the particles and the base mesh
    refined: int
    halos: int  # what the finder needs beyond those

    @property
    def total(self) -> int:
        return sum(self)


def forecast_peak(parameters: Parameters, start: Start, ranks: int) -> Peak:
    """`parameters` are complete. Collective."""
    count, cells = start.count, int(refined_cells(parameters, start))
    idle = _IDLE_PARTICLE_BYTES * count + _IDLE_CELL_BYTES * cells
    return Peak(
        _ROOT_BYTES + memory_needed(parameters, count, ranks, run_footprint(parameters)),
        _CELL_BYTES * cells,
        max(0, finder_bytes(start.box, ranks) - idle) if parameters.output.halos else 0,
    )


def refined_cells(parameters: Parameters, start: Start) -> float:
    """Below the base level, at the last output. Collective."""
    mesh, refinement = parameters.mesh, parameters.refinement
    if parameters.gravity.solver == "tree" or refinement.rule == "none":
        return 0.0
    assert mesh.base_level is not None
    rms, slope = _variance(parameters, start)
    slope = min(slope, _STEEPEST.get(refinement.rule, slope))
    each = _CELLS * sqrt(slope) * exp(-0.5 * (_DELTA / rms) ** 2) / refinement.min_particles
    lattice = round(log2(start.box.size / start.finest_spacing))
    # Nearly all are on the four levels below the lattice's, which the mesh's limits may cut into.
    each *= np.clip(min(mesh.max_level, lattice + 4) - max(mesh.base_level, lattice), 0, 4) / 4
    if refinement.rule == "protohalo" and mesh.base_level < lattice <= mesh.max_level:
        each += min(1.0, 4 * slope)  # its head start, which small protohalos spread everywhere
    return float(each * start.count)


def _variance(parameters: Parameters, start: Start) -> tuple[float, float]:
    """σ and its slope at the last output, from the waves that fit the box and its particles."""
    box, spacing, known = start.box, start.finest_spacing, start.provenance
    k = np.geomspace(2 * pi / box.size, max(pi / spacing, 4 * pi / box.size), 400)
    if known.spectrum:
        power = known.spectrum(k)
    else:
        wide = np.geomspace(1e-4, 1e2, 1000)
        scale = parameters.cosmology.sigma_8 or _SIGMA_8
        scale /= sigma(wide, generic_power(wide, box.cosmology), 8.0)
        cut = np.nan_to_num(known.cutoff(k)) if known.cutoff else 1.0
        power = generic_power(k, box.cosmology) * (scale * cut) ** 2
    radius = spacing * (3 * parameters.refinement.min_particles / (4 * pi)) ** (1 / 3)
    rms, wider = sigma(k, power + 1e-30, radius * np.array([1, 1.1]))
    growth = box.cosmology.growth(parameters.output.scale_factors[-1]) / box.cosmology.growth(1.0)
    return float(rms * growth), max(0.0, log(rms / wider) / log(1.1**3))
