"""Where a set of particles came from, however many runs have moved them since."""

import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import h5py
import numpy as np
from pydantic import ValidationError

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import NovaError
from nova_mpi.core.log import log
from nova_mpi.initial_conditions.cutoff import Cutoff, chosen_cutoff
from nova_mpi.initial_conditions.spectrum import LinearPower, linear_power
from nova_mpi.initial_conditions.warm import spurious_halo_mass
from nova_mpi.io import names
from nova_mpi.io.hdf5 import open_hdf5
from nova_mpi.parameters import Parameters


@dataclass(frozen=True)
class Provenance:
    """All that is known. Another code's file has an empty one."""

    runs: tuple[Parameters, ...] = ()  # oldest first: each started from an output of the last
    spectrum: LinearPower | None = None  # that the particles were given
    cutoff: Cutoff | None = None

    def with_relic(self, wdm_mass: float | None, cosmology: Cosmology, key: str) -> Self:
        """Adds the user's word on the model, by `key`, unless the particles' maker has spoken."""
        if not wdm_mass or (self.cutoff and self.cutoff.wdm_mass == wdm_mass):
            return self
        if self.cutoff or self.spectrum:
            log.warning(f"{key} is ignored: the run that made the particles states its own model")
            return self
        return replace(self, cutoff=Cutoff.of_relic(wdm_mass, cosmology))

    def limit_mass(self, cosmology: Cosmology, spacing: float) -> float:
        """Wang & White's mass in Msun/h, below which filaments fragment; NaN for cold matter."""
        if self.spectrum:
            k, power = self.spectrum.k, self.spectrum.power
            # The table itself may be of warm matter. Baryons' pressure takes less than a half.
            if (variance := k**3 * power)[-1] < 0.5 * variance.max():
                return spurious_halo_mass(k, power, cosmology.mean_density, spacing)
        if not (self.cutoff and self.cutoff.half_mode_mass):
            return np.nan
        # The cut-off sets the peak of k³ P, so a generic cold spectrum serves to find it.
        from colossus.cosmology.power_spectrum import modelEisenstein98ZeroBaryon

        k, omega = np.geomspace(1e-2, 1e4, 12_000), cosmology.omega_matter
        cold = modelEisenstein98ZeroBaryon(k, cosmology.h, omega, omega / 6, 2.7255)
        power = k**0.96 * (cold * np.nan_to_num(self.cutoff(k))) ** 2
        return spurious_halo_mass(k, power, cosmology.mean_density, spacing)


def read_provenance(snapshot: Path, cosmology: Cosmology) -> Provenance:
    """That of a file's particles. Not collective."""
    if not (parameters := stored_parameters(snapshot)):
        return Provenance()
    settings = parameters.initial_conditions
    if settings.kind != "gaussian":
        wdm_mass = parameters.cosmology.wdm_mass
        return Provenance((parameters,)).with_relic(wdm_mass, cosmology, str(snapshot))
    saved = snapshot.with_name(names.SPECTRUM)
    source = parameters
    if saved.exists():
        source = parameters.replace("initial_conditions", power_spectrum=saved)
    cutoff = spectrum = None
    try:
        cutoff = chosen_cutoff(parameters, cosmology)
        spectrum = linear_power(source, cosmology, cutoff)
    except NovaError as error:
        log.warning(f"{snapshot}: its spectrum is lost: {error}")
    return Provenance((parameters,), spectrum, cutoff)


def stored_parameters(snapshot: Path) -> Parameters | None:
    """Those of the run that wrote the file, if nova-mpi did. Not collective."""
    if not (snapshot.is_file() and h5py.is_hdf5(snapshot)):
        return None
    with open_hdf5(snapshot) as file:
        text = file["NovaMPI"].attrs.get("parameters", "") if "NovaMPI" in file else ""
    if not text:
        return None
    try:
        table = tomllib.loads(text)
        return Parameters.model_validate(table, context={"directory": snapshot.parent})
    except (tomllib.TOMLDecodeError, ValidationError):
        log.warning(f"{snapshot}: NovaMPI/parameters: this version cannot read them")
        return None
