"""Where a set of particles came from, however many runs have moved them since."""

import tomllib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import ValidationError

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import NovaError
from nova_mpi.core.log import log
from nova_mpi.initial_conditions.cutoff import Cutoff, chosen_cutoff
from nova_mpi.initial_conditions.spectrum import LinearPower, generic_power, linear_power
from nova_mpi.initial_conditions.warm import spurious_halo_mass
from nova_mpi.io import names
from nova_mpi.io.conventions import Interpreter
from nova_mpi.io.formats import scan
from nova_mpi.io.own_group import Record, read_maker
from nova_mpi.io.spectrum_tables import read_spectrum_table
from nova_mpi.parameters import Parameters


@dataclass(frozen=True)
class Provenance:
    """All that is known. Another code's file has an empty one."""

    runs: tuple[Parameters, ...] = ()  # oldest first: each started from an output of the last
    spectrum: LinearPower | None = None  # that the particles were given
    cutoff: Cutoff | None = None
    fingerprints: dict[str, int] = field(default_factory=dict)  # of the files that they read

    def record(self) -> Record:
        """For snapshots and checkpoints, which hold the last run's parameters already."""
        record: Record = {}
        if earlier := self.runs[:-1]:
            record["earlier_runs"] = [parameters.to_toml() for parameters in earlier]
        if self.fingerprints:
            record |= {"files": [*self.fingerprints], "fingerprints": [*self.fingerprints.values()]}
        if spectrum := self.spectrum:
            record |= {
                "spectrum": np.array(spectrum[:3]).tolist(),
                "spectrum_name": spectrum.origin,
            }
        if (cutoff := self.cutoff) and cutoff.wdm_mass:
            record["wdm_mass"] = cutoff.wdm_mass
        elif cutoff:
            table = np.array([cutoff.k, cutoff.function(cutoff.k)]).tolist()
            record |= {"cutoff": table, "cutoff_name": cutoff.name}
        return record

    @classmethod
    def from_record(cls, record: Record, cosmology: Cosmology, file: Path) -> Self:
        spectrum = cutoff = None
        if "spectrum" in record:
            k, cold, power = np.array(record["spectrum"])
            spectrum = LinearPower(k, cold, power, record["spectrum_name"])
        if "wdm_mass" in record:
            cutoff = Cutoff.of_relic(record["wdm_mass"], cosmology)
        elif "cutoff" in record:
            k, transfer = np.array(record["cutoff"])
            cutoff = Cutoff.of_table(record["cutoff_name"], k, transfer, cosmology)
        runs = _parse(record.get("earlier_runs", ()), file)
        files = zip(record.get("files", ()), record.get("fingerprints", ()), strict=True)
        return cls(runs, spectrum, cutoff, dict(files))

    def with_cutoff(self, cutoff: Cutoff | None, key: str) -> Self:
        """Adds the user's word on the model, by `key`, unless the particles' maker has spoken."""
        if not cutoff or (self.cutoff and self.cutoff.name == cutoff.name):
            return self
        if self.cutoff or self.spectrum:
            log.warning(f"{key} is ignored: the run that made the particles states its own model")
            return self
        return replace(self, cutoff=cutoff)

    def with_relic(self, wdm_mass: float | None, cosmology: Cosmology, key: str) -> Self:
        return self.with_cutoff(Cutoff.of_relic(wdm_mass, cosmology) if wdm_mass else None, key)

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
        k = np.geomspace(1e-2, 1e4, 12_000)
        power = generic_power(k, cosmology) * np.nan_to_num(self.cutoff(k)) ** 2
        return spurious_halo_mass(k, power, cosmology.mean_density, spacing)


def read_provenance(
    snapshot: Path, cosmology: Cosmology, later: tuple[Path, ...] = ()
) -> Provenance:
    """That of a file's particles. `later` files have led here. Not collective."""
    text, record = read_maker(snapshot)
    own = _parse([text], snapshot)
    if record is not None:
        known = Provenance.from_record(record, cosmology, snapshot)
        return replace(known, runs=known.runs + own)
    if not own:
        return Provenance()
    # Release 0.1 kept no record, so the files that its parameters name must serve.
    parameters, known = own[0], Provenance()
    if parameters.initial_conditions.kind == "gaussian":
        return _from_tables(parameters, cosmology, snapshot)
    if path := parameters.initial_conditions.path:
        with suppress(NovaError):
            if (first := scan(path).path) not in (*later, snapshot):
                known = read_provenance(first, cosmology, (*later, snapshot))
    known = replace(known, runs=known.runs + own)
    return known.with_relic(parameters.cosmology.wdm_mass, cosmology, str(snapshot))


def kept_provenance(snapshot: Path) -> Provenance:
    """As `read_provenance`, for a snapshot of nova-mpi's own, whose header has its cosmology."""
    return read_provenance(snapshot, Interpreter(scan(snapshot), None).cosmology)


def stored_parameters(snapshot: Path) -> Parameters | None:
    """Those of the run that wrote the file, if nova-mpi did. Not collective."""
    return next(iter(_parse([read_maker(snapshot).parameters], snapshot)), None)


def _parse(texts: Iterable[str], snapshot: Path) -> tuple[Parameters, ...]:
    try:
        tables = map(tomllib.loads, filter(None, texts))
        context = {"directory": snapshot.parent}
        return tuple(Parameters.model_validate(table, context=context) for table in tables)
    except (tomllib.TOMLDecodeError, ValidationError):
        log.warning(f"{snapshot}: NovaMPI/parameters: this version cannot read them")
        return ()


def _from_tables(parameters: Parameters, cosmology: Cosmology, snapshot: Path) -> Provenance:
    cutoff = spectrum = None
    try:
        cutoff = chosen_cutoff(parameters, cosmology)
        if (saved := snapshot.with_name(names.SPECTRUM)).exists():
            k, cold, _ = read_spectrum_table(saved, cosmology.h)
            power = cold * cutoff.function(k) ** 2 if cutoff else cold
            spectrum = LinearPower(k, cold, power, saved.name)
        else:
            spectrum = linear_power(parameters, cosmology, cutoff)
    except NovaError as error:
        log.warning(f"{snapshot}: its spectrum is lost: {error}")
    return Provenance((parameters,), spectrum, cutoff)
