"""Mass histories, trees and subhalos, and plots of a zoom, on halos that were planted."""

from dataclasses import replace

import numpy as np
import pytest
from cold_run import command
from matplotlib.figure import Figure
from mock_halos import NFW, Mock
from support import on_ranks

import nova_mpi
from nova_mpi import InputError
from nova_mpi.core.particles import Particles, to_fixed_point
from nova_mpi.io.reading import read_particles
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.parallel.comm import serial
from nova_mpi.statistics.maps import View, density_map, quick_density_map
from nova_mpi.statistics.region import fine_region


def new_axes():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def merger(tmp_path_factory):
    """A halo of 600 particles merges with one of 1,500. Then one of 250 falls in and survives."""
    directory = tmp_path_factory.mktemp("merger")
    for i, a in enumerate((0.6, 0.8, 1.0)):
        mock, host = Mock(24**3, a=a), NFW(2100 if i else 1500, 6, (10, 10, 10), extent=1)
        mock.add_halo(host)
        if not i:
            mock.add_halo(NFW(600, 8, (15, 10, 10), extent=1))
        place = (10 + 0.6 * mock.r200c(host), 10, 10) if a == 1 else (4, 10, 10)
        mock.add_halo(NFW(250, 15, place, (0, 500, 0), extent=0.7))
        mock.add_halo(NFW(400, 8, (3, 3, 3), extent=1))
        mock.write(directory / f"snapshot_{i:03d}.hdf5")
    command("trees", directory)
    return directory


def test_a_mass_history_follows_the_main_branch(merger, saved_figures, tmp_path):
    picture, unit = tmp_path / "history.png", Mock(24**3).box.particle_mass
    command("plot", "mass-history", merger, merger, "--mass", "bound", "-o", picture)
    trees = nova_mpi.load_trees(merger / "trees.hdf5")
    alone = [
        nova_mpi.plot_mass_history(source, None, "bound", ax=new_axes()).lines[0]
        for source in (trees, merger / "trees.hdf5")
    ]
    assert len(saved_figures[0].axes[0].lines) == 2
    for line in (*saved_figures[0].axes[0].lines, *alone):
        np.testing.assert_allclose(line.get_xdata(), [1.0, 0.8, 0.6])
        np.testing.assert_allclose(line.get_ydata() / unit, [2100, 2100, 1500], rtol=0.08)
    trees.halos["spurious"] = True
    line = nova_mpi.plot_mass_history(trees, 2, "bound", ax=new_axes()).lines[0]
    np.testing.assert_allclose(line.get_ydata() / unit, 400, rtol=0.08)
    assert line.get_label() == "halo 2 (spurious)"


def test_a_tree_joins_the_merger_and_keeps_the_subhalo_apart(merger):
    links, halos, subhalos = nova_mpi.plot_tree(merger, ax=new_axes()).collections
    points = {tuple(point) for point in np.round(halos.get_offsets(), 6).tolist()}
    assert points == {(0, 0.6), (0, 0.8), (0, 1), (1, 0.6), (2, 0.6), (2, 0.8)}
    assert subhalos.get_offsets().tolist() == [[2, 1]]
    across = [link for link in links.get_segments() if link[0, 0] != link[-1, 0]]
    np.testing.assert_allclose(across, [[(1, 0.6), (1, 0.8), (0, 0.8)]])


def test_subhalos_are_counted_for_their_own_host_alone(merger):
    halos = nova_mpi.load_catalogue(merger / "halos_002.hdf5").halos
    line = nova_mpi.plot_subhalos(merger, ax=new_axes()).lines[0]
    np.testing.assert_allclose(line.get_xydata(), [(halos["mass"][1], 1)])
    assert nova_mpi.plot_subhalos(merger, 2, ax=new_axes()).texts[-1].get_text() == "no subhalos"


