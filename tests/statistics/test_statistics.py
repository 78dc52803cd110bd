"""Power spectra, mass functions, profiles, matches and maps, against independent answers."""

from dataclasses import replace

import numpy as np
import pytest
from colossus.cosmology import cosmology as colossus
from colossus.lss.mass_function import massFunction
from hypothesis import given
from hypothesis import strategies as st
from mock_halos import MEAN_DENSITY, NFW, OMEGA, H, Mock, field
from support import on_ranks

from nova_mpi import InputError, mass_function, match_halos
from nova_mpi.core.particles import Particles, to_fixed_point
from nova_mpi.halos.matching import match_by_position
from nova_mpi.initial_conditions.cutoff import Cutoff
from nova_mpi.initial_conditions.provenance import Provenance
from nova_mpi.parallel.comm import serial
from nova_mpi.statistics.maps import (
    View,
    density_map,
    particle_map,
    quick_density_map,
    refinement_map,
)
from nova_mpi.statistics.mass_function import cumulative
from nova_mpi.statistics.power import power_spectrum
from nova_mpi.statistics.profiles import density_profile
from nova_mpi.statistics.theory import Theory

MAPS = (density_map, quick_density_map, particle_map, refinement_map)


def weighted_field():
    mock = field()
    particles = mock.particles()
    mass = mock.rng.uniform(0.5, 1.5, (particles.size, 1))
    level = mock.rng.integers(4, 9, particles.size).astype(np.uint8)
    return particles._replace(mass=(mass / mass.mean()).astype(np.float32), level=level), mock.box


