"""One output of a run, with what belongs to it: parameters, halos, theory and history."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import Box, Particles
from nova_mpi.halos.finder import Settings
from nova_mpi.initial_conditions.cutoff import Cutoff
from nova_mpi.initial_conditions.from_files import FileStart
from nova_mpi.initial_conditions.kinds import first_start
from nova_mpi.initial_conditions.provenance import Provenance, read_provenance, stored_parameters
from nova_mpi.initial_conditions.start import Start
from nova_mpi.io import names
from nova_mpi.io.catalogue import Catalogue, Findings, is_catalogue, load_catalogue
from nova_mpi.io.formats import scan
from nova_mpi.io.read_back import Rounding, as_read_back
from nova_mpi.io.reading import read_particles
from nova_mpi.parallel.comm import Comm, world
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.overrides import file_parameters, reading_parameters
from nova_mpi.statistics.memory import require_room
from nova_mpi.statistics.run_halos import find_and_flag, kept_or_found
from nova_mpi.statistics.steps import History, read_history
from nova_mpi.statistics.theory import Theory, find_theory

_READING_BYTES = 50  # for each particle, while their IDs are checked


class Run:
    """Everything is read or computed on first use, and every member is collective.

    `path` is a snapshot, a catalogue, or an output directory, whose last snapshot is meant.
    `wdm_mass` [keV] and `linear_power` (a cold z = 0 table) stand in for what the run's own
    parameters lack, and `initial_conditions` for the file or the seed that they name.
    `overrides` fill in what another code's header leaves open.
    """

    as_stored: Rounding | None = None  # for momenta that have not been through the file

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
        snapshot = self.snapshot
        count = self.comm.on_root(lambda: scan(snapshot).count)
        require_room(self.comm, f"{snapshot}: reading {count:,} particles", _READING_BYTES * count)
        return read_particles(self.comm, snapshot, self._reading)

    def use_particles(self, particles: Particles, box: Box) -> None:
        """Takes those that the snapshot was written from, so that it need not be read."""
        particles, box, self.as_stored = as_read_back(self.comm, self.snapshot, particles, box)
        self.contents = particles, box

    @property
    def box(self) -> Box:
        return self.catalogue.box if self._given_catalogue else self.contents[1]

    @cached_property
    def has_snapshot(self) -> bool:
        """A catalogue may outlive its snapshot."""
        try:
            return bool(self.snapshot)
        except InputError:
            if self._given_catalogue:
                return False
            raise

    @cached_property
    def parameters(self) -> Parameters | None:
        """Those that the snapshot carries, if nova-mpi wrote it."""
        if not self.has_snapshot:
            return None
        snapshot = self.snapshot
        return self.comm.on_root(lambda: stored_parameters(snapshot))

    @property
    def inputs(self) -> list[Path]:
        """The files that an analysis may read, besides the snapshot and its catalogue."""
        named = []
        with suppress(InputError):  # steps, frames and trees are drawn without a snapshot
            named = list(self.parameters.input_paths()) if self.parameters else []
        beside = (self.directory / name for name in (names.PARAMETERS, names.STEPS, names.SPECTRUM))
        return [*filter(None, (self._table, self._initial)), *(path for _, path in named), *beside]

    @cached_property
    def provenance(self) -> Provenance:
        """The snapshot's own word comes first, then the user's, then the catalogue's."""
        known, cosmology, wdm_mass = Provenance(), self.box.cosmology, self._wdm_mass
        if self.has_snapshot:
            snapshot = self.snapshot
            known = self.comm.on_root(lambda: read_provenance(snapshot, cosmology))
        if self._given_catalogue and not (wdm_mass or known.spectrum or known.cutoff):
            wdm_mass = self.catalogue.settings.get("wdm_mass")
        return known.with_relic(wdm_mass, cosmology, f"{self.path}: --wdm-mass")

    @property
    def cutoff(self) -> Cutoff | None:
        """None for cold dark matter."""
        return self.provenance.cutoff

    @property
    def wdm_mass(self) -> float | None:
        return self.cutoff.wdm_mass if self.cutoff else None

    @cached_property
    def start(self) -> Start | None:
        """The one whose particles are at their Lagrangian positions, if it can be had."""
        if not self._initial:
            return first_start(self.comm, self.provenance, self.box.particle_count)
        reading = file_parameters(self._initial, self._reading or self.parameters)
        return FileStart(self.comm, reading)

    @cached_property
    def theory(self) -> Theory | None:
        """None if there is no spectrum."""
        cosmology, known = self.box.cosmology, self.provenance
        return self.comm.on_root(lambda: find_theory(known, cosmology, self._table, self.directory))

    def find_halos(self, settings: Settings | None = None) -> Findings:
        return find_and_flag(self, settings)

    @cached_property
    def catalogue(self) -> Catalogue:
        """The one given, or else the one beside the snapshot, or else found now. All ranks'."""
        if self._given_catalogue:
            return self.comm.on_root(lambda: load_catalogue(self.path))
        return kept_or_found(self)

    @property
    def checksum(self) -> int:
        """Of the positions. It tells whether a catalogue belongs to this snapshot."""
        return self.comm.sum(int(self.contents[0].position.sum(dtype=np.uint64)) % 2**40) % 2**40

    @cached_property
    def history(self) -> History:
        """The columns of steps.csv."""
        return self.comm.on_root(lambda: read_history(self.directory / names.STEPS))
