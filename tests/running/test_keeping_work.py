"""No input is overwritten, and no run is lost to a requeue, an analysis or a file system."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from small_run import assert_same_run, prepare, steps
from support import nova, on_ranks

import nova_mpi
from nova_mpi import InputError
from nova_mpi.io.steps_table import append_step, drop_steps_after

ONE_STEP = "checkpoint.wall_time_minutes=1e-9"
OVERWRITE = "output.overwrite=true"
SHORT = "output.scale_factors=[0.1, 0.12]"


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return prepare(tmp_path)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return nova_mpi.run(prepare(tmp_path_factory.mktemp("unbroken"))).directory


def _contents():
    files = (path for path in Path().rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def _assert_refused(file, *overrides):
    before = _contents()
    with pytest.raises(InputError, match=r"would delete .* is the input"):
        nova_mpi.run(file, [OVERWRITE, *overrides])
    assert _contents() == before


def test_initial_conditions_are_spared_under_any_spelling(file):
    nova_mpi.run(file, ["output.scale_factors=[0.1]", "output.particles_per_file=2000"])
    Path("linked").symlink_to("output")
    Path("pieces").mkdir()
    for i in range(3):
        Path(f"pieces/ics.{i}.hdf5").symlink_to(f"../output/snapshot_000.{i}.hdf5")
    Path("output/checkpoints/step_000001").mkdir(parents=True)
    shutil.copy("start.hdf5", "output/checkpoints/step_000001")
    for spelling in (
        *("output", "output/snapshot_000", "output/snapshot_000.hdf5", "linked/snapshot_000"),
        *("output/snapshot_000.2.hdf5", "pieces/../output/snapshot_000", "pieces", "pieces/ics"),
        "output/checkpoints/step_000001/start",
    ):
        _assert_refused(file, f"initial_conditions.path={spelling}")


def test_tables_and_the_parameter_file_are_inputs_too(file):
    Path("output").mkdir()
    np.savetxt("output/steps.csv", np.ones((9, 2)))
    Path("field.toml").write_text(
        '[initial_conditions]\nkind = "gaussian"\nparticles_per_side = 8\nbox_size = 9'
    )
    for key in ("power_spectrum", "transfer_function"):
        _assert_refused("field.toml", f"initial_conditions.{key}=output/steps.csv")
    _assert_refused(shutil.copy(file, "parameters.toml"), "output.directory=.")


def test_overwriting_takes_only_a_runs_own_files(file):
    Path("scratch").mkdir()
    Path("output").mkdir()
    Path("output/checkpoints").symlink_to("../scratch")
    mine = [Path("scratch/notes"), shutil.copy("start.hdf5", "output/snapshot_000_old.hdf5")]
    mine[0].touch()
    nova_mpi.run(file, [SHORT])
    nova_mpi.run("output/parameters.toml", [OVERWRITE, "output.scale_factors=[0.1]"])
    assert all(Path(path).exists() for path in mine)
    assert not list(Path("scratch").glob("step_*")) and not Path("output/steps.csv").exists()


def _as_job(monkeypatch, job, restarts):
    monkeypatch.setenv("SLURM_JOB_ID", str(job))
    monkeypatch.setenv("SLURM_RESTART_COUNT", str(restarts))


def test_a_requeued_job_continues_its_run(file, unbroken, monkeypatch):
    output = Path("output")
    for restarts in range(3):
        _as_job(monkeypatch, 7, restarts)
        nova_mpi.run(file, [OVERWRITE, ONE_STEP])
        assert len(steps(output)) == restarts + 1
    _as_job(monkeypatch, 7, 3)
    before = _contents()
    with pytest.raises(InputError, match=r"mesh\.max_level: .*cannot change its physics"):
        nova_mpi.run(file, [OVERWRITE, "mesh.max_level=6"])
    assert _contents() == before
    assert nova_mpi.run(file, [OVERWRITE]).finished
    _as_job(monkeypatch, 7, 4)
    assert nova_mpi.run(file, [OVERWRITE, ONE_STEP]).finished
    assert_same_run(output, unbroken)
    # Another job, requeued before it began, replaces a finished run. So may its next command.
    _as_job(monkeypatch, 8, 1)
    for _ in range(2):
        nova_mpi.run(file, [OVERWRITE, ONE_STEP])
        assert len(steps(output)) == 1


def test_a_table_from_an_earlier_release_gains_columns(tmp_path):
    table = tmp_path / "steps.csv"
    table.write_text("step,a,old\n1,0.1,5\n2,0.2,6\n3,0.3,7\n\0\0\0\n5,0.")
    drop_steps_after(table, 2)
    append_step(table, {"step": 3, "new": 8, "a": 0.3})
    assert table.read_text() == "step,a,old,new\n1,0.1,5,0\n2,0.2,6,0\n3,0.3,0,8\n"


def _run_with_failing_analysis(comm, file):
    import psutil

    from nova_mpi.core.log import log
    from nova_mpi.plots import summary
    from nova_mpi.statistics import products

    def greedy(run, path):
        if comm.rank == 1:
            # Never touched. Linux grants each piece, and kills a process that uses them all.
            hoard = [np.empty(psutil.virtual_memory().total // 4, np.uint8) for _ in range(5)]
            del hoard
        run.comm.barrier()

    products.save_halos = greedy
    summary.save_summary = lambda comm, *_: comm.on_root(lambda: 1 / 0)
    warnings = []
    log.warning = warnings.append
    assert nova_mpi.run(file, ["output.halos=true", "output.summary=true"]).finished
    return warnings


def test_a_run_outlives_its_failed_analysis(file, unbroken):
    *halos, summary = on_ranks(2, _run_with_failing_analysis, file)[0]
    assert_same_run(Path("output"), unbroken)
    assert len(halos) == 3 and "halos_002.hdf5 was not written: out of memory on rank 1" in halos[2]
    assert "ZeroDivisionError" in summary and "nova-mpi plot summary" in summary


def _count_collectives(comm, file):
    from nova_mpi.integrator.leapfrog import Leapfrog

    advance, counts = Leapfrog.advance, []

    def counted(*arguments):
        counts.append(comm.collectives)
        report = advance(*arguments)
        counts.append(comm.collectives)
        return report

    Leapfrog.advance = counted
    nova_mpi.run(file, ["output.scale_factors=[0.13]", "checkpoint.wall_time_minutes=99"])
    return set(np.diff(counts)[1::2])


def test_the_loop_adds_two_collectives_to_a_step(file):
    assert on_ranks(2, _count_collectives, file) == [{2}, {2}]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_file_system_without_locks(file):
    code = "#include <errno.h>\nint flock(int f, int how) { errno = ENOLCK; return -1; }"
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", "no_locks.so"]
    subprocess.run(command, input=code, text=True, check=True)
    env = {"LD_PRELOAD": str(Path("no_locks.so").resolve())}
    settings = (f"--set={setting}" for setting in (SHORT, ONE_STEP, "output.halos=true"))
    assert "no lock keeps a second job out" in nova("run", file, *settings, env=env).stdout
    nova("resume", "output", "--set=checkpoint.wall_time_minutes=99", env=env)
    nova("halos", "output/halos_001.hdf5", "-o", "again.hdf5", env=env)
    assert {"halos_000.hdf5", "halos_001.hdf5"} <= set(os.listdir("output"))  # noqa: PTH208


def test_an_ascii_locale(file):
    env = {"LC_ALL": "POSIX", "PYTHONUTF8": "0"}
    assert "Omegam = 1" in nova("check", file, env=env).stdout
    assert "[initial_conditions]" in nova("init", "wdm", env=env).stdout
    nova("run", file, f"--set={SHORT}", f"--set={ONE_STEP}", "--set=output.directory=é", env=env)
    settings = ("--set=output.summary=true", "--set=checkpoint.wall_time_minutes=99")
    assert "/é/summary.png" in nova("resume", "é", *settings, env=env).stdout
    assert Path("é/summary.png").exists()


def test_an_analysis_overwrites_none_of_its_inputs(file):
    from nova_mpi.cli.options import prepare_output
    from nova_mpi.statistics.runs import Run

    nova_mpi.run(file, [SHORT])
    Path("table.txt").write_text("1 2")
    Path("link.txt").symlink_to("table.txt")
    run = Run("output", linear_power=Path("link.txt"))
    for output in ("table.txt", "output/steps.csv", "output/../output/parameters.toml"):
        with pytest.raises(InputError, match="is an input"):
            prepare_output(run, Path(output))
    prepare_output(run, Path("run.log"))
