"""The halo finder, on halos whose properties are known."""

import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from mock_halos import MEAN_DENSITY, NFW, G, Mock, field
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from support import on_ranks

from nova_mpi import InputError, load_catalogue
from nova_mpi.core.particles import to_fixed_point
from nova_mpi.halos import fof, members, memory, overdensity
from nova_mpi.halos.finder import Settings, find_halos
from nova_mpi.halos.spurious import Origin
from nova_mpi.io import table_files
from nova_mpi.io.catalogue import Share, write_catalogue
from nova_mpi.parallel.comm import serial
from nova_mpi.parallel.rows import deal_out, look_up


def starting_at(initial, limit=np.nan, comm=None):
    locate = partial(look_up, comm or serial(), initial.ids, initial.position)
    return Origin(locate, "start", limit)


@pytest.mark.parametrize(("concentration", "a"), [(4, 1.0), (8, 0.5), (15, 1.0)])
def test_nfw_halo_on_the_periodic_boundary(concentration, a):
    mock = Mock(48**3, a=a, seed=concentration)
    truth = NFW(20_000, concentration, (0.01, 19.98, 7), (300, -200, 100))
    mock.add_halo(truth)
    (halo,) = mock.catalogue().halos

    x = MEAN_DENSITY / mock.critical - 1
    virial = (18 * np.pi**2 + 82 * x - 39 * x**2) * mock.critical
    densities = {"200c": 200 * mock.critical, "200m": 200 * MEAN_DENSITY, "vir": virial}
    for name, density in densities.items():
        assert halo["m" + name] == pytest.approx(mock.true_mass(truth, density), rel=0.02)
        volume = 4 / 3 * np.pi * halo["r" + name] ** 3
        assert halo["m" + name] / volume == pytest.approx(density, rel=1e-4)
    assert halo["concentration"] == pytest.approx(concentration, rel=0.1)

    peak = 2.163 * mock.r200c(truth) / concentration
    vmax = np.sqrt(G * mock.mass_within(truth, peak) / (a * peak))
    assert halo["vmax"] == pytest.approx(vmax, rel=0.02)
    assert halo["rmax"] == pytest.approx(peak, rel=0.4)  # the curve is flat there
    assert np.linalg.norm((halo["position"] - truth.centre + 10) % 20 - 10) < 0.02 * halo["r200c"]
    np.testing.assert_allclose(halo["velocity"], truth.velocity, atol=0.02 * vmax)
    assert halo["virial_ratio"] == pytest.approx(1, abs=0.15)
    assert halo["axis_ratios"].min() > 0.95
    assert (halo["host"], halo["caustic"], halo["spurious"]) == (-1, False, False)


def test_spin_and_dispersion_of_a_turning_halo():
    mock = Mock(32**3, a=0.5)
    ids = mock.add_halo(NFW(4000, 8, (5, 5, 5), extent=0.7))
    r = 0.5 * (mock.x - 5)
    mock.v += np.cross((0, 0, 900), r)
    v = mock.v + mock.hubble * r
    catalogue = mock.catalogue()
    (halo,), rows = catalogue.halos, np.intersect1d(ids, catalogue.members(0).astype(int)) - 1
    expected = np.cross(r[rows], v[rows] - v[rows].mean(axis=0)).mean(axis=0)
    assert expected[2] > 5 * np.abs(expected[:2]).max()
    np.testing.assert_allclose(halo["spin"], expected, atol=0.02 * expected[2])
    assert halo["dispersion"] == pytest.approx(np.sqrt(v[rows].var(axis=0).mean()), rel=0.01)


def test_shape_of_a_triaxial_halo():
    mock = Mock(40**3)
    mock.add_halo(NFW(8000, 8, (5, 5, 5), extent=0.7), stretch=(0.5, 1, 0.75))
    np.testing.assert_allclose(mock.catalogue().halos[0]["axis_ratios"], (0.75, 0.5), atol=0.03)


def test_unequal_masses_are_weighed():
    mock, truth = Mock(32**3), NFW(6000, 8, (5, 5, 5))
    mock.add_halo(truth)
    particles = mock.particles()
    # The same halo again, from particles of two masses that are mixed at random.
    mass = np.where(particles.ids % 2, 0.5, 1.5).astype(np.float32)[:, None]
    (halo,) = find_halos(serial(), particles._replace(mass=mass), mock.box).halos.rows
    r = np.linalg.norm(mock.x - halo["position"], axis=1)
    expected = mass[r < halo["r200c"]].sum() * mock.box.particle_mass
    assert halo["m200c"] == pytest.approx(expected, rel=1e-6)
    assert halo["m200c"] == pytest.approx(6000 * mock.box.particle_mass, rel=0.03)


