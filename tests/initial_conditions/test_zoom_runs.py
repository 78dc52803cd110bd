"""From a parent's halo to its zoom, by the commands."""

import tomllib

import numpy as np
import pytest
import tomli_w
from engine import wrapped
from small_run import assert_same_run, prepare, steps
from support import nova

import nova_mpi
from nova_mpi.parallel.comm import serial
from nova_mpi.running.zoom import zoom_file

BOX, BASE = 40.0, 4
PARENT = f"""
[cosmology]
omega_matter = 0.3
h = 0.7
sigma_8 = 1.0

[initial_conditions]
kind = "gaussian"
particles_per_side = 16
box_size = {BOX}
a_start = 0.1
seed = 3
power_spectrum = "TABLE"

[mesh]
max_level = 6

[refinement]
rule = "standard"
min_particles = 8

[output]
directory = "parent"
halos = true
summary = false
"""


@pytest.fixture(scope="module")
def parent(table, tmp_path_factory):
    file = tmp_path_factory.mktemp("zoom") / "parent.toml"
    file.write_text(PARENT.replace("TABLE", str(table)))
    return nova_mpi.run(file).directory


@pytest.fixture(scope="module")
def file(parent):
    file = parent.with_name("zoom.toml")
    file.write_text(nova("zoom", parent, "--halo", 0, "--radius", 2, ranks=2).stdout)
    return file


@pytest.fixture(scope="module")
def zoom(file):
    return nova_mpi.run(file).directory


def test_the_file_is_the_same_on_any_number_of_ranks(parent, file):
    assert file.read_text() == zoom_file(serial(), parent, 0, 1, 2.0)
    assert tomllib.loads(file.read_text())["mesh"]["max_level"] == 7


@pytest.mark.parametrize(("levels", "spacings"), [(1, 3), (2, 1.5), (3, 1)])
def test_a_shallow_zoom_is_padded_by_more_of_the_parents_spacings(parent, levels, spacings):
    zoom = tomllib.loads(zoom_file(serial(), parent, 1, levels, 1.0))["zoom"]
    assert zoom["padding"] == spacings * BOX / 16


def test_the_halo_forms_again_from_light_particles_alone(parent, zoom):
    before, after = (nova_mpi.load_catalogue(run / "halos_000.hdf5") for run in (parent, zoom))
    old, new = before.halos[0], after.halos[0]
    assert np.linalg.norm(wrapped((new["position"] - old["position"]) / BOX)) * BOX < old["r200c"]
    assert new["m200m"] == pytest.approx(old["m200m"], rel=0.25)
    assert new["size"] > 5 * old["size"] and 0 < new["sphericity"] < 1
    assert new["contamination"] == 0 and after.halos["contamination"].max() > 0.5
    snapshot = nova_mpi.load_snapshot(zoom / "snapshot_000.hdf5")
    distance = np.linalg.norm(wrapped((snapshot.position - new["position"]) / BOX), axis=1) * BOX
    np.testing.assert_allclose(
        snapshot.mass[distance < new["r200c"]], before.box.particle_mass / 8, rtol=1e-6
    )


def test_a_zoom_by_the_tree_makes_the_halo_that_the_mesh_makes(parent, zoom, tmp_path):
    table = tomllib.loads(parent.with_suffix(".toml").read_text())
    del table["mesh"], table["refinement"]
    table["gravity"] = {"solver": "tree", "softening_length": 0.1}
    (tmp_path / "parent.toml").write_text(tomli_w.dumps(table))
    tree_parent = nova_mpi.run(tmp_path / "parent.toml").directory
    (tmp_path / "zoom.toml").write_text(zoom_file(serial(), tree_parent, 0, 1, 2.0))
    tree_zoom = nova_mpi.run(tmp_path / "zoom.toml").directory
    assert nova_mpi.load_parameters(tree_zoom / "parameters.toml").gravity.solver == "tree"
    mesh, tree = (nova_mpi.load_catalogue(d / "halos_000.hdf5").halos[0] for d in (zoom, tree_zoom))
    shift = np.linalg.norm(wrapped((tree["position"] - mesh["position"]) / BOX)) * BOX
    assert shift < mesh["r200c"] / 2 and tree["contamination"] == 0
    assert tree["m200m"] == pytest.approx(mesh["m200m"], rel=0.15)
    assert abs(float(steps(tree_zoom)[-1]["energy_error"])) < 0.01


