"""Glass loads, against direct Fourier sums and the lattice that has the same modes."""

import numpy as np
import pytest
from engine import wrapped
from particle_files import started
from scipy.spatial import KDTree
from starts import assert_same_bits, density_modes, fourier_sum, gaussian

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.glass import make_tile, tile_side
from nova_mpi.initial_conditions.kinds import open_start
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.parallel.comm import serial

N = 16


def test_a_glass_is_smooth_and_has_no_preferred_direction():
    tile = make_tile(N)
    modes, m = fourier_sum(tile, N + 3)
    over_shot_noise = abs(modes) ** 2 * N**3
    assert over_shot_noise[m < N / 4].mean() < 1e-5
    assert over_shot_noise.max() < 0.02 * N**3  # a lattice has peaks of N³
    x = tile / 2**32
    distance, neighbour = KDTree(x, boxsize=1).query(x, [2])
    assert distance.min() * N > 0.7
    bonds = wrapped(x[neighbour[:, 0]] - x) / distance
    assert (bonds**4).mean() == pytest.approx(1 / 5, abs=0.01)  # 1/3 along a lattice's axes


@pytest.mark.parametrize(("n", "side"), [(8, 8), (37, 37), (96, 32), (100, 50), (1024, 32)])
def test_tiles_fill_the_box(n, side):
    assert tile_side(n) == side


def test_a_glass_carries_the_lattices_modes(table):
    keys = {"a_start": 0.1, "fixed_amplitudes": True}
    lattice, _ = density_modes(gaussian(table, N, **keys), N // 4)
    glass, _ = density_modes(gaussian(table, N, load="glass", **keys), N // 4)
    assert np.std(glass - lattice) < 0.05 * np.std(lattice)
    assert np.std(glass) == pytest.approx(np.std(lattice), rel=0.005)


def test_a_tiled_glass_moves_along_its_displacement(table, monkeypatch):
    monkeypatch.setattr("nova_mpi.initial_conditions.glass._LEAST_TILE", 6)
    start = open_start(serial(), gaussian(table, 18, load="glass", lpt_order=1))
    particles, cosmology, a = start.particles(), start.cosmology, start.a
    assert sorted(particles.ids) == list(range(1, 18**3 + 1))
    sites = start.unperturbed(particles.ids)
    assert abs(fourier_sum(sites, 3)[0]).max() < 1e-8  # no wave is longer than a tile
    shift = (particles.position - sites).view(np.int32) / 2**32
    rate = a * a * cosmology.hubble(a) * cosmology.growth_rate(a)
    np.testing.assert_allclose(particles.momentum / rate, shift, atol=1e-5 * shift.std())
    on_lattice = started(serial(), gaussian(table, 18, lpt_order=1))[0]
    assert particles.momentum.std() == pytest.approx(on_lattice.momentum.std(), rel=0.02)


def test_a_glass_can_come_from_a_file(table, tmp_path):
    tile, path = make_tile(4), tmp_path / "glass.hdf5"
    box = Box(Cosmology(1.0, 0.0, 0.7), 7.0, 1.0, len(tile), 1.0)
    write_snapshot(serial(), path, Particles.create(tile, 0 * tile, np.arange(len(tile))), box)
    start = open_start(serial(), gaussian(table, 8, load="glass", glass_file=path))
    sites = start.unperturbed(start.particles().ids) / 2**32
    assert KDTree(tile / 2**32, boxsize=1).query(2 * sites % 1)[0].max() < 1e-6
    assert len(np.unique(sites, axis=0)) == 8**3
    with pytest.raises(InputError, match=r"glass_file: .*glass.hdf5: its 64 particles"):
        started(serial(), gaussian(table, 10, load="glass", glass_file=path))


def test_a_glass_has_the_same_bits_on_any_number_of_ranks(table):
    cases = [gaussian(table, n, load="glass", lpt_order=order) for n, order in ((13, 3), (3, 1))]
    assert_same_bits(4, cases)