def test_a_zoom_is_linked_at_the_spacing_of_its_lightest_particles():
    mock = Mock(32**3)
    mock.add_halo(NFW(2000, 8, (5, 5, 5)))
    fine = mock.particles()
    expected = mock.catalogue().groups["size"].tolist()
    # Far from the halo, one particle stands for 64.
    far = mock.x[:, 0] > 10
    zoom = fine.select(~far | (fine.ids % 64 == 0))
    mass = np.where(far[zoom.ids - 1], 64, 1)
    box = replace(
        mock.box, particle_count=zoom.size, particle_mass=mock.box.particle_mass * mass.mean()
    )
    zoom = zoom._replace(mass=(mass / mass.mean()).astype(np.float32)[:, None])
    groups = find_halos(serial(), zoom, box).groups.rows
    assert groups["size"].tolist() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("listed", [overdensity.MOST_LISTED, 100], ids=["particles", "shells"])
def test_hosts_of_a_zoom_count_the_heavy_particles_that_are_not_linked(listed, monkeypatch):
    monkeypatch.setattr(overdensity, "MOST_LISTED", listed)
    mock = Mock(32**3)
    mock.add_halo(NFW(1500, 8, (5, 5, 5)))
    mock.add_halo(NFW(700, 8, (15, 15, 15)))
    fine = mock.particles()
    # The second halo keeps a light core. Around it one particle stands for 64.
    r = np.linalg.norm(mock.x - 15, axis=1)
    coarse = (r > 0.06) & (r < 6)
    weights = np.where(coarse, 64.0 * (fine.ids % 64 == 0), 1)
    zoom, mock.x, weights = fine.select(weights > 0), mock.x[weights > 0], weights[weights > 0]
    mean = weights.mean()
    box = replace(mock.box, particle_count=zoom.size, particle_mass=mock.box.particle_mass * mean)
    zoom = zoom._replace(mass=(weights / mean).astype(np.float32)[:, None])
    clean, mixed = find_halos(serial(), zoom, box).halos.rows
    assert mixed["m200m"] > 2 * mixed["mass"]
    for halo in (clean, mixed):
        direct = mock.direct_mass(halo["position"], 200 * mock.critical, weights)
        assert halo["m200c"] == pytest.approx(direct, rel=2e-3 if listed == 100 else 1e-6)
    inside = weights[np.linalg.norm(mock.x - mixed["position"], axis=1) < mixed["r200c"]]
    assert mixed["contamination"] == pytest.approx(inside[inside > 1].sum() / inside.sum())
    assert clean["contamination"] == 0


def test_a_group_too_large_for_a_rank_is_split_from_a_sample():
    mock, host = Mock(40**3), NFW(10_000, 6, (19.9, 10, 10))
    mock.add_halo(host)
    place = (19.9 + 0.6 * mock.r200c(host), 10, 10)
    planted = mock.add_halo(NFW(1200, 15, place, (0, 900, 0), extent=0.4))
    whole, sampled = mock.catalogue(), mock.catalogue(Settings(max_members=4000))
    assert (whole.settings["max_members"], sampled.settings["max_members"]) == (0, 4000)
    assert np.array_equal(np.sort(sampled.group_members(0)), np.sort(whole.group_members(0)))
    assert sampled.halos["host"].tolist() == [-1, 0]
    # The sample holds some 3,000 of the host's members and 200 of the subhalo's: three sigma.
    for column in ("size", "mass", "vmax"):
        assert (np.abs(sampled.halos[column] / whole.halos[column] - 1) < (0.055, 0.21)).all()
    assert sampled.halos["m200c"][0] == pytest.approx(whole.halos["m200c"][0], rel=0.01)
    assert np.isin(sampled.members(1), planted).mean() > 0.85
    apart = (mock.x[sampled.members(0) - 1] - sampled.halos["position"][0] + 10) % 20 - 10
    assert (np.diff(np.linalg.norm(apart, axis=1)) > -1e-7).all()


def test_groups_are_sampled_only_if_memory_is_short(monkeypatch):
    sizes = Share(np.arange(3), np.array([5_000_000, 4_000_000, 100]))
    for spare, expected in (
        ((2e9, 2, np.inf), 5e6),
        ((1e9, 2, np.inf), 2**21),
        ((9e9, 1, 3e8), 2**20),
    ):
        monkeypatch.setattr(memory, "spare_memory", lambda _, spare=spare: memory.Spare(*spare))
        assert memory.members_that_fit(serial(), sizes) == expected


