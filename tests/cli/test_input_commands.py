"""`nova-mpi init`, `check` and `ics`, as a user runs them."""

import re

import numpy as np
import pytest
from particle_files import Load, write_binary
from support import nova

import nova_mpi
from nova_mpi import load_parameters, load_snapshot
from nova_mpi.core.errors import InputError
from nova_mpi.io.reading import read_particles
from nova_mpi.parallel.comm import serial
from nova_mpi.running.export import write_initial_conditions

SMALL = ("--set", "initial_conditions.particles_per_side=12")


@pytest.mark.parametrize("name", ["wdm", "cdm", "valinia", "pancake"])
def test_each_example_passes_the_check(tmp_path, name):
    (tmp_path / "run.toml").write_text(nova("init", name).stdout)
    report = nova("check", tmp_path / "run.toml").stdout
    topics = ["particle mass", "resolution:", "memory:", "ranks: up to", "disk:", "are valid"]
    warm = ["λ_fs", "M_fs", "λ_hm", "M_hm", "mean matter density", "Wang & White"]
    assert all(topic in report for topic in topics)
    assert [topic in report for topic in warm] == [name == "wdm"] * len(warm)
    assert "warning" not in report
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]


@pytest.mark.parametrize("name", ["wdm", "cdm", "valinia", "pancake"])
def test_each_example_has_the_same_start_and_outputs_with_the_tree(tmp_path, name):
    for solver in ("mesh", "tree"):
        (tmp_path / solver).write_text(nova("init", name, "--solver", solver).stdout)
    mesh, tree = (load_parameters(tmp_path / solver) for solver in ("mesh", "tree"))
    assert (mesh.gravity.solver, tree.gravity.solver) == ("mesh", "tree")
    for section in ("cosmology", "initial_conditions", "output"):
        assert getattr(tree, section) == getattr(mesh, section)


def test_the_saved_spectrum_gives_the_particles_that_camb_gave(tmp_path):
    path = tmp_path / "run.toml"
    path.write_text(nova("init", "wdm").stdout)
    nova("ics", path, *SMALL, ranks=3)
    table = "initial_conditions.power_spectrum=output/linear_power_z0.txt"
    nova("ics", path, *SMALL, "--set", table, "--set", "output.directory=again")
    one, other = (load_snapshot(tmp_path / d / "initial_conditions") for d in ("output", "again"))
    assert (one.box.a, one.box.particle_count) == (0.02, 12**3)
    np.testing.assert_allclose(one.velocity, other.velocity, atol=1e-5 * one.velocity.std())


@pytest.fixture
def file_run(tmp_path):
    (tmp_path / "run.toml").write_text('[initial_conditions]\npath = "ics"\n')
    return tmp_path / "run.toml"


def test_ics_converts_a_zoom_and_overwrites_only_when_told(tmp_path, file_run):
    def convert(*overrides):
        return write_initial_conditions(serial(), load_parameters(file_run, overrides))

    write_binary(tmp_path / "ics", load := Load((0, 30, 9, 0, 0, 0), {2: 8}))
    load.assert_equals(*read_particles(None, convert("output.particles_per_file=20")))
    with pytest.raises(InputError, match=r"exists.*output\.overwrite"):
        convert()
    path = convert("output.overwrite=true")
    assert list(path.parent.glob("*.hdf5")) == [path]
    for name in (path, path.with_suffix("")):
        with pytest.raises(InputError, match="is the input"):
            convert("output.overwrite=true", f"initial_conditions.path={name}")


def test_a_users_own_table_is_not_overwritten(tmp_path):
    k = np.geomspace(1e-3, 10, 99)
    for name in ("mine.txt", "linear_power_z0.txt"):
        np.savetxt(tmp_path / name, np.c_[k, 3e6 * k / (1 + (k / 0.03) ** 2) ** 1.7])
    (tmp_path / "run.toml").write_text(
        '[cosmology]\nomega_matter = 1\nh = 0.7\n[output]\ndirectory = "."\n[initial_conditions]\n'
        'kind = "gaussian"\nparticles_per_side = 4\nbox_size = 99\npower_spectrum = "mine.txt"'
    )
    with pytest.raises(InputError, match="would be overwritten"):
        write_initial_conditions(serial(), load_parameters(tmp_path / "run.toml"))


@pytest.mark.parametrize("command", ["check", "ics", "run"])
def test_a_bad_particle_on_one_rank_stops_all_with_one_message(tmp_path, file_run, command):
    load = Load()
    load.position[-1] = np.inf
    write_binary(tmp_path / "ics", load)
    result = nova(command, file_run, ranks=2, check=False)
    assert result.returncode != 0
    assert len(re.findall("error: .*ics: particle 49 of type 1 has the pos", result.stderr)) == 1
    assert "Traceback" not in result.stderr


def test_check_judges_memory_by_the_nodes(tmp_path):
    path = tmp_path / "run.toml"
    path.write_text('[initial_conditions]\nkind = "pancake"\nparticles_per_side = 8192')
    assert "of memory, but one node has" in nova("check", path, check=False).stderr
    assert "are valid" in nova("check", path, "--nodes", 100_000).stdout


def test_check_counts_the_ranks_and_the_memory_of_the_job_and_not_of_this_machine(
    tmp_path, monkeypatch, capsys
):
    from nova_mpi.core.log import start_logging
    from nova_mpi.initial_conditions import resources
    from nova_mpi.parallel.comm import serial
    from nova_mpi.running.check import check_run

    path = tmp_path / "run.toml"
    path.write_text('[initial_conditions]\nkind = "pancake"\nparticles_per_side = 1024')
    monkeypatch.setattr(resources, "node_memory", lambda: 2**30)  # a login node's limit
    start_logging(True)

    def gigabytes(*nodes):
        check_run(serial(), nova_mpi.load_parameters(path), resources.Nodes(*nodes))
        return float(re.search(r"memory: about (\S+) GB", capsys.readouterr().out)[1])

    assert gigabytes(8) - gigabytes(8, 1) == pytest.approx(8 * 127 * 0.2097, abs=1)
    said = nova("check", path, "--nodes=8", "--node-memory=16", check=False).stderr
    assert "of memory, but 8 nodes have 128 GB." in said
