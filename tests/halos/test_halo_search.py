"""The finder's searches and sums, against brute force."""

import numpy as np
from engine import wrapped
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from nova_mpi.core.particles import from_fixed_point, to_fixed_point
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.halos.search.boxes import nest_boxes
from nova_mpi.halos.search.curve import Curve
from nova_mpi.halos.search.links import link
from nova_mpi.halos.search.neighbours import nearest
from nova_mpi.halos.search.potential import potential


@st.composite
def clouds(draw, least=1):
    """Clumps of any width, some across the boundary, some with points that coincide."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    centres = np.append(rng.random((draw(st.integers(0, 4)), 3)), [[0, 0, 0]], axis=0)
    widths = rng.choice([0, 1e-6, 1e-3, 0.02, 0.3], len(centres))
    clump = rng.integers(len(centres), size=draw(st.integers(least, 500)))
    position = to_fixed_point(
        centres[clump] + widths[clump, None] * rng.normal(size=(len(clump), 3))
    )
    if draw(st.booleans()):
        position = position[np.argsort(hilbert_keys(position))]
    return from_fixed_point(position)


def distances(a, b):
    return np.linalg.norm(wrapped(a[:, None] - b), axis=2)


@given(clouds(), st.sampled_from([1e-6, 7e-4, 0.011, 0.13]))
def test_links_join_exactly_the_chains_of_friends(x, length):
    labels = connected_components(distances(x, x) <= length)[1]
    first = np.unique(labels, return_index=True)[1]
    assert np.array_equal(link(nest_boxes(x), length), first[labels])


@given(clouds(least=20), st.integers(2, 20))
def test_nearest_neighbours(x, k):
    apart, neighbours = distances(x, x), np.empty((len(x), k), np.int32)
    mass = np.linspace(1, 2, len(x))
    radius, inside = nearest(nest_boxes(x), mass, k, neighbours)
    closest = np.sort(apart)[:, :k]
    np.testing.assert_allclose(np.take_along_axis(apart, neighbours, 1), closest, atol=1e-14)
    np.testing.assert_allclose(radius, closest[:, -1], atol=2e-10)
    weight = (1 - (apart / radius[:, None]) ** 2).clip(0)
    distinct = closest[:, -1] > 0
    np.testing.assert_allclose(inside[distinct], (weight @ mass)[distinct], rtol=1e-6)


@given(clouds(), clouds(), st.floats(1e-4, 0.9))
def test_spheres_hold_the_points_within_their_radius(x, centres, largest):
    radii = np.linspace(largest / 9, largest, len(centres))
    chunks = Curve(to_fixed_point(x)).in_spheres(to_fixed_point(centres), radii)
    sphere, row, r = map(np.concatenate, zip(*chunks, strict=True))
    apart, order = distances(centres, x), np.lexsort((row, sphere))
    assert np.array_equal((sphere[order], row[order]), np.nonzero(apart <= radii[:, None]))
    np.testing.assert_allclose(r, apart[sphere, row], atol=1e-14)


@given(clouds(least=2), st.sampled_from([1e-5, 1e-3, 1e-2]))
def test_potential_agrees_with_direct_summation(x, softening):
    mass = 1e9 * (1 + np.arange(len(x)) % 3)
    inverse = 1 / np.hypot(np.linalg.norm(x[:, None] - x, axis=2), softening)
    np.fill_diagonal(inverse, 0)
    np.testing.assert_allclose(
        potential(nest_boxes(x), mass, softening), -inverse @ mass, rtol=0.03
    )