def test_the_finder_holds_no_copy_of_the_particles(monkeypatch):
    for module, name in ((fof, "REGION"), (members, "BATCH"), (overdensity, "BATCH")):
        monkeypatch.setattr(module, name, 1 << 14)
    mock = Mock(100**3)
    for centre in np.random.default_rng(1).random((8, 3)):
        mock.add_halo(NFW(3000, 8, tuple(20 * centre)))
    particles = mock.particles()
    field().catalogue()  # loads the kernels
    tracemalloc.start()
    found = find_halos(serial(), particles, mock.box)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found.halos.rows) >= 8
    assert peak < 20 * particles.size  # the particles take 33 bytes each


@pytest.mark.parametrize("unbind", [True, False])
def test_planted_subhalo_is_found_with_its_host(unbind):
    mock, host = Mock(40**3), NFW(10_000, 6, (10, 10, 10))
    mock.add_halo(host)
    place = (10 + 0.5 * mock.r200c(host), 10, 10)
    planted = mock.add_halo(NFW(400, 15, place, (0, 700, 0), extent=0.4))
    catalogue = mock.catalogue(Settings(unbind=unbind))
    assert catalogue.halos["host"][catalogue.halos["group"] == 0].tolist() == [-1, 0]
    subhalo, ids = catalogue.halos[1], catalogue.members(1)
    assert np.linalg.norm(subhalo["position"] - place) < 0.02
    shared = np.isin(ids, planted).sum()
    assert shared > 0.7 * len(planted)
    assert shared > (0.9 if unbind else 0.6) * len(ids)
    assert not np.isin(ids, catalogue.members(0)).any()
    if unbind:
        np.testing.assert_allclose(subhalo["velocity"], (0, 700, 0), atol=30)


def test_small_halo_does_not_take_the_mass_of_its_surroundings():
    mock = Mock(64**3)
    mock.add_halo(NFW(100, 10, (10, 10, 10), extent=1))
    # A hot medium at 170 times the mean, which would make M200m several times too large.
    side = np.cbrt(8000 / 170) * mock.box.mean_spacing
    mock.add(10 + side * (mock.rng.random((8000, 3)) - 0.5), mock.rng.normal(0, 3000, (8000, 3)))
    (halo,) = mock.catalogue().halos
    m200c = mock.direct_mass(halo["position"], 200 * mock.critical)
    assert mock.direct_mass(halo["position"], 200 * MEAN_DENSITY) > 3 * m200c
    assert halo["m200c"] == pytest.approx(m200c)
    assert halo["m200c"] <= halo["mvir"] <= halo["m200m"] < 2 * halo["m200c"]


def test_a_stream_through_a_halo_is_unbound():
    mock = Mock(32**3)
    mock.add_halo(NFW(4000, 8, (10, 10, 10)))
    stream = mock.add(10 + mock.rng.normal(size=(400, 3)) * (0.3, 0.08, 0.08), (5000, 0, 0))
    catalogue = mock.catalogue()
    assert np.isin(stream, catalogue.group_members(0)).mean() > 0.95
    assert len(catalogue.halos) == 1
    assert not np.isin(stream, catalogue.members(0)).any()
    assert np.abs(catalogue.halos[0]["velocity"]).max() < 30


def crossing_streams(speed, dispersion, overdensity):
    """Two cylinders, 3 Mpc/h long, that flow along x and along y through one point."""
    mock, count = Mock(64**3, size=12.0), 1500
    radius = np.sqrt(count * mock.box.mean_spacing**3 / overdensity / (3 * np.pi))
    for axes in ([0, 1, 2], [1, 0, 2]):
        along, area, turn = mock.rng.random((3, count))
        across = radius * np.sqrt(area) * np.exp(2j * np.pi * turn)
        x = np.column_stack((3 * along - 1.5, across.real, across.imag))
        v = mock.rng.normal((speed, 0, 0), dispersion, (count, 3))
        mock.add(6 + x[:, axes], v[:, axes])
    return mock


@pytest.mark.parametrize("overdensity", [200, 1000])
@pytest.mark.parametrize(("speed", "dispersion"), [(300, 0), (300, 10), (1000, 10)])
def test_cold_streams_that_cross_give_no_bound_halo(speed, dispersion, overdensity):
    catalogue = crossing_streams(speed, dispersion, overdensity).catalogue()
    assert catalogue.groups["size"][0] > 2000
    assert catalogue.groups["caustic"].all()
    assert len(catalogue.halos) == 0


@pytest.mark.parametrize(("speed", "unbind"), [(300, False), (100, True)])
def test_streams_are_flagged_without_unbinding_or_if_too_slow_to_escape(speed, unbind):
    halos = crossing_streams(speed, 10, 1000).catalogue(Settings(unbind=unbind)).halos
    assert len(halos) > 0
    assert halos["caustic"].all()


