"""Running the program, and functions of the tests, under a real `mpirun`."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
SHARED = TESTS.parents[1] / "shared"
TIMEOUT = 600  # seconds; only a hang comes near it

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference runs and sample files in ../shared are absent"
)
long = pytest.mark.skipif(
    not os.environ.get("NOVA_MPI_LONG_TESTS"), reason="takes minutes: set NOVA_MPI_LONG_TESTS=1"
)

ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)]),
    # Open MPI needs permission for what MPICH does unasked.
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def launcher(ranks):
    """The words that start a program on `ranks` ranks. None means without `mpirun`."""
    if ranks is None:
        return []
    beside_python = Path(sys.executable).with_name("mpirun")
    mpirun = beside_python if beside_python.exists() else shutil.which("mpirun")
    return [str(mpirun), "-n", str(ranks)]


def _launch(ranks, arguments, cwd=None, env=None):
    return subprocess.run(
        [*launcher(ranks), sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )


def nova(*arguments, ranks=None, cwd=None, env=None, check=True):
    """Runs `nova-mpi ARGUMENTS` and returns the finished process."""
    result = _launch(ranks, ["-m", "nova_mpi", *arguments], cwd, env)
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def on_ranks(ranks, function, *arguments):
    """Calls a module-level `function(comm, *arguments)` on each rank; lists the results."""
    with tempfile.TemporaryDirectory() as directory:
        job = Path(directory, "job")
        job.write_bytes(pickle.dumps((function, arguments)))
        folder = Path(sys.modules[function.__module__].__file__).parent
        path = os.pathsep.join([str(folder), ENVIRONMENT["PYTHONPATH"]])
        result = _launch(ranks, ["-m", "mpi4py", __file__, job], env={"PYTHONPATH": path})
        assert result.returncode == 0, result.stdout + result.stderr
        return [pickle.loads(job.with_suffix(f".{r}").read_bytes()) for r in range(ranks)]


if __name__ == "__main__":
    from nova_mpi.parallel.comm import world

    job = Path(sys.argv[1])
    function, arguments = pickle.loads(job.read_bytes())
    job.with_suffix(f".{world().rank}").write_bytes(pickle.dumps(function(world(), *arguments)))
