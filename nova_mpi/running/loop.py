"""Taking base steps until the run is over, or this job must stop."""

from pathlib import Path
from typing import NamedTuple

from nova_mpi.core.log import log
from nova_mpi.integrator.leapfrog import Leapfrog
from nova_mpi.parameters import Parameters
from nova_mpi.running.progress import clock_time, progress
from nova_mpi.running.recorder import Recorder
from nova_mpi.running.stopping import Status


class Result(NamedTuple):
    """Where a job ended. It is the same on all ranks."""

    directory: Path
    snapshots: list[Path]  # the first piece of each, earlier jobs' included
    a: float
    finished: bool  # if not, `resume` continues the run


def evolve(parameters: Parameters, leapfrog: Leapfrog, recorder: Recorder) -> Result:
    """Collective."""
    directory = recorder.directory
    a_end = parameters.output.scale_factors[-1]
    status = Status.RUNNING
    directory.set_status(status)
    recorder.write_due_outputs()

    with progress(directory.comm.is_root, leapfrog.box.a, a_end) as show:
        while status is Status.RUNNING and recorder.next_output is not None:
            with recorder.watch.stepping():
                report = leapfrog.advance(recorder.next_output)
            show(report)
            # Outputs come first: a checkpoint vouches for all that precede it.
            recorder.write_due_outputs()
            status, checkpoint_due = recorder.end_step(report)
            if checkpoint_due:
                recorder.write_checkpoint()

    finished = recorder.next_output is None
    where = f"at a = {leapfrog.box.a:g} after {clock_time(recorder.wall_seconds)}"
    if finished:
        recorder.write_summary()
        log.info(f"finished {where}")
    else:
        log.info(f"{status} {where}. Continue with `nova-mpi resume {directory.path}`")
    directory.set_status(Status.FINISHED if finished else status)
    return Result(directory.path, recorder.snapshots, leapfrog.box.a, finished)
