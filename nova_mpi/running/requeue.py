"""Telling a new run from one that SLURM has started again.

After a node failure or a preemption, SLURM runs the same script with the same arguments. Its
`nova-mpi run` must then go on with the run, and not refuse or overwrite it.
"""

import os
from pathlib import Path

from nova_mpi.io import names
from nova_mpi.io.run_directory import RunDirectory
from nova_mpi.running.stopping import Status


def note_job(directory: RunDirectory) -> None:
    """Records the job to which this run belongs, and how often it has been requeued. Collective."""
    job, restarts = directory.comm.on_root(_this_attempt)
    if job:
        directory.write(names.JOB, f"{job} {restarts}\n")


def was_interrupted(directory: Path) -> bool:
    """Whether this job has been requeued, and `directory` holds a run that it should continue."""
    job, restarts = _this_attempt()
    if restarts == "0" or not (directory / names.PARAMETERS).exists():
        return False
    owner, _, its_restarts = _read(directory / names.JOB).partition(" ")
    if owner == job and its_restarts:
        return its_restarts != restarts  # if not, the script comes here twice, on purpose
    # This job may have been requeued before it began. It still deletes no work in progress.
    return _read(directory / names.STATUS) != Status.FINISHED


def _this_attempt() -> tuple[str, str]:
    return os.environ.get("SLURM_JOB_ID", ""), os.environ.get("SLURM_RESTART_COUNT") or "0"


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace").strip() if path.exists() else ""
