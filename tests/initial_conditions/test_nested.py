"""A zoom's initial conditions, against uniform ones of the same seed."""

import tracemalloc

import numpy as np
import pytest
from engine import wrapped
from hypothesis import given, settings
from hypothesis import strategies as st
from particle_files import started
from scipy.spatial import KDTree
from starts import SIZE, assert_same_bits, gaussian

from nova_mpi.core.errors import InputError
from nova_mpi.initial_conditions.kinds import open_start
from nova_mpi.initial_conditions.zoom.region import Nest
from nova_mpi.parallel.comm import serial
from nova_mpi.parameters.zoom import Zoom

CORNER = {"region": [[5.0, 390.0, 200.0], [-20.0, 410.0, 215.0]], "padding": 15.0, "buffer": 2}


def of_side(particles, box, side):
    """Those with the mass of a lattice of that side."""
    return particles.select(np.isclose(particles.mass[:, 0] * side**3, box.particle_count))


def same_sites(uniform, side, chosen, finest):
    """The uniform start's particles at the sites of a zoom's `chosen` ones."""
    index = np.unravel_index(chosen.ids.astype(int) - 1, (finest,) * 3)
    return uniform.select(np.ravel_multi_index(np.array(index) * side // finest, (side,) * 3))


def apart(one, other):
    return (one.position - other.position).view(np.int32) / 2**32


@pytest.mark.parametrize(
    ("n", "keys", "error"), [(16, {"outer_levels": 1}, 0.05), (15, {}, 0.05), (6, {}, 1e-4)]
)
def test_each_level_is_the_uniform_start_of_its_resolution(table, n, keys, error):
    """The error is a share of the second order. It vanishes where a patch is the whole box."""
    zoom = CORNER | {"levels": 2} | keys
    nested, box = started(serial(), gaussian(table, n, zoom=zoom, a_start=0.2))
    assert len(np.unique(nested.ids)) == box.particle_count
    assert nested.mass.mean(dtype=float) == pytest.approx(1, abs=1e-7)
    for side in {n >> keys.get("outer_levels", 0), n, 2 * n, 4 * n}:
        ours = of_side(nested, box, side)
        first, second = (
            same_sites(started(serial(), uniform)[0], side, ours, 4 * n)
            for uniform in (gaussian(table, side, a_start=0.2, lpt_order=i) for i in (1, 2))
        )
        assert apart(ours, second).std() < error * apart(second, first).std()
        second_order = (second.momentum - first.momentum).std()
        assert (ours.momentum - second.momentum).std() < error * second_order


def test_the_first_order_is_exact(table):
    keys = {"lpt_order": 1, "fixed_amplitudes": True, "paired_phases": True, "seed": 9}
    fine = of_side(*started(serial(), gaussian(table, 12, zoom=CORNER | {"levels": 2}, **keys)), 48)
    uniform = same_sites(started(serial(), gaussian(table, 48, **keys))[0], 48, fine, 48)
    np.testing.assert_allclose(fine.momentum, uniform.momentum, atol=1e-5 * fine.momentum.std())


def test_modes_that_repeat_have_the_right_power_and_leave_the_parents_alone(table):
    def new_modes(period, seed, centre=100.0):
        """The fine particles' momenta, less those from the parent's modes alone."""
        zoom = {"levels": 2, "region": [[centre] * 3], "padding": 45.0, "period": period}
        keys = {"zoom": zoom, "seed": seed, "lpt_order": 1}
        fine = of_side(*started(serial(), gaussian(table, 16, **keys)), 64)
        parent = started(serial(), gaussian(table, 16, **keys | {"zoom": None}))[0].momentum
        wave = np.fft.fftfreq(16, 1 / 16)
        to_fine = np.exp(2j * np.pi * np.outer((np.arange(64) + 0.5) / 64 - 1 / 32, wave)) / 16
        modes = np.fft.fftn(parent[:, 0].reshape(16, 16, 16))
        smooth = np.einsum("ai,bj,ck,ijk", *3 * [to_fine], modes, optimize=True).real.ravel()
        return dict(zip(fine.ids, fine.momentum[:, 0] - smooth[fine.ids - 1], strict=True))

    exact, repeating = (np.array([*new_modes(period, 1).values()]) for period in (64, 16))
    assert repeating.std() == pytest.approx(exact.std(), rel=0.15)
    assert np.corrcoef(exact, repeating)[0, 1] < 0.6
    here, beside, other = new_modes(16, 1), new_modes(16, 1, 130.0), new_modes(16, 2)
    shared = np.array([(here[i], beside[i], other[i]) for i in here.keys() & beside.keys()]).T
    assert len(shared[0]) > 100
    np.testing.assert_allclose(shared[0], shared[1], atol=1e-4 * exact.std())
    assert abs(np.corrcoef(shared[0], shared[2])[0, 1]) < 0.5


@settings(max_examples=25)
@given(
    st.lists(st.tuples(*3 * [st.floats(-0.3, 0.3)]), min_size=1, max_size=4),
    st.floats(-2, 2),
    st.floats(0, 0.3),
    st.integers(3, 7),
    st.integers(1, 3),
)
def test_the_lattices_fill_the_box_once_and_the_finest_covers_the_region(
    points, shift, padding, n, levels
):
    points = np.array(points) + shift
    nest = Nest(Zoom(levels=levels, region=points.tolist(), padding=padding, buffer=1), n, 1.0)
    finest, level_of = nest.sides[-1], []
    for level, side in enumerate(nest.sides):
        patch, filled = nest.patch(level), np.zeros((side,) * 3, int)
        cells = np.ix_(*(corner + np.arange(patch.width) for corner in patch.corner))
        filled[tuple(along % side for along in cells)] = nest.has_particle(level, *cells)
        assert filled.sum() == nest.counts()[level]
        level_of.append(np.kron(filled, np.ones((finest // side,) * 3, int)))
    assert (sum(level_of) == 1).all()
    inside = np.array([*points, points.mean(axis=0), points[0] + [padding, 0, 0]])
    inside = inside[(abs(inside - points.mean(axis=0)) < 0.25).all(axis=1)]
    assert level_of[-1][tuple((np.floor(inside * finest).astype(int) % finest).T)].all()


def test_shells_are_as_thick_as_the_buffer(table):
    zoom = CORNER | {"levels": 3, "buffer": 3}
    particles, box = started(serial(), gaussian(table, 8, zoom=zoom, a_start=1e-4, lpt_order=1))
    fine, heavy = (of_side(particles, box, side).position / 2**32 for side in (64, 16))
    gap = KDTree(fine, boxsize=1).query(heavy)[0].min() * 32
    assert gap == pytest.approx(3, abs=0.87)  # a shell is made of whole cells
    assert abs(wrapped(fine.mean(axis=0))[0]) > 0.2  # it lies on both sides of the boundary


def test_memory_follows_the_region(table):
    zoom = {"levels": 7, "region": [[0.0, 0.0, 0.0]], "padding": 1.0, "period": 32, "buffer": 2}
    start = open_start(serial(), gaussian(table, 16, zoom=zoom))
    assert start.counts[-1] > 500 and start.provenance
    tracemalloc.start()
    start.particles()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8  # one field on the whole finest lattice would take 3e10


@pytest.mark.parametrize(("levels", "warns"), [(6, False), (8, True)])
def test_masses_too_unequal_for_the_mesh_draw_a_warning(table, warnings_logged, levels, warns):
    zoom = {"levels": levels, "region": [[0.0, 0.0, 0.0]]}
    open_start(serial(), gaussian(table, 16, zoom=zoom)).announce()
    assert any("coarsely rounded" in message for message in warnings_logged) == warns


def test_a_zoom_has_the_same_bits_on_any_number_of_ranks(table):
    deep = gaussian(table, 12, zoom=CORNER | {"levels": 3, "period": 24, "outer_levels": 1})
    assert_same_bits(4, [deep, gaussian(table, 2, zoom=CORNER | {"levels": 1})])


@pytest.mark.parametrize(
    ("zoom", "keys", "message"),
    [
        ({"levels": 1, "region": None}, {}, "region is missing"),
        ({"levels": 0}, {}, "levels must be 1 or more"),
        ({"levels": 1, "region": [[1.0, 2.0]]}, {}, "list of points"),
        ({"levels": 1, "outer_levels": 3}, {}, "must halve particles_per_side = 12"),
        ({"levels": 1}, {"lpt_order": 3}, "no 3LPT. Set initial_conditions.lpt_order = 2"),
        ({"levels": 1}, {"load": "glass"}, "glass cannot be nested. Set initial_conditions.load"),
        ({"levels": 30}, {}, "a seed has modes for"),
        ({"levels": 14}, {}, r"zoom.levels: 14 levels .* need about .*B of memory"),
        ({"levels": 3}, {"box_size": SIZE / 200}, r"power_spectrum: .* covers k = 0.0001 to 100"),
    ],
)
def test_zooms_that_are_refused(table, zoom, keys, message):
    with pytest.raises((InputError, ValueError), match=message):
        started(serial(), gaussian(table, 12, zoom=CORNER | zoom, **keys))
