"""Whole runs: their directory, their log, and each way in which they stop and resume."""

import os
import pty
import random
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from small_run import assert_same_run, in_background, prepare, snapshots, steps, wait_until
from support import ENVIRONMENT, TESTS, TIMEOUT, launcher, nova, on_ranks

import nova_mpi
from nova_mpi import InputError, NovaError
from nova_mpi.core.timing import PHASES

KILLS = 20
NO_TIME = "checkpoint.wall_time_minutes=1e-9"  # one step for each job
ALL_TIME = "checkpoint.wall_time_minutes=1e9"
ENDLESS = ("--set", "time.max_expansion=1e-6")


@pytest.fixture
def file(tmp_path):
    return prepare(tmp_path)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "output"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    result = nova_mpi.run(prepare(tmp_path_factory.mktemp("unbroken")))
    assert result.finished and result.a == 0.6
    assert result.snapshots == sorted(result.directory.glob("snapshot_*"))
    return result.directory


def _status(directory):
    return (directory / "status").read_text().strip()


def test_a_run_fills_its_directory(unbroken):
    written = list(snapshots(unbroken).values())
    assert [snapshot["a"] for snapshot in written] == [0.1, 0.3, 0.6]
    rows = steps(unbroken)
    assert list(rows[0]) == [
        *("step", "a", "wall_seconds", "max_level", "cells", "energy_error", "imbalance"),
        *(f"seconds_{phase}" for phase in (*PHASES[:-1], "output", "waiting")),
    ]
    assert [int(row["step"]) for row in rows] == list(range(1, len(rows) + 1))
    assert float(rows[-1]["a"]) == 0.6 and int(rows[-1]["max_level"]) == 7
    assert _status(unbroken) == "finished"
    used = nova_mpi.load_parameters(unbroken / "parameters.toml")
    assert (used.mesh.fft, used.output.directory) == ("builtin", unbroken)


def test_an_earlier_run_is_replaced_only_on_request(file, output, unbroken):
    shutil.copytree(unbroken, output)
    (output / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"run.toml: output.directory: .* holds an earlier run"):
        nova_mpi.run(file)
    for override, cause in (
        ("initial_conditions.path=output/snapshot_000.hdf5", "would delete the initial conditions"),
        ("initial_conditions.path=missing.hdf5", "missing.hdf5"),
        ("output.scale_factors=[0.05]", "0.05 is before the "),
    ):
        with pytest.raises(InputError, match=cause):
            nova_mpi.run(file, ["output.overwrite=true", override])
    assert_same_run(output, unbroken)

    nova_mpi.run(file, ["output.overwrite=true", "output.scale_factors=[0.10000001]"])
    assert [snapshot["a"] for snapshot in snapshots(output).values()] == [0.1]
    assert (output / "notes.txt").exists() and not list(output.glob("checkpoints/*"))


def _run_failing_on_one_rank(comm, file, as_command):
    from nova_mpi.cli.app import main
    from nova_mpi.integrator.leapfrog import Leapfrog

    if comm.rank == 1:
        Leapfrog.advance = lambda *_: 1 / 0
    sys.argv[1:] = ["run", str(file)]
    with suppress(Exception):  # a script that handles errors must not leave the others waiting
        main() if as_command else nova_mpi.run(file)


@pytest.mark.parametrize("as_command", [False, True])
def test_an_exception_on_one_rank_aborts_the_job(file, as_command):
    with pytest.raises(AssertionError, match=r"(?s)error on rank 1.*ZeroDivisionError"):
        on_ranks(2, _run_failing_on_one_rank, file, as_command)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("--set=mesh.max_levle=9", "max_level"),
        ("--set=initial_conditions.path=missing.hdf5", "missing.hdf5"),
        ("--sett", "No such option"),
    ],
)
def test_a_mistake_stops_all_ranks_with_one_message(file, mistake, message):
    result = nova("run", file, mistake, ranks=2, check=False)
    assert result.returncode != 0 and "Traceback" not in result.stderr
    assert (result.stdout + result.stderr).count(message) == 1


def _run_with_a_nan_on_one_rank(comm, file):
    from nova_mpi.integrator.leapfrog import Leapfrog

    advance = Leapfrog.advance

    def poisoned(self, a_limit):
        if comm.rank == 1 and self.steps == 8:
            self.particles.momentum[-1, 0] = float("nan")
        return advance(self, a_limit)

    Leapfrog.advance = poisoned
    with pytest.raises(NovaError, match="NaN"):
        nova_mpi.run(file)


def test_a_nan_on_one_rank_stops_all_in_that_step(file, output):
    on_ranks(2, _run_with_a_nan_on_one_rank, file)
    assert len(steps(output)) == 8 and list(snapshots(output)) == ["snapshot_000.hdf5"]


def test_no_room_for_a_snapshot_loses_nothing(file, output, unbroken):
    nova_mpi.run(file, [NO_TIME])
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(NovaError, match=r"snapshot_001\.hdf5: cannot write: File too large"):
            nova_mpi.resume(output, [ALL_TIME])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(output.glob("*snapshot_001*"))
    assert nova_mpi.resume(output).finished
    assert_same_run(output, unbroken)


def test_a_bar_on_a_terminal_and_plain_lines_in_a_log(file):
    arguments = ("run", file, "--set=output.scale_factors=[0.12]", "--set=output.overwrite=true")
    log = nova(*arguments, ranks=1).stdout
    assert "\x1b" not in log and "step    2  a = 0.1" in log and "0:00:00 left" in log

    ours, theirs = pty.openpty()
    shown = b""
    with in_background(*arguments, ranks=1, stdout=theirs, env={"TERM": "xterm"}) as job:
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end has closed
            while data := os.read(ours, 4096):
                shown += data
        assert job.wait(TIMEOUT) == 0
    os.close(ours)
    assert "━━━" in shown.decode() and b" left" in shown and b"energy error" not in shown


