"""The job around the ranks: failures, launchers, threads and the kernel cache."""

import os
import subprocess
import sys

import pytest
from support import ENVIRONMENT, TIMEOUT, launcher, nova


def _python(script, ranks=None, env=ENVIRONMENT, cwd=None):
    return subprocess.run(
        [*launcher(ranks), sys.executable, "-c", script],
        cwd=cwd,
        env=env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )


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
    result = _python(script, ranks=2)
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
    assert set(_python(script, env=env).stdout.splitlines()[-1].split()) == {"1"}


KERNEL = """
from nova_mpi.compiled.jit import kernel

@kernel
def square(x):
    return x * x
"""
CALL = """
from nova_mpi.parallel.comm import world
from squares import square
world().barrier()
assert square(3.0) == 9.0
compiled = world().sum(sum(square.stats.cache_misses.values()))
if world().is_root:
    print(compiled)
"""


def test_one_rank_compiles_and_the_others_load_its_work(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    (source / "squares.py").write_text(KERNEL)
    env = ENVIRONMENT | {"NOVA_MPI_CACHE": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def compilations(ranks=None, **variables):
        result = _python(CALL, ranks, env | variables, cwd=source)
        assert result.returncode == 0, result.stderr
        return int(result.stdout)

    assert compilations(ranks=3) == 1
    assert compilations() == 0
    # Code for one type of CPU is neither run on another nor displaced by it.
    assert compilations(NUMBA_CPU_NAME="generic") == 1
    assert compilations() == 0
    # With nowhere to write, a run still works. It never writes beside the installed source.
    nowhere = str(source / "squares.py" / "cache")
    assert compilations(NOVA_MPI_CACHE=nowhere, XDG_CACHE_HOME=nowhere, TMPDIR=str(tmp_path)) == 1
    assert [path.name for path in source.iterdir()] == ["squares.py"]
