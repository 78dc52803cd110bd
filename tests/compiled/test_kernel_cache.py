"""The kernel cache, as a job on a shared file system meets it."""

import os
import time

import numba
import pytest
from scripts import python
from support import ENVIRONMENT

from nova_mpi.compiled import cache, cache_directory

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
    env["XDG_CACHE_HOME"] = nowhere = str(source / "squares.py" / "cache")

    def compilations(ranks=None, **variables):
        result = python(CALL, ranks, env | variables, cwd=source)
        assert result.returncode == 0, result.stderr
        return int(result.stdout)

    assert compilations(ranks=3) == 1
    # Code for one type of CPU is neither run on another nor displaced by it.
    assert compilations(NUMBA_CPU_NAME="generic") == 1
    assert compilations() == 0
    # With nowhere to write, a run still works. It never writes beside the installed source.
    assert compilations(NOVA_MPI_CACHE=nowhere) == 1
    assert [path.name for path in source.iterdir()] == ["squares.py"]


def _double(x):
    return 2 * x


def _compilations(*directories):
    """Those of a new dispatcher, which knows no more than a new process would."""
    dispatcher = numba.njit(_double)
    cache.KernelCache(_double, list(directories)).attach(dispatcher)
    assert dispatcher(4) == 8
    return sum(dispatcher.stats.cache_misses.values())


@pytest.fixture(autouse=True)
def _warn_again():
    cache._warn_once.cache_clear()


def test_a_job_that_finds_its_kernels_writes_nothing(tmp_path):
    assert _compilations(tmp_path / "filled") == 1
    for lock in tmp_path.glob("*/*.lock"):
        lock.unlink()
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert _compilations(tmp_path / "preferred", tmp_path / "filled") == 0
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_a_damaged_entry_is_replaced(tmp_path):
    _compilations(tmp_path)
    entry = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    whole = entry.read_bytes()
    for damaged in (b"", whole[:500] + bytes(500) + whole[1000:]):
        entry.write_bytes(damaged)
        assert [_compilations(tmp_path), _compilations(tmp_path)] == [1, 0]


def test_a_full_quota_costs_only_the_cache(tmp_path, monkeypatch, warnings_logged):
    def refuse(path, content):
        path.touch()
        raise OSError(122, "Disk quota exceeded")

    monkeypatch.setattr(type(tmp_path), "write_bytes", refuse)
    assert [_compilations(tmp_path), _compilations(tmp_path)] == [1, 1]
    assert len(warnings_logged) == 1 and "Disk quota exceeded" in warnings_logged[0]
    assert [path.suffix for path in tmp_path.iterdir()] == [".lock"]


def test_a_numba_with_other_insides_still_runs(tmp_path, monkeypatch, warnings_logged):
    _compilations(tmp_path)
    monkeypatch.delattr("numba.core.compiler.CompileResult._rebuild")
    assert _compilations(tmp_path) == 1
    assert "the kernel cache does not work with numba" in warnings_logged[0]


def test_only_our_own_stale_directories_are_removed(tmp_path):
    def age(directory, days):
        os.utime(directory, (0, time.time() - days * 86400))

    ours = [tmp_path / f"cpu-{i:016x}" for i in range(cache_directory.KEPT + 4)]
    foreign = tmp_path / f"notes-{0:016x}"
    foreign.mkdir()
    age(foreign, 999)
    for directory in ours[:-1]:
        cache_directory.create(directory)
    assert all(directory.exists() for directory in ours[:-1])  # too many, but all in use
    for i, directory in enumerate(ours[:-1]):
        age(directory, 100 - i)
    cache_directory.note_use(ours[0])
    cache_directory.create(ours[-1])
    assert set(tmp_path.iterdir()) == {foreign, ours[0], *ours[5:]}
