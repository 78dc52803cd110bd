"""A start that is read: another code's initial conditions, or any snapshot."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.cutoff import chosen_cutoff
from nova_mpi.initial_conditions.provenance import Provenance, read_provenance
from nova_mpi.initial_conditions.start import Start
from nova_mpi.io.conventions import Conventions, Interpreter
from nova_mpi.io.formats import scan
from nova_mpi.io.reading import read_masses, read_source, stream_positions, verify_source
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.rows import look_up_in_chunks
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.messages import blame

# Later than this, a file is taken for a snapshot, whose halos have already drawn together.
LAST_START = 0.15


class FileStart(Start):
    def __init__(self, comm: Comm, parameters: Parameters, kept: Provenance | None = None) -> None:
        super().__init__(comm, parameters, kept)
        path, patches = self.settings.path, self.settings.zoom_levels or ()
        padding = self.settings.zoom_padding or ()
        assert path
        with blame(parameters, "initial_conditions.path"):
            self.source = comm.on_root(lambda: scan(path, patches, padding))
        self._interpreter = Interpreter(self.source, parameters)
        self.cosmology, self.a = self._interpreter.cosmology, self._interpreter.a
        self.count = self.source.count
        self._fingerprint = comm.on_root(self.source.fingerprint)
        if kept and kept.fingerprints.get(str(self.source.path)) not in (None, self._fingerprint):
            raise parameters.error(
                "initial_conditions.path", f"{path} has changed since a run started from it"
            )

    @cached_property
    def _conventions(self) -> Conventions:
        return self._interpreter.conventions(read_masses(self.comm, self.source)[1])

    @property
    def box(self) -> Box:
        return self._conventions.box

    @cached_property
    def provenance(self) -> Provenance:
        before = self.comm.on_root(lambda: read_provenance(self.source.path, self.cosmology))
        known = replace(
            before,
            runs=(*before.runs, self.parameters),
            fingerprints=before.fingerprints | {str(self.source.path): self._fingerprint},
        )
        keys = ", ".join(self.parameters.cosmology.cutoff_keys)
        return known.with_cutoff(chosen_cutoff(self.parameters, self.cosmology), keys)

    @property
    def files(self) -> list[Path]:
        return sorted({self.source.path, *(segment.path for segment in self.source.segments)})

    @property
    def is_lagrangian(self) -> bool:
        return self.a <= LAST_START

    @property
    def has_marks(self) -> bool:
        return self.source.has_marks

    def particles(self) -> Particles:
        particles = read_source(self.comm, self.source, self._conventions)
        particles.level[:] = 0
        return particles

    def locate(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = stream_positions(self.comm, self.source, self._conventions)
        return look_up_in_chunks(self.comm, table, ids)

    def verify(self) -> None:
        verify_source(self.comm, self.source, self._conventions)

    def summary(self) -> str:
        return f"{self.source.path} ({self.source.format}; {self._conventions.units})"