@pytest.mark.parametrize("mesh", [32, 37])
def test_power_agrees_with_a_direct_fourier_sum(mesh):
    particles, box = weighted_field()
    m = np.arange(-9, 10)
    x, y, z = (np.exp(2j * np.pi * np.outer(axis * 2.0**-32, m)) for axis in particles.position.T)
    modes = np.einsum("pi,pj,pk", x * particles.mass, y, z, optimize=True) / particles.size
    length = np.linalg.norm(np.meshgrid(m, m, m), axis=0)
    spectrum = power_spectrum(serial(), particles, box, mesh)
    for i in range(mesh // 4):
        shell = (length >= i + 1) & (length < i + 2)
        assert spectrum.modes[i] == shell.sum()
        assert spectrum.k[i] == pytest.approx(2 * np.pi / 20 * length[shell].mean())
        assert spectrum.power[i] == pytest.approx(20**3 * np.mean(abs(modes[shell]) ** 2), rel=5e-3)


def test_power_agrees_with_pylians():
    assignment = pytest.importorskip("MAS_library", reason="needs `pip install Pylians`")
    from Pk_library import Pk

    mock = field()
    ours = power_spectrum(serial(), mock.particles(), mock.box, 48)
    density = np.zeros((96,) * 3, np.float32)
    assignment.MA((mock.x % 20).astype(np.float32), density, 20, "PCS")
    theirs = Pk(density / density.mean() - 1, 20, 0, "PCS", 1, False)
    np.testing.assert_allclose(ours.k[:12], theirs.k3D[:12], rtol=1e-6)
    np.testing.assert_allclose(ours.power[:12], theirs.Pk[:12, 0], rtol=5e-3)


def measure_all(comm):
    particles, box = weighted_field()
    mine = particles.select(np.minimum(particles.ids % 5, 1) * (comm.size - 1) == comm.rank)
    view = View("x", (1, 19, 2), 12, 7, pixels=96)
    profile = density_profile(comm, mine, box, np.zeros(3), np.geomspace(0.05, 2, 9))
    maps = [draw(comm, mine, box, view) for draw in MAPS]
    return power_spectrum(comm, mine, box, 21).power, profile.density, *maps


def test_the_same_on_three_ranks_one_of_them_empty():
    one, three = measure_all(serial()), on_ranks(3, measure_all)[1]
    np.testing.assert_allclose(three[2], one[2], rtol=1e-9, atol=1e-9)
    for i in (0, 1, 3, 4, 5):
        assert np.array_equal(three[i], one[i]), i


@pytest.mark.parametrize(("definition", "a"), [("200m", 1.0), ("200c", 0.5), ("vir", 0.7)])
def test_theory_agrees_with_colossus(definition, a):
    theirs = colossus.setCosmology(
        "mock", persistence="", flat=True, H0=100 * H, Om0=OMEGA, Ob0=0.045, sigma8=0.8, ns=0.96,
        relspecies=False,
    )  # fmt: skip
    k, mass = np.geomspace(1e-4, 1e3, 2000), np.geomspace(1e10, 1e14, 9)
    theory, box = Theory(k, theirs.matterPowerSpectrum(k)), Mock(8, a=a).box
    expected = massFunction(mass, 1 / a - 1, mdef=definition, model="tinker08", q_out="dndlnM")
    above, differential = theory.mass_function(mass, box, definition)
    np.testing.assert_allclose(differential, np.log(10) * expected, rtol=0.01)
    slope = (above - theory.mass_function(1.1 * mass, box, definition)[0]) / np.log10(1.1)
    np.testing.assert_allclose(slope, theory.mass_function(1.05 * mass, box, definition)[1], 0.02)


def test_the_fit_of_stucker_passes_through_the_masses_that_define_it():
    """Their masses at which 20, 50 and 80% of the halos are left, for a cut-off of slope 2.4."""
    box, k = Mock(8).box, np.geomspace(1e-4, 1e3, 2000)
    cutoff = Cutoff.of_relic(1.0, box.cosmology)
    theory = Theory(k, 2e6 * k / (1 + (k / 0.03) ** 1.8) ** 2, cutoff)
    scales = np.array([0.2651, 1.638, 16.51]) * 2.4 ** np.array([0.3656, -0.0994, -0.9466])
    warm, cold = (
        theory.mass_function(scales * cutoff.half_mode_mass, box, fit=fit)[1]
        for fit in ("Stücker", None)
    )
    np.testing.assert_allclose(warm / cold, [0.2, 0.5, 0.8], atol=0.01)


def test_a_table_cuts_off_like_the_relic_that_it_describes():
    box = Mock(64**3).box
    relic = Cutoff.of_relic(0.25, box.cosmology)
    table = Cutoff.of_table("table", relic.k[::20], relic(relic.k[::20]), box.cosmology)
    half = np.pi / np.cbrt(table.half_mode_mass / (4 / 3 * np.pi * MEAN_DENSITY))
    assert relic(half) == pytest.approx(0.5, rel=2e-3)
    limits = [Provenance(cutoff=c).limit_mass(box.cosmology, 0.3) for c in (table, relic, None)]
    assert limits[0] == pytest.approx(limits[1], rel=0.01)
    assert np.isnan(limits[2])


def test_poisson_intervals_are_those_of_gehrels():
    counts = cumulative(np.arange(1.0, 11), 1.0, at=[11, 10, 1])
    assert counts.halos.tolist() == [0, 1, 10]
    np.testing.assert_allclose(counts.low, [0, 0.173, 6.891], atol=1e-3)
    np.testing.assert_allclose(counts.high, [1.841, 3.300, 14.27], atol=5e-3)


def test_mass_function_counts_hosts_alone():
    mock = field()
    catalogue = mock.catalogue()
    edges = mock.box.particle_mass * np.array([200, 2000, 20_000])
    counts = mass_function(catalogue, edges, "200c")
    assert counts.halos.tolist() == [2, 1]  # of 300, 1000 and 2500 particles
    np.testing.assert_allclose(counts.value, np.array([2, 1]) / 20**3)
    assert mass_function(catalogue).halos.tolist() == [5, 4, 3, 2, 1]
    catalogue.halos["spurious"][0] = True
    assert mass_function(catalogue, edges, "200c", flagged=False).halos.tolist() == [2, 0]
    with pytest.raises(InputError, match="'500c' is not one of"):
        mass_function(catalogue, definition="500c")
    with pytest.raises(InputError, match="edges"):
        mass_function(catalogue, edges[::-1])


def test_profile_of_an_nfw_halo_and_its_resolution_limit():
    mock, truth = Mock(48**3), NFW(20_000, 8, (0, 0, 0))
    mock.add_halo(truth)
    particles, edges = mock.particles(), mock.r200c(truth) * np.geomspace(0.05, 1, 7)
    profile = density_profile(serial(), particles, mock.box, np.zeros(3), edges)
    shells = np.diff(mock.mass_within(truth, edges)) / np.diff(4 / 3 * np.pi * edges**3)
    assert (abs(profile.density * MEAN_DENSITY / shells - 1) < 3.5 / profile.particles**0.5).all()
    # Power et al. (2003), equation 20, for the true profile.
    n = mock.mass_within(truth, profile.limit) / mock.box.particle_mass
    contrast = 200 * n / truth.count * (mock.r200c(truth) / profile.limit) ** 3
    assert np.sqrt(200 / contrast) / 8 * n / np.log(n) == pytest.approx(0.6, rel=0.2)
    particles.level[:] = 7
    assert density_profile(serial(), particles, mock.box, np.zeros(3), edges).limit == 2 * 20 / 128


def test_halos_match_by_particles_wherever_they_are():
    catalogues = []
    for sizes, places in (([900, 600, 300], [3, 9, 15]), ([700, 800], [15, 3])):
        mock = Mock(20**3)
        for i, (size, x) in enumerate(zip(sizes, places, strict=True)):
            mock.add(mock.rng.random((1500 * i - len(mock.x), 3)) * 20, 0)  # aligns the IDs
            mock.add_halo(NFW(size, 8, (x, 5, 5), extent=1))
        catalogues.append(mock.catalogue())
    first, second = catalogues
    assert match_halos(first, second).tolist() == [1, 0, -1]
    assert match_halos(second, first).tolist() == [1, 0]
    assert match_by_position(first, second).tolist() == [0, -1, 1]
    with pytest.raises(InputError, match="cannot be matched by ID"):
        match_halos(first, replace(second, box=replace(second.box, particle_count=9)))


@pytest.mark.parametrize("draw", [density_map, quick_density_map])
def test_density_maps_keep_the_mass_and_show_no_lattice(draw):
    particles, box = weighted_field()
    assert draw(serial(), particles, box, View(pixels=128)).mean() == pytest.approx(1, rel=2e-3)
    # A void: a lattice stretched to an eighth of the mean density, and seen along its rows.
    lattice = to_fixed_point(np.indices((12,) * 3).reshape(3, -1).T / 12)
    void = Particles.create(lattice, 0 * lattice, np.arange(12**3))
    np.testing.assert_allclose(draw(serial(), void, box, View(pixels=128)), 1 / 8, rtol=0.03)


@given(st.sampled_from("xyz"), st.integers(0, 2**32))
def test_maps_put_a_clump_where_it_is(axis, seed):
    rng = np.random.default_rng(seed)
    centre, offset = 20 * rng.random(3), rng.uniform(-1.5, 1.5, 3)
    position = to_fixed_point((centre + offset + rng.normal(0, 0.005, (40, 3))) / 20)
    particles = Particles.create(position, 0 * position, np.arange(40))
    particles.level[1:], particles.level[0] = 12, 4
    view = View(axis, tuple(centre), 4, pixels=32)
    right, up = (offset[i] for i in range(3) if "xyz"[i] != axis)
    for draw in (density_map, particle_map, refinement_map):
        image = draw(serial(), particles, Mock(16**3).box, view)
        peak = np.unravel_index(image.argmax(), image.shape)
        np.testing.assert_allclose(np.add(peak, 0.5), 16 + 8 * np.array([up, right]), atol=0.7)


def test_refinement_map_shows_the_split_cells_about_a_particle():
    position = to_fixed_point(np.array([[0.3, 0.8, 0.5], [0.9, 0.1, 0.2]]))
    particles = Particles.create(position, 0 * position, [1, 2])
    particles.level[:] = 4, 2
    expected = np.full((16, 16), 2)
    expected[12:16, 4:8], expected[12:14, 4:6] = 3, 4
    assert np.array_equal(
        refinement_map(serial(), particles, Mock(2).box, View(pixels=16)), expected
    )
