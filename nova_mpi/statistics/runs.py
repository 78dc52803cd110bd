"""One output of a run, with what belongs to it: parameters, halos, theory and history."""

import tomllib
from collections.abc import Sequence
from functools import cached_property
from math import isclose
from pathlib import Path

import h5py
import numpy as np
from pydantic import ValidationError

from nova_mpi.core.errors import InputError, NovaError
from nova_mpi.core.log import log
from nova_mpi.core.particles import Box, Particles
from nova_mpi.halos.finder import Settings, find_halos, finest_spacing
from nova_mpi.halos.spurious import Origin
from nova_mpi.initial_conditions import remake_particles
from nova_mpi.initial_conditions.spectrum import linear_power
from nova_mpi.io import names
from nova_mpi.io.catalogue import Catalogue, Findings, Share, is_catalogue, load_catalogue
from nova_mpi.io.formats import scan
from nova_mpi.io.reading import read_particles
from nova_mpi.io.spectrum_tables import read_spectrum_table, read_transfer_ratio
from nova_mpi.parallel.comm import Comm, world
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.overrides import reading_parameters
from nova_mpi.statistics.steps import History, read_history
from nova_mpi.statistics.theory import Cutoff, Theory, limit_mass


class Run:
    """Everything is read or computed on first use, and every member is collective.

    `path` is a snapshot, a catalogue, or an output directory, whose last snapshot is meant.
    `wdm_mass` [keV] and `linear_power` (a cold z = 0 table) stand in for what the run's own
    parameters lack, and `initial_conditions` for the file or the seed that they name.
    `overrides` fill in what another code's header leaves open.
    """

    def __init__(
        self,
        path: str | Path,
        label: str | None = None,
        *,
        wdm_mass: float | None = None,
        linear_power: Path | None = None,
        initial_conditions: Path | None = None,
        overrides: Sequence[str] = (),
        comm: Comm | None = None,
    ) -> None:
        self.comm, self.path = comm or world(), Path(path)
        self.directory = self.path if self.path.is_dir() else self.path.parent
        self.label = label or (self.path.resolve().name if self.path.is_dir() else self.path.stem)
        self._wdm_mass, self._table, self._initial = wdm_mass, linear_power, initial_conditions
        self._reading = reading_parameters(self.path, overrides)
        if self._reading and not wdm_mass:
            self._wdm_mass = self._reading.cosmology.wdm_mass
        self._given_catalogue = self.comm.on_root(lambda: is_catalogue(self.path))

    @cached_property
    def snapshot(self) -> Path:
        """Its first piece."""
        return self.comm.on_root(self._find_snapshot)

    def _find_snapshot(self) -> Path:
        path = self.path
        if self._given_catalogue:
            relative = load_catalogue(path).settings.get("snapshot", "")
            if not (relative and (path := self.directory / relative).exists()):
                raise InputError(f"{self.path}: its snapshot, {relative}, is no longer there")
        elif path.is_dir() and (found := names.list_snapshots(path)):
            path = found[max(found)]
        elif (path / names.PARAMETERS).exists():
            raise InputError(f"{path}: the run has written no snapshot yet")
        return scan(path).path

    @cached_property
    def contents(self) -> tuple[Particles, Box]:
        """This rank's share of the particles, and the box."""
        return read_particles(self.comm, self.snapshot, self._reading)

    @property
    def box(self) -> Box:
        return self.catalogue.box if self._given_catalogue else self.contents[1]

    @cached_property
    def parameters(self) -> Parameters | None:
        """Those that the snapshot carries, if nova-mpi wrote it."""
        try:
            snapshot = self.snapshot
        except InputError:
            if self._given_catalogue:
                return None
            raise
        return self.comm.on_root(lambda: _stored_parameters(snapshot))

    @cached_property
    def wdm_mass(self) -> float | None:
        """The run's own word comes first. One that made its own spectrum has said all there is."""
        if parameters := self.parameters:
            stated = parameters.cosmology.wdm_mass
            if stated or parameters.initial_conditions.kind == "gaussian":
                if self._wdm_mass not in (None, stated):
                    log.warning(f"{self.path}: --wdm-mass is ignored: the run states its own model")
                return stated
        if not self._wdm_mass and self._given_catalogue:
            return self.catalogue.settings.get("wdm_mass") or None
        return self._wdm_mass

    @cached_property
    def cutoff(self) -> Cutoff | None:
        """None for cold dark matter."""
        if self.wdm_mass:
            return Cutoff.of_relic(self.wdm_mass, self.box.cosmology)
        if self.parameters and (table := self.parameters.initial_conditions.transfer_function):
            try:
                k, transfer = self.comm.on_root(lambda: read_transfer_ratio(table))
                return Cutoff.of_table(table.stem, k, transfer, self.box.cosmology)
            except NovaError as error:
                log.warning(f"theory and flags are for cold dark matter: {error}")
        return None

    @cached_property
    def theory(self) -> Theory | None:
        """From the given table, the run's own, or its parameters. None if there is no spectrum."""
        box, parameters, cutoff = self.box, self.parameters, self.cutoff
        table = self._table or self.directory / names.SPECTRUM

        def compute() -> Theory | None:
            if self._table or table.exists():
                k, cold, is_transfer = read_spectrum_table(table, box.cosmology.h)
                if is_transfer:
                    raise InputError(f"{table}: a transfer table; give one of k and P at z = 0")
                return Theory(k, cold, cutoff)
            if parameters and parameters.cosmology.sigma_8:
                try:
                    return Theory(*linear_power(parameters, box.cosmology, (0.01, 2))[:2], cutoff)
                except NovaError as error:
                    log.warning(f"no linear theory: {error}")
            return None

        return self.comm.on_root(compute)

    def find_halos(self, settings: Settings | None = None) -> Findings:
        particles, box = self.contents
        limit = limit_mass(box, self.cutoff, finest_spacing(self.comm, particles, box))
        origin = Origin(*self._initial_particles(box), limit)
        found = find_halos(self.comm, particles, box, settings, origin)
        found.settings["wdm_mass"] = self.wdm_mass or 0.0
        return found

    def _initial_particles(self, box: Box) -> tuple[Particles | None, str]:
        if self._initial:
            name = str(self._initial)
            initial, start = read_particles(
                self.comm, self._initial, self._reading or self.parameters
            )
        elif self.parameters:
            name = str(self.parameters.initial_conditions.path or self.snapshot)
            try:
                initial, start = self._remake_start(self.parameters)
            except NovaError as error:
                log.warning(f"no protohalo shapes without --initial-conditions: {error}")
                return None, ""
        else:
            log.info("no protohalo shapes: name the initial conditions with --initial-conditions")
            return None, ""
        if not _same_load(start, box):
            raise InputError(
                f"{name}: {start.particle_count} particles in {start.size:g} Mpc/h are not the "
                f"initial conditions of {box.particle_count} in {box.size:g} Mpc/h"
            )
        return initial, name

    def _remake_start(self, parameters: Parameters) -> tuple[Particles, Box]:
        """Reads or generates the run's initial conditions again, and writes nothing."""
        if path := parameters.initial_conditions.path:
            return read_particles(self.comm, path, parameters)
        saved = self.directory / names.SPECTRUM
        if parameters.initial_conditions.kind == "gaussian" and self.comm.on_root(saved.exists):
            parameters = parameters.replace("initial_conditions", power_spectrum=saved)
        return remake_particles(self.comm, parameters)

    @cached_property
    def catalogue(self) -> Catalogue:
        """The one given, or else the one beside the snapshot, or else found now. All ranks'."""
        path = self.path if self._given_catalogue else names.catalogue_path(self.snapshot)
        if self._given_catalogue or self.comm.on_root(path.exists):
            catalogue = self.comm.on_root(lambda: load_catalogue(path))
            if self._given_catalogue:
                return catalogue
            if catalogue.settings.get("checksum") != self.checksum:
                log.warning(f"{path} belongs to another snapshot")
            elif self.wdm_mass in (None, catalogue.settings.get("wdm_mass")):
                return catalogue
            else:
                log.warning(f"{path} was flagged without a WDM mass of {self.wdm_mass:g} keV")
        log.info(f"finding the halos of {self.snapshot}; `nova-mpi halos` would keep them")
        found = self.find_halos()
        groups, halos, ids = map(self._gather, found[:3])
        return Catalogue(groups, halos, ids, found.box, found.settings)

    @property
    def checksum(self) -> int:
        """Of the positions. It tells whether a catalogue belongs to this snapshot."""
        return self.comm.sum(int(self.contents[0].position.sum(dtype=np.uint64)) % 2**40) % 2**40

    def _gather(self, share: Share) -> np.ndarray:
        index, rows = map(np.concatenate, zip(*self.comm.allgather(share), strict=True))
        return rows[np.argsort(index)]

    @cached_property
    def history(self) -> History:
        """The columns of steps.csv."""
        return self.comm.on_root(lambda: read_history(self.directory / names.STEPS))


def _same_load(one: Box, other: Box) -> bool:
    same_size = isclose(one.size, other.size, rel_tol=1e-4)
    return same_size and one.particle_count == other.particle_count


def _stored_parameters(snapshot: Path) -> Parameters | None:
    if not (snapshot.is_file() and h5py.is_hdf5(snapshot)):
        return None
    with h5py.File(snapshot) as file:
        text = file["NovaMPI"].attrs.get("parameters", "") if "NovaMPI" in file else ""
    if not text:
        return None
    try:
        table = tomllib.loads(text)
        return Parameters.model_validate(table, context={"directory": snapshot.parent})
    except (tomllib.TOMLDecodeError, ValidationError):
        log.warning(f"{snapshot}: NovaMPI/parameters: this version cannot read them")
        return None
