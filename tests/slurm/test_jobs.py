"""The templates in jobs/, under a real SLURM. `make test-slurm` starts one and runs these."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_run import assert_same_run, prepare, snapshots, steps, wait_until
from support import ENVIRONMENT, TESTS, TIMEOUT, nova

pytestmark = pytest.mark.skipif(
    "NOVA_TEST_CLUSTER" not in os.environ, reason="needs the SLURM that `make test-slurm` starts"
)

# SLURM's shortest time limit is a minute. This makes a run outlast it on a machine of any speed.
SLOW_NOVA = """#!{python}
import os, time
from nova_mpi.cli.app import main
from nova_mpi.parallel.launch import join_job

join_job()
from nova_mpi.integrator.leapfrog import Leapfrog

advance = Leapfrog.advance

def slowly(*arguments):
    time.sleep(0 if os.path.exists("hurry") else {pause})
    return advance(*arguments)

Leapfrog.advance = slowly
main()
"""


def _prepare(directory):
    """A short run, since ranks that share cores and talk over TCP are slow."""
    file = prepare(directory)
    file.write_text(file.read_text().replace("0.3, 0.6]", "0.17, 0.22]"))
    return file


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    file = _prepare(tmp_path_factory.mktemp("unbroken"))
    nova("run", file)
    # On two ranks as well, or the first job would spend its time limit on compiling.
    nova("run", file, "--set=output.directory=two", ranks=2)
    return file.with_name("output")


@pytest.fixture(autouse=True)
def _submit_from(tmp_path, monkeypatch):
    _prepare(tmp_path)
    monkeypatch.chdir(tmp_path)


def _slurm(*command, terminal=None):
    from mpi4py import MPI

    places = [Path.cwd(), Path(sys.executable).parent, ENVIRONMENT["PATH"]]
    env = ENVIRONMENT | {
        "PATH": os.pathsep.join(map(str, places)),
        "SLURM_MPI_TYPE": "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2",
    }
    streams = {"stdin": terminal or subprocess.DEVNULL, "stdout": terminal or subprocess.PIPE}
    done = subprocess.run(command, env=env, text=True, timeout=TIMEOUT, check=True, **streams)
    return (done.stdout or "").strip()


def _submit(template, *arguments, options=()):
    """On two ranks, which are on different nodes if the template is for several."""
    path = TESTS.parent / "jobs" / f"{template}.sbatch"
    size = ["--nodes=1", "--ntasks=2"]
    if "--ntasks-per-node" in path.read_text():
        size = ["--nodes=2", "--ntasks=2", "--ntasks-per-node=1"]
    return _slurm("sbatch", "--parsable", *size, *options, path, *arguments)


def _finish(job):
    """Waits for a job to succeed, and returns its log."""
    wait_until(lambda: not _slurm("squeue", "--noheader", "--jobs", job))
    log = "".join(path.read_text() for path in sorted(Path.cwd().glob(f"nova-{job}*.log")))
    states = _slurm("squeue", "--noheader", "--jobs", job, "--states=all", "--format=%T")
    assert set(states.split()) == {"COMPLETED"}, log
    return log


def _slow_down(unbroken, seconds):
    """Until the file `hurry` appears."""
    pause = seconds / len(steps(unbroken))
    Path("nova-mpi").write_text(SLOW_NOVA.format(python=sys.executable, pause=pause))
    Path("nova-mpi").chmod(0o755)


def _wait_for_steps(output, count):
    wait_until(lambda: (output / "steps.csv").exists() and len(steps(output)) >= count)


# The arguments of each template that runs a simulation, sbatch's options, and the run's directory.
RUNS = {
    "one-node": (["run.toml"], [], "output"),
    "many-nodes": (["run", "run.toml"], [], "output"),
    "requeue": (["run.toml", "output"], [], "output"),
    "array": (["run.toml", "refinement.rule", "standard"], ["--array=0"], "runs/rule-standard"),
}


@pytest.mark.parametrize("template", RUNS)
def test_a_forced_requeue_loses_nothing(template, unbroken):
    arguments, options, directory = RUNS[template]
    output, file = Path(directory), Path("run.toml")
    file.write_text(f"{file.read_text()}overwrite = true\n[checkpoint]\ninterval_minutes = 0\n")
    _slow_down(unbroken, 40)
    job = _submit(template, *arguments, options=options)
    _wait_for_steps(output, 3)
    _slurm("scontrol", "requeue", job)
    Path("hurry").touch()
    log = _finish(job)
    assert log.count("on 2 ranks") == 2 and "resuming after step" in log
    assert [log.count(name) for name in snapshots(unbroken)] == [1, 1, 1]
    assert_same_run(output, unbroken)


@pytest.mark.parametrize("reach", [[], ["--full"]], ids=["steps", "full"])
@pytest.mark.parametrize("template", RUNS)
def test_a_signal_stops_the_job_at_a_checkpoint(template, reach, unbroken):
    arguments, options, directory = RUNS[template]
    output = Path(directory)
    _slow_down(unbroken, 40)
    job = _submit(template, *arguments, options=options)
    _wait_for_steps(output, 1)
    _slurm("scancel", *reach, "--signal=USR1", job)
    log = _finish(job)
    assert "signalled at a = " in log and "error:" not in log
    assert [path.name for path in output.glob("checkpoints/*")] == [
        f"step_{len(steps(output)):06d}"
    ]


def _bytes_sent():
    """By each node, to the switch."""
    links = json.loads(_slurm("ip", "-json", "-stats", "link", "show", "master", "switch"))
    return np.array([link["stats64"]["rx"]["bytes"] for link in links])


def test_two_nodes_stop_and_resume_with_the_bits_of_one_rank(unbroken):
    assert _slurm("srun", "--mpi=none", "--nodes=2", "hostname").count("node") == 2
    before, four_ranks = _bytes_sent(), ["--ntasks=4", "--ntasks-per-node=2"]
    _slow_down(unbroken, 40)
    job = _submit("many-nodes", "run", "run.toml")
    _wait_for_steps(Path("output"), 3)
    _slurm("scancel", "--signal=USR1", job)
    assert "signalled at a = " in _finish(job)
    Path("hurry").touch()
    log = _finish(_submit("many-nodes", "resume", "output", options=four_ranks))
    assert "on 4 ranks" in log and "resuming after step" in log
    assert_same_run(Path("output"), unbroken)
    assert len(before) == 2 and min(_bytes_sent() - before) > 1e6  # SLURM's own are far fewer


def test_an_interactive_shell_runs_serial_commands_and_parallel_ones():
    Path("ranks.py").write_text(
        "from nova_mpi.parallel.launch import join_job\n"
        "if (comm := join_job()).is_root: print(comm.size, file=open('sizes', 'a'))"
    )
    # The step's second task has no terminal, and ends at once, as its shell would.
    commands = (f"{launcher} python ranks.py" for launcher in ("", "mpirun -n 3", "srun"))
    typed = "; ".join(["[ -t 0 ] || exit 0", "export SLURM_OVERLAP=1", *commands, "true"])
    ours, theirs = pty.openpty()
    try:
        _slurm("srun", "--nodes=1", "--ntasks=2", "--pty", "bash", "-c", typed, terminal=theirs)
    finally:
        os.close(ours)
        os.close(theirs)
    assert Path("sizes").read_text().split() == ["1", "3", "2"]


def test_a_run_longer_than_its_time_limit_requeues_until_done(unbroken):
    _slow_down(unbroken, 65)
    arguments = ("run.toml", "long run", "--set", "initial_conditions.path=start.hdf5")
    log = _finish(_submit("requeue", *arguments, options=["--time=1"]))
    assert "out-of-time at a = " in log and "resuming after step" in log
    assert [log.count(name) for name in snapshots(unbroken)] == [1, 1, 1]
    assert_same_run(Path("long run"), unbroken)


def test_array_over_rules(unbroken):
    values = ("refinement.rule", "none", "standard")
    _finish(_submit("array", "run.toml", *values, options=["--array=0-1"]))
    assert_same_run(Path("runs/rule-standard"), unbroken)
    assert {row["max_level"] for row in steps(Path("runs/rule-none"))} == {"4"}


def test_the_scaling_study_declines_a_requeue(unbroken):
    Path("benchmarks").symlink_to(TESTS.parent / "benchmarks")
    job = _submit("scaling", unbroken / "snapshot_001.hdf5", "1")
    wait_until(lambda: _slurm("squeue", "--noheader", "--jobs", job, "--format=%T") == "RUNNING")
    with pytest.raises(subprocess.CalledProcessError):
        _slurm("scontrol", "requeue", job)
    _finish(job)
    names = {path.name for path in Path(f"scaling-{job}").iterdir()}
    assert {"strong.md", "strong.png", "weak.md", "weak.png"} <= names
