"""After `nova-mpi compile`, a job compiles nothing."""

from small_run import prepare
from support import long, nova


@long
def test_a_job_finds_all_its_kernels(tmp_path):
    file, cache = prepare(tmp_path), tmp_path / "cache"
    env = {"NOVA_MPI_CACHE": str(cache), "XDG_CACHE_HOME": str(cache)}
    nova("compile", file, ranks=2, env=env)
    compiled = set(cache.rglob("*"))
    nova("run", file, "--set=output.halos=true", "--set=output.summary=true", ranks=3, env=env)
    assert set(cache.rglob("*")) == compiled


def test_a_cache_that_cannot_be_written_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    env = dict.fromkeys(("NOVA_MPI_CACHE", "XDG_CACHE_HOME"), str(tmp_path / "file"))
    result = nova("compile", env=env, check=False)
    assert result.returncode == 1 and "cannot keep kernels here" in result.stderr
