"""What a run writes as it goes: snapshots, catalogues, steps.csv, checkpoints and a summary."""

from bisect import bisect_right
from pathlib import Path

import numpy as np

from nova_mpi.core.log import log
from nova_mpi.core.timing import PHASES
from nova_mpi.integrator.leapfrog import Leapfrog, StepReport
from nova_mpi.io.checkpoint import Checkpoint, write_checkpoint
from nova_mpi.io.run_directory import RunDirectory
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.parameters import Parameters
from nova_mpi.running.stopping import Watch


class Recorder:
    """Every method is collective."""

    def __init__(
        self,
        directory: RunDirectory,
        parameters: Parameters,
        leapfrog: Leapfrog,
        watch: Watch,
        earlier_seconds: float = 0.0,
    ) -> None:
        self.directory = directory
        self.watch = watch
        self._comm = directory.comm
        self._parameters = parameters
        self._leapfrog = leapfrog
        self._earlier_seconds = earlier_seconds
        self._outputs = parameters.output.scale_factors
        self._done = bisect_right(self._outputs, leapfrog.box.a) if leapfrog.steps else 0

    @property
    def next_output(self) -> float | None:
        return self._outputs[self._done] if self._done < len(self._outputs) else None

    @property
    def wall_seconds(self) -> float:
        """Since the run began, without the work that killed jobs lost."""
        return self._earlier_seconds + self.watch.elapsed

    @property
    def snapshots(self) -> list[Path]:
        return list(filter(None, map(self.directory.find_snapshot, range(self._done))))

    def write_due_outputs(self) -> None:
        comm, parameters, box = self._comm, self._parameters, self._leapfrog.box
        if self.next_output != box.a:
            return
        with self.watch.writing():
            # A job that was killed may have come this far already.
            path = self.directory.find_snapshot(self._done)
            if path is None:
                path = write_snapshot(
                    comm,
                    self.directory.snapshot_path(self._done),
                    self._leapfrog.particles,
                    box,
                    parameters.to_toml(),
                    parameters.output.particles_per_file,
                )
                log.info(f"wrote {path} at a = {box.a:g}")
            if parameters.output.halos:
                from nova_mpi.running.analysis import write_halos

                write_halos(comm, path)
        self._done += 1

    def write_step(self, report: StepReport) -> None:
        """Adds a row to steps.csv. The phases' times are means over the ranks."""
        mine = [*(report.seconds[phase] for phase in PHASES), self.watch.take_writing_seconds()]
        seconds = self._comm.sum(np.array(mine, float)) / self._comm.size
        row = {
            "step": report.step,
            "a": float(report.a),
            "wall_seconds": f"{self.wall_seconds:.3f}",
            "max_level": report.max_level,
            "cells": report.cells,
            "energy_error": f"{report.energy_error:.6e}",
            "imbalance": f"{report.imbalance:.4f}",
        }
        for phase, value in zip((*PHASES, "output"), seconds, strict=True):
            row[f"seconds_{phase}"] = f"{value:.4f}"
        self.directory.append_step(row)

    def write_checkpoint(self) -> None:
        leapfrog = self._leapfrog
        with self.watch.writing(checkpoint=True):
            state = leapfrog.state()
            checkpoint = Checkpoint(
                leapfrog.steps,
                self.wall_seconds,
                self._parameters.model_dump(mode="json"),
                leapfrog.box,
                state.scalars,
                leapfrog.particles,
                state.records,
            )
            path = write_checkpoint(self._comm, self.directory.checkpoints, checkpoint)
        log.info(f"wrote {path}")

    def write_summary(self) -> None:
        if self._parameters.output.summary:
            from nova_mpi.running.analysis import write_summary

            leapfrog = self._leapfrog
            path = write_summary(self._comm, self._parameters, leapfrog.particles, leapfrog.box)
            log.info(f"wrote {path}")