def test_flat_protohalos_and_light_halos_are_flagged_but_kept():
    mock = Mock(32**3)
    cases = [(2000, (1, 0.9, 0.8)), (1000, (1, 0.9, 0.1)), (100, (1, 1, 1))]
    for i, (count, _) in enumerate(cases):
        mock.add_halo(NFW(count, 8, (3 + 6 * i, 5, 5)))
    particles = mock.particles()
    # Whatever ends near a halo began in that halo's blob, and all blobs lie on the box's corner.
    axes = np.array([axes for _, axes in cases])[(mock.x[:, 0] // 6).astype(int) % 3]
    start = 0.05 * mock.rng.normal(size=axes.shape) * axes
    initial = particles._replace(position=to_fixed_point(start))
    limit = 600 * mock.box.particle_mass
    halos = mock.catalogue(origin=starting_at(initial, limit)).halos
    np.testing.assert_allclose(halos["sphericity"][:2], (0.8, 0.1), atol=0.06)
    assert halos["sphericity"][2] > 0.6
    np.testing.assert_allclose(halos["limit_ratio"], halos["size"] / 600)
    assert halos["spurious"].tolist() == [False, True, True]
    assert not halos["caustic"].any()

    with pytest.raises(InputError, match=r"start: ParticleIDs: .* not the snapshot's initial"):
        mock.catalogue(origin=starting_at(initial._replace(ids=initial.ids + 9)))


@pytest.mark.parametrize("region", [fof.REGION, 300])
def test_groups_are_those_of_scipy(region, monkeypatch):
    monkeypatch.setattr(fof, "REGION", region)
    mock = field()
    catalogue = mock.catalogue(Settings(linking_length=0.3, min_members=10))
    tree = cKDTree(mock.x % 20, boxsize=20)
    labels = connected_components(tree.sparse_distance_matrix(tree, 0.3 * 20 / 24))[1]
    large = np.flatnonzero(np.bincount(labels) >= 10)
    expected = {frozenset(1 + np.flatnonzero(labels == label)) for label in large}
    found = [frozenset(catalogue.group_members(g)) for g in range(len(catalogue.groups))]
    assert set(found) == expected
    assert list(map(len, found)) == sorted(map(len, expected), reverse=True)


def tangled():
    """The mock field, with unequal masses and a thread that winds through every rank."""
    mock = field()
    t = np.linspace(0, 20, 900, endpoint=False)
    mock.add(np.column_stack((t, 2 * t + 5, 3 - t)), 0)
    particles = mock.particles()
    mass = mock.rng.uniform(0.7, 1.3, (particles.size, 1)).astype(np.float32)
    return particles._replace(mass=mass), mock.box


def write_tangled(comm, path, max_members):
    if comm.size > 1:  # and in many batches, where one rank has one
        fof.REGION = members.BATCH = overdensity.BATCH = 700
        table_files.CHUNK_BYTES = 5000
    particles, box = tangled()
    initial = particles._replace(position=particles.position[::-1])
    # Uneven shares, and none for rank 0 if there are others.
    owner = np.random.default_rng(comm.size).integers(comm.size**2, size=particles.size)
    owner = np.maximum(np.sqrt(owner).astype(int), comm.size > 1)
    origin = starting_at(initial.select(owner[::-1] == comm.rank), 1e13, comm)
    found = find_halos(
        comm, particles.select(owner == comm.rank), box, Settings(max_members=max_members), origin
    )
    write_catalogue(comm, path, found)


@pytest.mark.parametrize(("ranks", "max_members"), [(2, 0), (5, 1000)])
def test_catalogue_has_the_same_bits_on_any_number_of_ranks(ranks, max_members, tmp_path):
    write_tangled(serial(), tmp_path / "one.hdf5", max_members)
    on_ranks(ranks, write_tangled, tmp_path / "many.hdf5", max_members)
    one, many = (load_catalogue(tmp_path / name) for name in ("one.hdf5", "many.hdf5"))
    assert (one.halos["host"] >= 0).any()
    assert (one.groups["halos"] == 0).any()
    for table in ("groups", "halos", "ids"):
        assert getattr(one, table).tobytes() == getattr(many, table).tobytes(), table


def deal(comm):
    costs = np.array([[900, *[7] * 300], [], [500, 450, *[3] * 50]][comm.rank], np.int64)
    return np.bincount(deal_out(comm, costs), costs, comm.size)


def test_groups_are_dealt_out_evenly():
    load = np.sum(on_ranks(3, deal), axis=0)
    assert load.sum() == 4100
    assert np.ptp(load) < 20
