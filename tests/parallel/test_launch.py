"""The job around the ranks: failures, launchers and threads."""

import os
import subprocess
import sys

import pytest
from scripts import python
from support import ENVIRONMENT, launcher, nova


@pytest.mark.parametrize("error", ["ZeroDivisionError", "launch.NovaError", "SystemExit"])
def test_a_failure_on_one_rank_ends_the_job(error):
    script = f"""
from nova_mpi.parallel import failure, launch
failure.PATIENCE_SECONDS = 0.2
comm = launch.join_job()
with failure.failing_together(comm):
    if comm.rank == 1:
        raise {error}("only here")
    comm.barrier()
"""
    result = python(script, ranks=2)
    assert result.returncode != 0
    assert "error on rank 1" in result.stderr and "only here" in result.stderr


def test_a_launcher_that_mpi_does_not_know_is_refused():
    result = nova("--version", env={"SLURM_STEP_NUM_TASKS": "4"}, check=False)
    assert result.returncode == 1
    assert "srun started 4 processes that cannot see each other" in result.stderr
    nova("--version", env={"SLURM_STEP_NUM_TASKS": "1"})


def test_the_mpirun_of_another_mpi_is_refused():
    def vendor(mpirun):
        return subprocess.run([mpirun, "--version"], capture_output=True).stdout[:5]

    own = vendor(launcher(2)[0])
    found = (os.path.join(place, "mpirun") for place in os.get_exec_path())  # noqa: PTH118
    other = next((m for m in found if os.access(m, os.X_OK) and vendor(m) != own), None)
    if other is None:
        pytest.skip("no second MPI is on the PATH")
    command = [other, "-n", "2", sys.executable, "-m", "nova_mpi", "--version"]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=60)
    assert result.returncode != 0 and "nova-mpi 0" not in result.stdout
    assert "started 2 processes that cannot see each other" in result.stderr


def test_the_command_starts_no_library_threads():
    script = """
import atexit, sys
from nova_mpi.cli.app import main

@atexit.register
def count():
    import scipy.linalg, threadpoolctl
    print(*(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))

sys.argv[1:] = ["--version"]
main()
"""
    env = {name: value for name, value in ENVIRONMENT.items() if "THREADS" not in name}
    assert set(python(script, env=env).stdout.splitlines()[-1].split()) == {"1"}


JOIN = """
from nova_mpi.parallel.launch import join_job
comm = join_job()
from mpi4py import MPI
if comm.is_root:
    print(comm.size, MPI.Query_thread() == MPI.THREAD_FUNNELED)
"""
SLURM_SHELL = {"SLURM_STEP_NUM_TASKS": "16", "SLURM_PTY_PORT": "1"}


def test_an_interactive_slurm_shell_runs_serial_commands_and_mpirun():
    assert python(JOIN, env=ENVIRONMENT | SLURM_SHELL | {"PMI_SIZE": "16"}).stdout == "1 True\n"
    assert python(JOIN, 2, ENVIRONMENT | SLURM_SHELL).stdout == "2 True\n"


@pytest.mark.parametrize("on_a_cray", [False, True])
def test_the_advice_for_a_missing_library_suits_the_machine(on_a_cray):
    env = {"MPI4PY_LIBMPI": "missing.so"} | ({"CRAYPE_VERSION": "2.7"} if on_a_cray else {})
    said = nova("--version", env=env, check=False).stderr
    if not said:
        pytest.skip("this mpi4py was built against one library")
    assert ("cray-mpich-abi" in said, "pip install mpich" in said) == (on_a_cray, not on_a_cray)
