"""A level's tables and sets of cells, against dense arrays of the whole box."""

import numpy as np
from engine import cell_coordinates, make_tree, to_mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

SIDE = 8  # cells of the base level


@st.composite
def ragged_levels(draw):
    """A level, and the base cells that are its live octs."""
    noise = np.random.default_rng(draw(st.integers(0, 1000))).random((SIDE,) * 3)
    split = noise < draw(st.sampled_from([0.004, 0.03, 0.5, 0.95]))
    return make_tree(3, [split]).levels[4], split


@given(ragged_levels())
def test_a_level_holds_the_split_cells_and_their_neighbours_and_links_them(ragged):
    level, split = ragged
    octs = cell_coordinates(level)[1:, 0] // 2
    rows = np.zeros(split.shape, int)
    rows[*octs.T] = np.arange(1, level.size)
    assert np.array_equal(rows > 0, ndimage.maximum_filter(split, 3, mode="wrap"))
    assert np.array_equal((rows > 0) & (rows < level.shell), split)

    tables, place, live = level.neighbours
    for step in np.indices((3, 3, 3)).reshape(3, -1).T - 1:
        entry, beside = place[1:] + step @ [16, 4, 1], tuple((octs + step).T % SIDE)
        assert np.array_equal(tables[entry], rows[beside])
        assert np.array_equal(live.view(np.int64)[entry // 64] >> entry % 64 & 1, split[beside])


@given(ragged_levels())
def test_inner_cells_have_only_live_neighbours(ragged):
    level, split = ragged
    inner = level.families.inner.view(np.uint8)[level.families.seat]
    found = to_mesh(level, np.unpackbits(inner[:, None], axis=1, bitorder="little"))
    live = split.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    assert np.array_equal(found == 1, ndimage.minimum_filter(live, 3, mode="wrap"))
