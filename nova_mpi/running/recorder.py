"""What a run writes as it goes: snapshots, catalogues, steps.csv, checkpoints and pictures."""

from bisect import bisect_right
from functools import partial
from pathlib import Path

import numpy as np

from nova_mpi.core.log import log
from nova_mpi.core.timing import PHASES
from nova_mpi.integrator.leapfrog import Leapfrog, StepReport
from nova_mpi.io.checkpoint import Checkpoint, write_checkpoint
from nova_mpi.io.names import existing_pieces, snapshot_path
from nova_mpi.io.own_group import Record
from nova_mpi.io.run_directory import RunDirectory, delete
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.io.steps_table import append_step
from nova_mpi.parameters import Parameters
from nova_mpi.running.analysis import write_frame, write_halos, write_summary
from nova_mpi.running.stopping import Status, Watch, take_stop_file

# In the order of the columns of steps.csv, where later ones have been added at the end.
_TIMED = (*(phase for phase in PHASES if phase != "waiting"), "output", "waiting")


class Recorder:
    """Every method is collective."""

    def __init__(
        self,
        directory: RunDirectory,
        parameters: Parameters,
        leapfrog: Leapfrog,
        watch: Watch,
        earlier_seconds: float = 0.0,
        provenance: Record | None = None,
    ) -> None:
        self.directory = directory
        self.watch = watch
        self._comm = directory.comm
        self._parameters = parameters
        self._leapfrog = leapfrog
        self._provenance = provenance
        self._earlier_seconds = earlier_seconds
        self._outputs = parameters.output.scale_factors
        self._frame_interval = parameters.movie.frame_interval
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
        return [path for index, path in self.directory.snapshots().items() if index < self._done]

    def write_due_outputs(self) -> None:
        self._write_due_frame()
        comm, parameters, box = self._comm, self._parameters, self._leapfrog.box
        if self.next_output != box.a:
            return
        with self.watch.writing():
            # A job that was killed may have come this far already.
            path = self.directory.snapshots().get(self._done)
            if path is None:
                path = snapshot_path(self.directory.path, self._done)
                comm.on_root(partial(_delete_pieces, path))
                path = write_snapshot(
                    comm,
                    path,
                    self._leapfrog.particles,
                    box,
                    parameters.to_toml(),
                    parameters.output.particles_per_file,
                    provenance=self._provenance,
                )
                log.info(f"wrote {path} at a = {box.a:g}")
            if parameters.output.halos:
                write_halos(comm, path, self._leapfrog.particles, box)
        self._done += 1

    def _write_due_frame(self) -> None:
        """Frames wait for the end of a base step. Cutting one short would change the run."""
        interval, step, box = self._frame_interval, self._leapfrog.steps, self._leapfrog.box
        if interval and (step % interval == 0 or box.a == self._outputs[-1]):
            with self.watch.writing():
                particles = self._leapfrog.particles
                if not write_frame(self._comm, self._parameters, particles, box, step):
                    self._frame_interval = 0

    def end_step(self, report: StepReport) -> tuple[Status, bool]:
        """Adds a row to steps.csv. Returns whether the job goes on, and whether to checkpoint.

        It takes one sum and one broadcast: rank 0 looks at the files, and its clock decides.
        """
        watch, settings = self.watch, self._parameters.checkpoint
        by_phase = {**report.seconds, "output": watch.take_writing_seconds()}
        mine = [by_phase[phase] for phase in _TIMED]
        *seconds, signalled = self._comm.sum(np.array([*mine, watch.signalled], float))

        def decide() -> tuple[Status, bool]:
            if self.next_output is None:
                status = Status.FINISHED
            elif take_stop_file(self.directory.path):
                status = Status.STOPPED
            elif signalled:
                status = Status.SIGNALLED
            else:
                status = Status.OUT_OF_TIME if watch.out_of_time(settings) else Status.RUNNING
            due = status is not Status.RUNNING or watch.checkpoint_due(settings)
            append_step(self.directory.steps_file, self._row(report, seconds), durable=due)
            return status, due

        return self._comm.on_root(decide)

    def _row(self, report: StepReport, seconds: list[float]) -> dict[str, object]:
        """The phases' `seconds` are sums over the ranks, and the row has their means."""
        row: dict[str, object] = {
            "step": report.step,
            "a": float(report.a),
            "wall_seconds": f"{self.wall_seconds:.3f}",
            "max_level": report.max_level,
            "cells": report.cells,
            "energy_error": f"{report.energy_error:.6e}",
            "imbalance": f"{report.imbalance:.4f}",
        }
        for phase, value in zip(_TIMED, seconds, strict=True):
            row[f"seconds_{phase}"] = f"{value / self._comm.size:.4f}"
        return row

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
                self._provenance,
            )
            path = write_checkpoint(self._comm, self.directory.checkpoints, checkpoint)
        log.info(f"wrote {path}")

    def write_summary(self) -> None:
        if self._parameters.output.summary:
            leapfrog = self._leapfrog
            write_summary(self._comm, self._parameters, leapfrog.particles, leapfrog.box)


def _delete_pieces(snapshot: Path) -> None:
    """Those that a killed job left without a piece 0. The next may cut the snapshot differently."""
    delete(existing_pieces(snapshot))
