"""The templates in jobs/, under a real SLURM. `make test-slurm` starts one and runs these."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from small_run import assert_same_run, prepare, snapshots, steps, wait_until
from support import ENVIRONMENT, TESTS, nova

pytestmark = pytest.mark.skipif(
    "NOVA_TEST_CLUSTER" not in os.environ, reason="needs the SLURM that `make test-slurm` starts"
)

# SLURM's shortest time limit is a minute. This makes a run outlast it on a machine of any speed.
SLOW_NOVA = """#!{python}
import time
from nova_mpi.cli.app import main
from nova_mpi.parallel.launch import join_job

join_job()
from nova_mpi.integrator.leapfrog import Leapfrog

advance = Leapfrog.advance
Leapfrog.advance = lambda *arguments: time.sleep({pause}) or advance(*arguments)
main()
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    file = prepare(tmp_path_factory.mktemp("unbroken"))
    nova("run", file)
    return file.with_name("output")


@pytest.fixture(autouse=True)
def _submit_from(tmp_path, monkeypatch):
    prepare(tmp_path)
    monkeypatch.chdir(tmp_path)


def _slurm(*command):
    from mpi4py import MPI

    places = [Path.cwd(), Path(sys.executable).parent, ENVIRONMENT["PATH"]]
    env = ENVIRONMENT | {
        "PATH": os.pathsep.join(map(str, places)),
        "SLURM_MPI_TYPE": "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2",
    }
    return subprocess.check_output(command, env=env, text=True).strip()


def _submit(template, *arguments, options=()):
    path = TESTS.parent / "jobs" / f"{template}.sbatch"
    size = ["--nodes=1", "--ntasks=2"]
    if "--ntasks-per-node" in path.read_text():
        size.append("--ntasks-per-node=2")
    return _slurm("sbatch", "--parsable", *size, *options, path, *arguments)


def _finish(job):
    """Waits for a job to succeed, and returns its log."""
    wait_until(lambda: not _slurm("squeue", "--noheader", "--jobs", job))
    log = "".join(path.read_text() for path in sorted(Path.cwd().glob(f"nova-{job}*.log")))
    states = _slurm("squeue", "--noheader", "--jobs", job, "--states=all", "--format=%T")
    assert set(states.split()) == {"COMPLETED"}, log
    return log


def _slow_down(unbroken, seconds):
    pause = seconds / len(steps(unbroken))
    Path("nova-mpi").write_text(SLOW_NOVA.format(python=sys.executable, pause=pause))
    Path("nova-mpi").chmod(0o755)


def test_one_node(unbroken):
    assert "on 2 ranks" in _finish(_submit("one-node", "run.toml"))
    assert_same_run(Path("output"), unbroken)


def test_many_nodes_stops_on_a_signal_and_resumes(unbroken):
    _slow_down(unbroken, 300)
    job = _submit("many-nodes", "run", "run.toml")
    wait_until(Path("output/steps.csv").exists)
    _slurm("scancel", "--signal=USR1", job)
    assert "signalled at a = " in _finish(job)
    Path("nova-mpi").unlink()
    assert "resuming after step" in _finish(_submit("many-nodes", "resume", "output"))
    assert_same_run(Path("output"), unbroken)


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


def test_scaling_study(unbroken):
    Path("benchmarks").symlink_to(TESTS.parent / "benchmarks")
    job = _submit("scaling", unbroken / "snapshot_001.hdf5", "1")
    _finish(job)
    names = {path.name for path in Path(f"scaling-{job}").iterdir()}
    assert {"strong.md", "strong.png", "weak.md", "weak.png"} <= names
