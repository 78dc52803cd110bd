"""`nova-mpi convert`. Outside programs read the files where they are installed."""

import os
import subprocess

import h5py
import numpy as np
import pytest
from cold_run import command
from particle_files import BOX, A, H, Load, write_hdf5
from support import nova

from nova_mpi import InputError, load_snapshot
from nova_mpi.io.reading import read_particles

FORMATS = ["gadget1", "gadget4", "swift"]
LOADS = {
    "equal": Load((0, 5000)),
    "two masses": Load((0, 40, 0, 20), {3: 8}, first_id=2**40),
    "many masses": Load((0, 30, 40), {1: None, 2: None}),
}


def convert(directory, load, to, *options, keys=()):
    source, output = write_hdf5(directory / "in", load), directory / "out.hdf5"
    settings = [f"--set=cosmology.{key}" for key in keys]
    command("convert", source, "--to", to, "-o", output, *options, *settings)
    return output


@pytest.mark.parametrize("options", [(), ("--particles-per-file=1999", "--length-unit=Mpc/h")])
@pytest.mark.parametrize("load", LOADS.values(), ids=LOADS)
@pytest.mark.parametrize("to", FORMATS)
def test_the_particles_come_back(tmp_path, to, load, options):
    load.assert_equals(*read_particles(None, convert(tmp_path, load, to, *options)))


@pytest.mark.parametrize("to", FORMATS)
def test_the_background_comes_back(tmp_path, warnings_logged, to):
    keys = "w0=-0.9", "wa=0.2", "omega_radiation=8e-5"
    cosmology = load_snapshot(convert(tmp_path, Load(), to, keys=keys)).box.cosmology
    assert (cosmology.w0, cosmology.wa, cosmology.omega_radiation) == (-0.9, 0.2, 8e-5)
    assert len(warnings_logged) == (to != "swift")


@pytest.mark.parametrize("to", ["gadget1", "swift"])
def test_three_ranks_write_the_same_bytes(tmp_path, to):
    convert(tmp_path, LOADS["two masses"], to, "--particles-per-file=25")
    output = tmp_path / "three" / "out.hdf5"
    options = "--to", to, "-o", output, "--particles-per-file=25"
    nova("convert", tmp_path / "in.hdf5", *options, ranks=3)
    pieces = list(output.parent.iterdir())
    assert len(pieces) == (1 if to == "swift" else 3)
    assert all(path.read_bytes() == (tmp_path / path.name).read_bytes() for path in pieces)


def test_the_lightest_particles_are_type_1(tmp_path):
    load = LOADS["two masses"]
    with h5py.File(convert(tmp_path, load, "gadget4", "--types=3")) as file:
        assert file["Header"].attrs["NumPart_Total"].tolist() == [0, 40, 20]
        assert file["Header"].attrs["MassTable"] == pytest.approx([0, *load.mass[[0, -1]] / 1e10])
    with pytest.raises(InputError, match="--types"):
        convert(tmp_path, load, "gadget4", "--types=2")


def test_no_input_is_overwritten(tmp_path):
    source = write_hdf5(tmp_path / "in", Load(), pieces=2)
    with pytest.raises(InputError, match="is an input"):
        command("convert", source, "--to=swift", "-o", tmp_path / "in.1.hdf5")
    with pytest.raises(InputError, match=r"end in \.hdf5"):
        command("convert", source, "--to=gadget4", "-o", tmp_path / "out")


def assert_same(load, ids, position, velocity, mass):
    """In Mpc/h, peculiar km/s and Msun/h. Codes differ in the fourth digit of the Sun."""
    theirs, ours = np.argsort(ids), np.argsort(load.ids)
    np.testing.assert_allclose(np.asarray(position)[theirs], load.position[ours], 1e-5, 1e-5)
    np.testing.assert_allclose(np.asarray(velocity)[theirs], load.velocity[ours], 1e-5)
    np.testing.assert_allclose(np.asarray(mass)[theirs], load.mass[ours], 5e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("to", ["gadget1", "gadget4"])
def test_yt(tmp_path, to):
    yt, load = pytest.importorskip("yt"), LOADS["equal"]
    data = yt.load(convert(tmp_path, load, to)).all_data()
    units = {"position": "Mpccm/h", "velocity": "km/s", "mass": "Msun/h"}
    columns = (data["all", f"particle_{name}"].to(unit) for name, unit in units.items())
    assert_same(load, data["all", "particle_index"].d, *columns)


def test_swiftsimio(tmp_path):
    swiftsimio, load = pytest.importorskip("swiftsimio"), LOADS["equal"]
    path = convert(tmp_path, load, "swift", keys=["w0=-0.9", "radiation=true"])
    data = swiftsimio.load(path)
    dark, cosmology = data.dark_matter, data.metadata.cosmology
    position, mass = (
        dark.coordinates.to_comoving_value("Mpc"),
        dark.masses.to_physical_value("Msun"),
    )
    velocity = dark.velocities.to_physical_value("km/s")
    assert_same(load, dark.particle_ids.value, position * H, velocity, mass * H)
    ours = load_snapshot(path).box.cosmology
    hubble = cosmology.H(1 / A - 1).to_value("km/(s Mpc)")
    assert hubble == pytest.approx(100 * H * ours.hubble(A), rel=1e-5)  # the parsecs differ

    mask = swiftsimio.mask(path)
    mask.constrain_spatial([[0.1 * side, 0.4 * side] for side in mask.metadata.boxsize])
    corner = swiftsimio.load(path, mask=mask).dark_matter.particle_ids.value
    assert set(corner) == set(load.ids[(load.position < BOX / 2).all(axis=1)])


@pytest.mark.skipif("NOVA_MPI_AHF" not in os.environ, reason="set NOVA_MPI_AHF to AHF's program")
def test_ahf_finds_our_halos(cold_output, tmp_path):
    command("convert", cold_output, "--to=gadget1", "-o", tmp_path / "snapshot")
    (tmp_path / "input").write_text(
        "[AHF]\nic_filename = snapshot\nic_filetype = 60\noutfile_prefix = found\n"
        "LgridDomain = 32\nLgridMax = 4096\nNperDomCell = 2\nNperRefCell = 2.5\nVescTune = 1.5\n"
        "NminPerHalo = 20\nRhoVir = 0\nDvir = 200\nMaxGatherRad = 3\n"
        "[GADGET]\nGADGET_LUNIT = 1e-3\nGADGET_MUNIT = 1e10\n"
    )
    subprocess.run([os.environ["NOVA_MPI_AHF"], "input"], cwd=tmp_path, check=True)
    snapshot = load_snapshot(cold_output / "snapshot_001.hdf5")
    largest = np.loadtxt(next(tmp_path.glob("*.AHF_halos")))[0]
    words = next(tmp_path.glob("*.AHF_particles")).read_text().splitlines()
    members = snapshot.rows([int(line.split()[0]) for line in words[2 : 2 + int(largest[4])]])
    assert largest[3] == pytest.approx(snapshot.mass[members].sum(), rel=1e-4)
    np.testing.assert_allclose(largest[8:11], snapshot.velocity[members].mean(axis=0), atol=0.1)