def test_a_zoom_resumes_on_other_ranks_with_the_same_bits(file):
    keys = ["output.scale_factors=0.2", "output.halos=false"]
    whole = nova_mpi.run(file, [*keys, "output.directory=whole"])
    part = nova_mpi.run(file, [*keys, "output.directory=part", "checkpoint.wall_time_minutes=1e-6"])
    assert not part.finished
    nova("resume", part.directory, "--set=checkpoint.wall_time_minutes=99", ranks=3)
    assert_same_run(part.directory, whole.directory)


@pytest.mark.parametrize(
    ("rule", "coarsening"),
    [("none", 0), ("standard", 0), ("nova", 1), ("collapse", 1), ("protohalo", 1)],
)
def test_every_rule_refines_the_fine_region_and_no_other(parent, rule, coarsening, tmp_path):
    (tmp_path / "run.toml").write_text(zoom_file(serial(), parent, 1, 1, 1.0))
    keys = [f"refinement.rule={rule}", "output.halos=false", "time.max_expansion=0.2"]
    result = nova_mpi.run(tmp_path / "run.toml", keys + ["refinement.eta=2"] * (rule == "nova"))
    snapshot = nova_mpi.load_snapshot(result.snapshots[-1])
    fine, fine_base = snapshot.mass < 2 * snapshot.mass.min(), BASE + 1 - coarsening
    assert np.quantile(snapshot.level[fine], 0.1) >= fine_base
    assert (snapshot.level[fine].max() > fine_base) == (rule != "none")
    offsets = wrapped((snapshot.position[~fine, None] - snapshot.position[fine][::9]) / BOX)
    far = abs(offsets).max(axis=2).min(axis=1) > 4 * 0.5**fine_base
    assert far.any() and snapshot.level[~fine][far].max() <= fine_base


@pytest.mark.parametrize("extra", [1, 2])
def test_a_mesh_finer_than_the_lattice_is_as_much_finer_in_the_region(parent, extra, tmp_path):
    (tmp_path / "run.toml").write_text(zoom_file(serial(), parent, 1, 1, 1.0))
    keys = [f"mesh.extra_levels={extra}", "output.halos=false", "output.scale_factors=0.11"]
    snapshot = nova_mpi.load_snapshot(nova_mpi.run(tmp_path / "run.toml", keys).snapshots[-1])
    fine = snapshot.mass < 2 * snapshot.mass.min()
    assert (snapshot.level[fine] == BASE + 1 + extra).mean() > 0.95
    assert np.median(snapshot.level[~fine]) == BASE + extra


def test_a_zoom_of_a_zoom_adds_its_levels(zoom):
    assert tomllib.loads(zoom_file(serial(), zoom, 0, 2, 1.0))["zoom"]["levels"] == 3


def test_a_late_start_from_a_glass_is_zoomed_from_lattices(parent, warnings_logged):
    keys = ["initial_conditions.load=glass", "initial_conditions.lpt_order=3"]
    glass = nova_mpi.run(parent.with_suffix(".toml"), [*keys, "output.directory=glass"])
    ours, theirs = (
        tomllib.loads(zoom_file(serial(), run, 0, 1, 1.0)) for run in (glass.directory, parent)
    )
    assert sum("glass" in text or "3LPT" in text for text in warnings_logged) == 2
    assert ours["initial_conditions"]["a_start"] == 0.02
    centres = [np.mean(table["zoom"]["region"], axis=0) for table in (ours, theirs)]
    assert np.linalg.norm(wrapped((centres[0] - centres[1]) / BOX)) < 1 / 16


@pytest.mark.parametrize(
    ("row", "levels", "message"),
    [
        (9999, 1, r"parent: --halo: there is no row 9999: the catalogue has rows 0 to \d+"),
        (-1, 1, "no row -1"),
        (0, 12, r"parent: --levels: 12 levels of a region .* need about .*B of memory"),
    ],
)
def test_zooms_that_cannot_be_made(parent, row, levels, message):
    with pytest.raises(nova_mpi.InputError, match=message):
        zoom_file(serial(), parent, row, levels, 3.0)


def test_a_parent_from_a_file_has_no_seed(tmp_path):
    directory = nova_mpi.run(prepare(tmp_path), ["output.scale_factors=0.11"]).directory
    failure = nova("zoom", directory, "--halo", 0, check=False)
    assert failure.returncode and not failure.stdout
    assert failure.stderr.count("error:") == 1 and "no seed" in failure.stderr
