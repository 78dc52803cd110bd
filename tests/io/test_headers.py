"""What headers state in each code's words, and what they leave for the particles to show."""

import gzip
import sys

import h5py
import numpy as np
import pytest
from particle_files import BOX, DIALECTS, A, H, Load, parameters_for, write_hdf5

from nova_mpi import InputError, load_snapshot
from nova_mpi.core.cosmology import Cosmology, standard_radiation
from nova_mpi.io.reading import read_particles


def written(directory, dialect, group="Header", load=None, **attributes):
    path = write_hdf5(directory / "ics", load or Load(), dialect)
    with h5py.File(path, "r+") as file:
        file.require_group(group).attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    "times",
    [
        {"Scale-factor": 1 / A - 1},
        {"Scale-factor": 1 / A - 1, "Redshift": 0},
        {"Scale-factor": A, "Time": 0, "Redshift": 0},
        {"ExpansionFactor": A, "Time": 0.3},
    ],
)
def test_the_time_is_that_on_which_two_entries_agree(tmp_path, times):
    assert load_snapshot(written(tmp_path, "gadget2", **times)).box.a == pytest.approx(A)


def test_times_that_all_differ_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"time, 0\.5, is not 1 / \(1 \+ redshift 24\)"):
        load_snapshot(written(tmp_path, "gadget2", Time=0.3, **{"Scale-factor": 0.5}))


@pytest.mark.parametrize(
    ("dialect", "group", "attributes", "expected"),
    [
        ("swift", "Cosmology", {"Omega_r": [8e-5], "w_0": [-0.9], "w_a": [0.1]}, (8e-5, -0.9, 0.1)),
        ("swift", "Cosmology", {"Omega_r": [0.0], "w_0": [-1.0], "w_a": [0.0]}, (0, -1, 0)),
        ("gizmo", "Header", {"Omega_Radiation": 9e-5}, (9e-5, -1, 0)),
        ("gadget4", "Parameters", {"DarkEnergyParam": -1.2}, (0, -1.2, 0)),
    ],
)
def test_radiation_and_dark_energy(tmp_path, dialect, group, attributes, expected):
    box = load_snapshot(written(tmp_path, dialect, group, **attributes)).box
    assert box.cosmology == Cosmology(0.3, 0.7, H, *expected)


def test_keys_add_what_a_header_lacks_but_do_not_contradict_it(tmp_path):
    keys = ["cosmology.radiation=true", "cosmology.w0=-0.8"]
    cosmology = load_snapshot(written(tmp_path, "gadget2"), keys).box.cosmology
    assert (cosmology.omega_radiation, cosmology.w0) == (standard_radiation(H), -0.8)
    with pytest.raises(InputError, match=r"cosmology.w0: -0.8 contradicts -1 in the header"):
        load_snapshot(written(tmp_path, "swift", "Cosmology", w_0=-1.0), keys)


def test_massive_neutrinos_draw_a_warning(tmp_path, warnings_logged):
    load_snapshot(written(tmp_path, "swift", "Cosmology", Omega_nu_0=[0.0014]))
    assert ["massive neutrinos" in text for text in warnings_logged] == [True]


def growing_waves():
    load = Load((0, 8**3))
    sites = (np.indices((8,) * 3).reshape(3, -1).T + 0.5) * BOX / 8
    shift = 0.05 * np.sin(2 * np.pi * sites / BOX + [1, 2, 3])
    load.position, load.velocity = sites + shift, shift * A * 100 * np.sqrt(0.3 / A**3 + 0.7)
    return load


@pytest.mark.parametrize(
    ("dialect", "factor", "keys"),
    [
        ("gadget2", 1000, {"velocity_unit": 1e-3}),
        ("gadget2", A**0.5, {"velocity_convention": "peculiar"}),
        ("gadget2", 1e5 * A**0.5, {"velocity_unit": 1e-5, "velocity_convention": "peculiar"}),
        ("swift", A**-0.5, {"velocity_convention": "gadget"}),
    ],
)
def test_the_warning_on_velocities_names_keys_that_mend_them(
    tmp_path, warnings_logged, dialect, factor, keys
):
    load, (length, mass, velocity, groups) = growing_waves(), DIALECTS[dialect]
    path = write_hdf5(tmp_path / "ics", load, (length, mass, velocity / factor, groups))
    load_snapshot(path)
    assert all(key in warnings_logged[0].partition("would fit with")[2] for key in keys)
    load.assert_equals(*read_particles(None, path, parameters_for(path, **keys)))
    assert len(warnings_logged) == 1


@pytest.mark.parametrize(
    ("load", "factor", "warning"),
    [
        (growing_waves, -1, "are -1 times"),
        (growing_waves, 1 / H, "are 1.47 times"),
        (growing_waves, 0, "all zero"),
        (Load, 1000, "km/s, rms"),
        (Load, 1, None),
    ],
)
def test_other_doubts_on_velocities(tmp_path, warnings_logged, load, factor, warning):
    load = load()
    load.velocity *= factor
    load_snapshot(write_hdf5(tmp_path / "ics", load))
    assert [warning in text for text in warnings_logged] == [True] * bool(warning)


def replace_coordinates(path, create):
    with h5py.File(path, "r+") as file:
        values = file["PartType1"].pop("Coordinates")[:]
        create(file["PartType1"], values)


def test_a_missing_filter_is_named(tmp_path, monkeypatch):
    def create(group, values):
        dataset = group.create_dataset(
            "Coordinates", values.shape, "f8", compression=511, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0, 0), b"packed")

    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    replace_coordinates(path := written(tmp_path, "gadget2"), create)
    with pytest.raises(InputError, match=r"Coordinates is compressed with the HDF5 filter 511"):
        load_snapshot(path)


def test_a_virtual_dataset_needs_its_pieces(tmp_path):
    def create(group, values):
        layout = h5py.VirtualLayout(values.shape, "f8")
        layout[:] = h5py.VirtualSource("gone.hdf5", "x", values.shape)
        group.create_virtual_dataset("Coordinates", layout)

    replace_coordinates(path := written(tmp_path, "swift"), create)
    with pytest.raises(InputError, match=r"gone\.hdf5: this piece is missing"):
        load_snapshot(path)


def test_a_packed_file_is_called_so(tmp_path):
    path = written(tmp_path, "gadget2")
    path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(InputError, match="compressed with gzip: unpack it"):
        load_snapshot(path)
