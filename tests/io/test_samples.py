"""Files that other codes really wrote. The expected values are those of their SOURCES.md."""

import shutil

import numpy as np
import pytest
from particle_files import CRITICAL_DENSITY, parameters_for, physical, separation, started
from support import SHARED, needs_shared

from nova_mpi import load_parameters
from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError
from nova_mpi.initial_conditions.spectrum import linear_power, sigma
from nova_mpi.parallel.comm import serial
from nova_mpi.parameters import Parameters

pytestmark = needs_shared
SAMPLES, REFERENCE = SHARED / "formats" / "samples", SHARED / "reference"


def read(name, cosmology=None, **keys):
    return started(serial(), parameters_for(SAMPLES / name, cosmology, **keys))


@pytest.mark.parametrize(
    ("name", "keys", "count", "size", "first_position", "first_velocity"),
    [
        (
            *("gadget_binary/genetic_32.gadget", {}, 32768, 50),
            *((0.7218028, 0.7907699, 0.784591), (-31.4003, 5.028489, 1.764713)),
        ),
        (
            *("gadget_binary/lsf_tiny", {}, 4096, 50),
            *((0.05536502, 0.0917359, 0.07035416), np.array([194.0777, 321.573, 246.621]) / 8),
        ),
        (
            *("gadget_binary/genetic_two_masses.gadget", {}, 127, 64),
            *((7.969809, 8.051621, 7.988099), (-15.94734, 27.26689, -6.286035)),
        ),
        (
            *("gadget_binary/test_g2_snap", {"gas_as_collisionless": True}, 8192, 3),
            (0.05331897, 0.1778436, 0.1282231),
            np.array([53.00919, 9.455915, -18.99049]) / 3.6**0.5,
        ),
        (
            "gadget_binary/lcdm_gas_bigendian.dat",
            {"gas_as_collisionless": True, "box_size": 50.0, "length_unit": "kpc/h"}
            | {"cosmology": {"omega_matter": 0.3, "h": 0.7}},
            *(65536, 50, (0.3952344, 0.3957521, 1.244312)),
            np.array([-232.5316, -232.2198, 278.9433]) / 11**0.5,
        ),
        (
            *("hdf5/monofonic_gadget.hdf5", {}, 32768, 100, (0.1659254, -0.168696, -0.02124228)),
            np.array([468.9472, -477.391, -60.12806]) / 51**0.5,
        ),
        (
            *("hdf5/monofonic_swift.hdf5", {"cosmology": {"omega_matter": 0.3099, "h": 0.67742}}),
            *(65536, 100, np.array([0.2449527, -0.2490594, -0.03135793]) * 0.67742),
            (65.67819, -66.87412, -8.419856),
        ),
        (
            *("grafic/box_16", {}, 4096, 50),
            *((1.552638, 1.629622, 1.56105), (-5.209043, 35.45419, -0.7659744)),
        ),
    ],
)
def test_particles(name, keys, count, size, first_position, first_velocity):
    particles, box = read(name, **keys)
    position, velocity, mass = physical(particles, box)
    assert (particles.size, box.size) == (count, pytest.approx(size, rel=1e-6))
    assert separation(position[0], first_position, box.size) < 2e-6
    np.testing.assert_allclose(velocity[0], first_velocity, rtol=2e-6)
    expected = box.cosmology.omega_matter * CRITICAL_DENSITY * size**3
    assert mass.sum() == pytest.approx(expected, rel=1e-3)


def test_two_masses():
    mass = np.sort(physical(*read("gadget_binary/genetic_two_masses.gadget"))[2])
    np.testing.assert_allclose(mass, np.repeat([495.414e10, 31706.5e10], [64, 63]), rtol=2e-6)


def test_grafic_without_displacements(tmp_path):
    for path in (SAMPLES / "grafic/box_16").glob("ic_velc?"):
        shutil.copyfile(path, tmp_path / path.name)
    with_them, without = (physical(*read(name))[0] for name in ("grafic/box_16", tmp_path))
    assert separation(with_them, without, 50) < 1e-5


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("gadget_binary/test_g2_snap.0", "4039 gas particles and 57 stars"),
        ("gadget_binary/lcdm_gas_bigendian.dat", "32768 gas particles"),
        ("gadget_binary/dummy_glass_big_endian.dat", "no velocities"),
        ("hdf5/monofonic_swift.hdf5", "cosmology.omega_matter, cosmology.h: missing"),
        ("grafic/zoom_patch", "a zoom patch"),
    ],
)
def test_refused_particles(name, cause):
    with pytest.raises(InputError, match=cause):
        read(name)