@pytest.mark.parametrize(("request_", "ranks"), [("SIGUSR1", 2), ("SIGTERM", None), ("STOP", 1)])
def test_a_job_stops_at_a_checkpoint_on_request_and_keeps_others_out(file, output, request_, ranks):
    with in_background("run", file, *ENDLESS, ranks=ranks) as job:
        wait_until(lambda: (output / "steps.csv").exists() or job.poll() is not None)
        with pytest.raises(NovaError, match="another job is writing here"):
            nova_mpi.resume(output)
        with pytest.raises(NovaError, match="another job is writing here"):
            nova_mpi.run(file, ["output.overwrite=true"])
        if request_ == "STOP":
            (output / "STOP").touch()
        else:
            job.send_signal(signal.Signals[request_])
        assert job.wait(TIMEOUT) == 0
    assert _status(output) == ("stopped" if request_ == "STOP" else "signalled")
    done = len(steps(output))
    assert [path.name for path in output.glob("checkpoints/*")] == [f"step_{done:06d}"]
    assert not nova_mpi.resume(output, [NO_TIME]).finished
    assert (_status(output), len(steps(output))) == ("out-of-time", done + 1)


def test_a_moved_run_with_a_damaged_checkpoint_resumes(file, output, unbroken, capsys):
    nova_mpi.run(file, ["output.scale_factors=[0.1, 0.3]", "checkpoint.interval_minutes=0"])
    moved = output.rename(output.with_name("moved"))
    file.with_name("start.hdf5").unlink()
    written = (moved / "snapshot_001.hdf5").stat().st_mtime_ns
    (max(moved.glob("checkpoints/*")) / "part_00000.bin").write_bytes(b"")
    # This also extends the run. Earlier outputs keep their numbers though they are not repeated.
    assert nova_mpi.resume(moved, ["output.scale_factors=[0.6]"]).finished
    assert "warning: skipping a damaged checkpoint" in capsys.readouterr().out
    assert_same_run(moved, unbroken)
    assert (moved / "snapshot_001.hdf5").stat().st_mtime_ns == written
    assert not output.exists()


def test_a_finished_run_can_be_extended(file, output, unbroken):
    nova_mpi.run(file, ["output.scale_factors=[0.1, 0.3]"])
    assert nova_mpi.resume(output).a == 0.3
    assert not nova_mpi.resume(output, ["output.scale_factors=[0.1, 0.3, 0.6]", NO_TIME]).finished
    assert nova_mpi.resume(output, [ALL_TIME]).finished
    assert_same_run(output, unbroken)


def test_resume_refuses_what_would_change_the_run(output, unbroken):
    with pytest.raises(InputError, match="no run to resume"):
        nova_mpi.resume(output)
    shutil.copytree(unbroken, output)
    for override, message in (
        ("refinement.min_particles=7", r"refinement.min_particles: .*physics \(6.0 to 7.0\)"),
        ("time.subcycle=false", "time.subcycle: .*physics"),
        ("output.scale_factors=[0.5, 0.7]", "cannot add 0.5: .* already reached a = 0.6"),
        ("output.directory=elsewhere", "output.directory: move or copy"),
    ):
        with pytest.raises(InputError, match=message):
            nova_mpi.resume(output, [override])
    with pytest.raises(InputError, match=r"refinement\.rule: the run began with a built-in rule"):
        nova_mpi.resume(output, rule=object())
    saved = output / "parameters.toml"
    saved.write_text(saved.read_text().replace("max_level = 7", "max_level = 8"))
    with pytest.raises(InputError, match=r"mesh\.max_level: .*physics"):
        nova_mpi.resume(output)
    assert_same_run(output, unbroken)


def test_a_run_that_is_killed_again_and_again_ends_with_the_same_bits(file, output):
    settings = [
        f"output.scale_factors={[round(0.3 + 0.02 * i, 2) for i in range(2 * KILLS)]}",
        "output.particles_per_file=3000",
        "refinement.rule=nova",
        "refinement.eta=2.0",
    ]
    reference = nova_mpi.run(file, [*settings, "output.directory=reference"]).directory
    arguments = ["run", file, *(f"--set={setting}" for setting in settings)]
    dice, ranks, first_written = random.Random(0), 1, {}
    for kill in range(KILLS):
        # The first job dies with a snapshot to its name, but no checkpoint.
        moment = ("snapshot", "checkpoint", "step")[kill % 3]
        ranks = dice.choice([n for n in (1, 2, 3) if n != ranks])
        command = [sys.executable, TESTS / "doomed_job.py", moment, str(kill), *arguments]
        job = subprocess.run(
            [*launcher(ranks), *command], env=ENVIRONMENT, capture_output=True, timeout=TIMEOUT
        )
        assert job.returncode != 0 and b"error" not in job.stderr.lower(), job.stderr
        assert _status(output) == "running"
        left = {"snapshot": ".snapshot*.partial", "checkpoint": "checkpoints/.*.partial"}
        assert list(output.glob(left.get(moment, "steps.csv")))
        for path in output.glob("snapshot_*.0.hdf5"):
            assert first_written.setdefault(path, path.stat().st_ino) == path.stat().st_ino
        arguments = ["resume", output, "--set=checkpoint.interval_minutes=0"]
    nova(*arguments, ranks=4)
    assert_same_run(output, reference)
    assert max(int(row["max_level"]) for row in steps(output)) > 5
    assert not list(output.rglob("*.partial"))