def test_missing_and_outdated_trees_are_named(merger, tmp_path):
    Mock(24**3, a=0.9).write(tmp_path / "empty.hdf5")
    with pytest.raises(InputError, match=r"no such file\. `nova-mpi trees"):
        nova_mpi.plot_tree(tmp_path / "empty.hdf5")
    (tmp_path / "trees.hdf5").symlink_to(merger / "trees.hdf5")
    with pytest.raises(InputError, match="it has no halos"):
        nova_mpi.plot_tree(tmp_path / "empty.hdf5")
    (later := Mock(24**3, a=1.2)).add_halo(NFW(500, 8, (3, 3, 3)))
    with pytest.raises(InputError, match=r"does not hold halo 0 at a = 1\.2"):
        nova_mpi.plot_tree(later.write(tmp_path / "later.hdf5"))
    with pytest.raises(InputError, match="halo 9: snapshot 2 has 3 halos"):
        command("plot", "tree", merger / "trees.hdf5", "--halo", 9, "-o", tmp_path / "tree.png")


def zoom_particles(with_halos):
    """A lattice of 16³ in 20 Mpc/h. A cube of 5 Mpc/h about the corner is four times as fine."""
    coarse = (np.indices((16,) * 3).reshape(3, -1).T + 0.5) * 20 / 16
    fine = (np.indices((16,) * 3).reshape(3, -1).T + 0.5) * 5 / 16 - 2.5
    coarse = coarse[(np.abs(coarse - 10) < 7.5).any(axis=1)]
    x, v = np.vstack((fine, coarse)), np.zeros((len(fine) + len(coarse), 3))
    if with_halos:
        for total, halo, first in (
            (64**3, NFW(1000, 8, (19.9, 0.2, 0), extent=1), 0),
            (16**3, NFW(200, 8, (10, 10, 10), extent=1), len(fine)),
        ):
            (mock := Mock(total)).add_halo(halo)
            x[first:][: halo.count], v[first:][: halo.count] = mock.x, mock.v
    mass = np.repeat([1, 64], [len(fine), len(coarse)])
    box = Mock(64**3).box
    box = replace(box, particle_count=len(x), particle_mass=box.particle_mass * mass.mean())
    ids = 1 + np.arange(len(x))
    return Particles.create(to_fixed_point(x / 20), v / 2000, ids, mass / mass.mean()), box


@pytest.fixture(scope="module")
def zoom(tmp_path_factory):
    path = tmp_path_factory.mktemp("zoom") / "zoom.hdf5"
    return nova_mpi.open_run(write_snapshot(serial(), path, *zoom_particles(with_halos=True)))


@pytest.mark.parametrize("draw", [density_map, quick_density_map])
def test_a_uniform_zoom_shows_neither_its_lattices_nor_its_heavy_particles(draw):
    particles, box = zoom_particles(with_halos=False)
    view = View(pixels=64).on(fine_region(serial(), particles, box))
    assert view.width == pytest.approx(10)
    np.testing.assert_allclose((np.array(view.centre) + 10) % 20, 10, atol=1e-4)
    np.testing.assert_allclose(draw(serial(), particles, box, view), 1, atol=0.3)


def _region(comm, path):
    return fine_region(comm, *read_particles(comm, path))


def test_the_fine_region_is_the_same_on_three_ranks_and_a_second_species_has_none(zoom):
    assert on_ranks(3, _region, zoom.path) == [fine_region(serial(), *zoom.contents)] * 3
    particles, box = zoom.contents
    mixed = np.random.default_rng(0).integers(0, 2**32, particles.position.shape, np.uint32)
    assert fine_region(serial(), particles._replace(position=mixed), box) is None


def test_the_plots_of_a_zoom_show_its_fine_halo_and_not_the_heavier_coarse_one(zoom):
    halos = zoom.catalogue.halos
    fine, coarse = halos[0], halos[halos["mvir"].argmax()]
    axes = nova_mpi.plot_map(zoom, ax=new_axes(), width=20, pixels=32)
    circles = np.concatenate([circles.get_offsets() for circles in axes.collections])
    np.testing.assert_allclose(circles % 20, [fine["position"][:2]])
    counts = nova_mpi.plot_mass_function(zoom, ax=new_axes()).lines[0]
    np.testing.assert_allclose(counts.get_xydata(), [(fine["m200m"], 1 / 5**3)], rtol=1e-5)
    assert nova_mpi.density_profile(zoom).edges[[0, -1]] == pytest.approx(
        [5 / 16 / 50, 2 * fine["rvir"]]
    )
    assert coarse["contamination"] == 1
    nyquist = nova_mpi.plot_power(zoom, 16, ax=new_axes()).lines[1].get_xdata()[0]
    assert nyquist == pytest.approx(np.pi * 16 / 20)
