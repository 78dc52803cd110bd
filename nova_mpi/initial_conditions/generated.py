"""Starts that are made on a lattice: Gaussian fields and plane waves."""

from functools import cached_property
from math import pi
from pathlib import Path

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.cutoff import chosen_cutoff
from nova_mpi.initial_conditions.gaussian import Realisation, overdensity_modes
from nova_mpi.initial_conditions.glass import Glass, glass_sites, make_tile, read_tile, tile_side
from nova_mpi.initial_conditions.lattice import CHUNK, lattice_sites
from nova_mpi.initial_conditions.lpt import displaced_lattice
from nova_mpi.initial_conditions.provenance import Provenance
from nova_mpi.initial_conditions.resources import Footprint, Nodes
from nova_mpi.initial_conditions.spectrum import LinearPower, linear_power, sigma
from nova_mpi.initial_conditions.start import Start
from nova_mpi.initial_conditions.waves import plane_wave
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import PencilFFT
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.messages import blame

# For each particle, of the starts that take more to make than to run.
_MAKING_BYTES = {("lattice", 3): 100, ("glass", 1): 90, ("glass", 2): 95, ("glass", 3): 115}


class LatticeStart(Start):
    def __init__(self, comm: Comm, parameters: Parameters, kept: Provenance | None = None) -> None:
        super().__init__(comm, parameters, kept)
        settings = self.settings
        assert settings.particles_per_side and settings.box_size and settings.a_start
        self.n, self.size, self.a = settings.particles_per_side, settings.box_size, settings.a_start
        self.cosmology = parameters.cosmology.background()

    @cached_property
    def count(self) -> int:  # type: ignore[override]
        return self.n**3

    @property
    def box(self) -> Box:
        mass = self.cosmology.mean_density * self.size**3 / self.count
        return Box(self.cosmology, self.size, self.a, self.count, mass)


class GaussianStart(LatticeStart):
    def __init__(self, comm: Comm, parameters: Parameters, kept: Provenance | None = None) -> None:
        for key in ("omega_matter", "h"):
            if getattr(parameters.cosmology, key) is None:
                raise parameters.error(f"cosmology.{key}", 'missing: kind = "gaussian" needs it')
        super().__init__(comm, parameters, kept)

    @cached_property
    def provenance(self) -> Provenance:
        parameters, cosmology = self.parameters, self.cosmology
        if self.kept and self.kept.spectrum:
            return Provenance((parameters,), self.kept.spectrum, self.kept.cutoff)
        cutoff = self.comm.on_root(lambda: chosen_cutoff(parameters, cosmology))
        spectrum = self.comm.on_root(lambda: linear_power(parameters, cosmology, cutoff))
        return Provenance((parameters,), spectrum, cutoff)

    @property
    def spectrum(self) -> LinearPower:
        assert self.provenance.spectrum
        return self.provenance.spectrum

    @property
    def files(self) -> list[Path]:
        given = self.settings
        return list(filter(None, (given.power_spectrum, given.transfer_function, given.glass_file)))

    def verify(self) -> None:
        if self.settings.glass_file:
            _ = self._glass_tile

    def require_memory(self, footprint: Footprint, nodes: Nodes | None) -> None:
        settings = self.settings
        making = _MAKING_BYTES.get((settings.load, settings.lpt_order), 0)
        per_particle = max(footprint.per_particle, making - footprint.per_base_cell)
        super().require_memory(footprint._replace(per_particle=per_particle), nodes)

    def realisation(self) -> Realisation:
        """The linear overdensity at the start."""
        settings, spectrum, growth = self.settings, self.spectrum, self.cosmology.growth
        scale = (growth(self.a) / growth(1.0)) ** 2 / self.size**3
        return Realisation(
            lambda m: scale * spectrum(2 * pi / self.size * m),
            settings.seed,
            settings.fixed_amplitudes,
            settings.paired_phases,
        )

    def particles(self) -> Particles:
        # Always the built-in FFT: a seed must give the same bits whatever is installed.
        fft, box = PencilFFT(self.comm, self.n), self.box
        modes = overdensity_modes(fft, self.realisation())
        load = Glass(fft, self._glass_tile, box) if self.settings.load == "glass" else None
        return displaced_lattice(fft, modes, box, self.settings.lpt_order, load)

    def unperturbed(self, ids: np.ndarray) -> np.ndarray:
        """The fixed-point positions of any particles, before they were displaced."""
        if self.settings.load == "glass":
            return glass_sites(self._glass_tile, self.n, ids)
        return lattice_sites(self.parameters.finest_side, ids)

    def locate(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = (ids >= 1) & (ids <= self.parameters.finest_side**3)
        position = np.empty((len(ids), 3), np.uint32)
        for start in range(0, max(1, len(ids)), CHUNK):  # the first is collective, for a glass
            rows = slice(start, start + CHUNK)
            position[rows] = self.unperturbed(np.where(known[rows], ids[rows], np.uint64(1)))
        return position, known

    @cached_property
    def _glass_tile(self) -> np.ndarray:
        if path := self.settings.glass_file:
            with blame(self.parameters, "initial_conditions.glass_file"):
                return self.comm.on_root(lambda: read_tile(path, self.n))
        return self.comm.on_root(lambda: make_tile(tile_side(self.n)))

    def summary(self) -> str:
        order = f"{self.settings.lpt_order}LPT".replace("1LPT", "Zel'dovich")
        order += " from a glass" * (self.settings.load == "glass")
        k, cold, _, origin = self.spectrum
        return (
            f"Gaussian, seed {self.settings.seed}, {order}, spectrum from {origin} "
            f"with σ8 = {sigma(k, cold, 8):.4g}"
        )


class WaveStart(LatticeStart):
    def __init__(self, comm: Comm, parameters: Parameters, kept: Provenance | None = None) -> None:
        if keys := parameters.cosmology.cutoff_keys:
            raise parameters.error(keys[0], "a plane wave has no spectrum to cut off")
        super().__init__(comm, parameters, kept)
        a_cross = self.settings.a_cross
        if self.a >= a_cross or not self.cosmology.expands_until(a_cross):
            raise parameters.error(
                "initial_conditions.a_cross",
                f"{a_cross:g} must be after a_start = {self.a:g}, while the universe expands",
            )

    def particles(self) -> Particles:
        epsilon = self.settings.epsilon if self.settings.kind == "valinia" else 0.0
        return plane_wave(self.comm, self.n, self.box, self.settings.a_cross, epsilon)

    def summary(self) -> str:
        return f"{self.settings.kind}, with first shell crossing at a = {self.settings.a_cross:.4g}"