@pytest.mark.parametrize(("name", "max_level"), [("cosmo.nml", 14), ("dmo.nml", 15)])
def test_namelists(name, max_level):
    parameters = load_parameters(SAMPLES / "ramses" / name)
    assert (parameters.mesh.base_level, parameters.mesh.max_level) == (7, max_level)
    assert (parameters.refinement.rule, parameters.refinement.min_particles) == ("standard", 8)
    assert parameters.output.scale_factors == [i / 10 for i in range(1, 11)]


def test_a_namelist_with_gas():
    with pytest.raises(InputError, match=r"hydro: .* no hydrodynamics"):
        load_parameters(SAMPLES / "ramses/cosmo_gal.nml")


def test_namelist_and_toml_start_from_the_same_particles():
    one, box = started(serial(), load_parameters(REFERENCE / "cdm32.nml"))
    other, other_box = read(REFERENCE / "cdm32.hdf5")
    one, other = (p.select(np.argsort(p.ids)) for p in (one, other))
    assert (box.cosmology, box.size, box.a) == (other_box.cosmology, other_box.size, other_box.a)
    np.testing.assert_array_equal(one.ids, other.ids)
    assert separation(physical(one, box)[0], physical(other, box)[0], 16) < 16 * 2.0**-24
    np.testing.assert_allclose(one.momentum, other.momentum, rtol=3 * 2.0**-23)


def spectrum(path, k_max=5.0, background=(0.3, 0.7, 0.7), **cosmology):
    start = {"kind": "gaussian", "particles_per_side": 8, "power_spectrum": path}
    start["box_size"] = 2 * np.pi * 3**1.5 / k_max
    parameters = Parameters.model_validate({"initial_conditions": start, "cosmology": cosmology})
    return linear_power(parameters, Cosmology(*background), None)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("camb_planck_matterpower_z0.dat", 0.816), ("class_explanatory00_pk.dat", 0.825)],
)
def test_spectra_at_redshift_0(name, expected, warnings_logged):
    found = spectrum(SAMPLES / "spectra" / name)
    assert sigma(found.k, found.power, 8) == pytest.approx(expected, abs=1e-3)
    assert not warnings_logged


@pytest.mark.parametrize(
    ("name", "k_max", "cause"),
    [
        ("class_explanatory00_pk.dat", 20, "covers k = 1.042e-05 to 5.305 h/Mpc"),
        ("cambv1_matterpow_99.dat", 5, "σ8 = 0.0115, so it does not look like z = 0"),
        ("camb_planck_2018_transfer_out.dat", 5, "cosmology.n_s: missing.* transfer table"),
        ("powerspectrum-wmap9.txt", 5, "negative values"),
    ],
)
def test_refused_spectra(name, k_max, cause):
    with pytest.raises(InputError, match=cause):
        spectrum(SAMPLES / "spectra" / name, k_max)


def test_a_transfer_table_gives_the_spectrum_of_its_pair(warnings_logged):
    k, power = np.loadtxt(SAMPLES / "spectra/cambv1_matterpow_99.dat").T
    n_s = np.log(power[20] / power[0]) / np.log(k[20] / k[0])
    one, other = (
        spectrum(SAMPLES / "spectra" / name, sigma_8=0.8, n_s=float(n_s))
        for name in ("cambv1_matterpow_99.dat", "cambv1_transfer_99.dat")
    )
    np.testing.assert_allclose(one(k[1:-1]), other(k[1:-1]), rtol=2e-3)
    assert ["is scaled to 0.8" in warning for warning in warnings_logged] == [True, True]


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("camb_planck_2018_transfer_out.dat", 0.05), ("class_tk_nu_99.dat", 0.3)],
)
def test_transfer_tables_resemble_a_planck_spectrum(name, tolerance):
    """Their cosmologies and redshifts differ a little. A wrong column or power of k is far off."""
    k = np.geomspace(0.01, 5, 50)
    one, other = (
        spectrum(SAMPLES / "spectra" / table, sigma_8=0.8, n_s=0.965)
        for table in (name, "camb_planck_matterpower_z0.dat")
    )
    np.testing.assert_allclose(one(k), other(k), rtol=tolerance)


def test_camb_gives_the_reference_spectrum():
    k, power = np.loadtxt(REFERENCE / "linear_power_z0.txt").T
    keys = {"omega_baryon": 0.045, "sigma_8": 0.81, "n_s": 0.961}
    found = spectrum(None, 30.0, (0.27, 0.73, 0.705), **keys)
    np.testing.assert_allclose(found(k[k < 30]), power[k < 30], rtol=0.01)
