"""An octree for each cell. Its shape and every sum over it depend on the cell's particles alone."""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import load_at
from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import (
    above,
    first_lanes,
    largest,
    magnitude,
    maximum,
    splat,
    total,
    where,
)
from nova_mpi.core.particles import POSITION_BITS
from nova_mpi.gravity.tree.cells import cell_of, count_by_cell
from nova_mpi.gravity.tree.columns import (
    CHILD,
    COUNT,
    DUE,
    FACTOR,
    FIRST,
    MASS,
    NODE_FIELDS,
    RADIUS,
    SPREAD,
    SUPPORT,
    UNLIKE,
    WEIGHT,
)

_LEAF = 16  # particles
FAR = 1e3  # where empty nodes and the padding of lists lie


class Octree(NamedTuple):
    """An oct is the eight children of a node, with each of their fields in a run of eight."""

    level: int  # of the cells
    roots: np.ndarray  # by cell: the oct of its eighths, or 0 if it is empty
    links: np.ndarray  # (octs, 8 × 3) int32
    nodes: np.ndarray  # (octs, 8 × NODE_FIELDS)
    points: np.ndarray  # (4 or 6, particles + 8): each node's particles are in one stretch
    due: np.ndarray  # by particle: the size of its last force, or 0 if it needs none


def build_octree(records: np.ndarray, level: int, softenings: bool) -> tuple[Octree, np.ndarray]:
    """Also returns the record of each of the tree's particles.

    With `softenings`, the tree has room for them, and needs `set_softenings`. Records that the
    caller does not keep are freed before the nodes are made.
    """
    counts = count_by_cell(records, level)
    room, octs = 2 + np.count_nonzero(counts) + len(records) // _LEAF * 2, 0
    while not octs:  # only a tight clump needs more room
        links = np.zeros((room, 24), np.int32)
        order, roots, octs = _split(records, level, np.cumsum(counts) - counts, counts, links)
        room *= 4
    links = links[:octs].copy()
    points = np.zeros((FACTOR + 1 if softenings else WEIGHT + 1, len(records) + 8), np.float32)
    due = _place(records, order, level, points)
    del records
    return Octree(level, roots, links, _measure(links, points), points, due), order


@kernel
def _split(
    records: np.ndarray, level: int, stops: np.ndarray, counts: np.ndarray, links: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fills `links`. Returns the particles' order, the roots, and the number of octs, or 0 if they
    do not fit. `stops` has at first the start of each cell's particles."""
    order = np.empty(len(records), np.uint32)
    for i in range(len(records)):
        cell = cell_of(records, i, level)
        order[stops[cell]] = i
        stops[cell] += 1
    roots, octs = np.zeros(len(counts), np.int32), 1
    unsplit = np.empty((len(links), 3), np.int32)  # by oct: its particles, and the bit to sort by
    scratch, place = np.empty((2, counts.max()), np.uint32), np.empty(8, np.uint32)
    for cell in range(len(counts)):
        if counts[cell] == 0:
            continue
        roots[cell] = row = octs
        put(unsplit, octs, stops[cell] - counts[cell], counts[cell], POSITION_BITS - 1 - level)
        octs += 1
        while row < octs:
            if octs + 9 > len(links):
                return order, roots, 0
            first, count, bit = unsplit[row, 0], unsplit[row, 1], unsplit[row, 2]
            _sort_by_octant(records, order[first : first + count], bit, scratch, place)
            start = 0
            for k in range(8):
                size, child = place[k] - start, 0
                if size > _LEAF and bit > 0:
                    put(unsplit, octs, first + start, size, bit - 1)
                    child, octs = octs, octs + 1
                else:
                    _sort_leaf(records, order, first + start, first + start + size)
                links[row, 8 * CHILD + k], links[row, 8 * COUNT + k] = child, size
                links[row, 8 * FIRST + k] = first + start
                start += size
            row += 1
    return order, roots, octs


@inline
def put(table: np.ndarray, row: int, a: int, b: int, c: int) -> None:
    table[row, 0], table[row, 1], table[row, 2] = a, b, c


@inline
def _sort_by_octant(
    records: np.ndarray, order: np.ndarray, bit: int, scratch: np.ndarray, place: np.ndarray
) -> None:
    """Leaves the end of each octant in `place`."""
    for k in range(8):
        place[k] = 0
    for j in range(len(order)):
        i = order[j]
        x, y, z = records[i, 0] >> bit & 1, records[i, 1] >> bit & 1, records[i, 2] >> bit & 1
        scratch[0, j], scratch[1, j] = i, x << 2 | y << 1 | z
        place[scratch[1, j]] += 1
    start = 0
    for k in range(8):
        start, place[k] = start + place[k], start
    for j in range(len(order)):
        order[place[scratch[1, j]]] = scratch[0, j]
        place[scratch[1, j]] += 1


@inline
def _sort_leaf(records: np.ndarray, order: np.ndarray, first: int, stop: int) -> None:
    """By the records' own values, since the order in which they arrived depends on the ranks."""
    for j in range(first + 1, stop):
        i, k = order[np.uint64(j)], j
        while k > first and _precedes(records, i, order[np.uint64(k - 1)]):
            order[np.uint64(k)] = order[np.uint64(k - 1)]
            k -= 1
        order[np.uint64(k)] = i


@inline
def _precedes(records: np.ndarray, i: int, j: int) -> bool:
    column = 0
    while records[i, column] == records[j, column] and column + 1 < records.shape[1]:
        column += 1
    return records[i, column] < records[j, column]


@kernel
def _place(records: np.ndarray, order: np.ndarray, level: int, points: np.ndarray) -> np.ndarray:
    """Fills `points`, and returns `Octree.due`."""
    floats, due = records.view(np.float32), np.empty(len(order), np.float32)
    size = 1 << POSITION_BITS - level
    for j in range(len(order)):
        i = order[j]
        for axis in range(3):
            points[axis, j] = (records[i, axis] & size - 1) * (1 / size)
        points[WEIGHT, j] = floats[i, MASS] if records.shape[1] > MASS else 1
        due[j] = floats[i, DUE]
    return due


@kernel
def _measure(links: np.ndarray, points: np.ndarray) -> np.ndarray:
    nodes = np.zeros((len(links), 8 * NODE_FIELDS), np.float32)
    for row in range(len(links)):
        for k in range(8):
            first = links[row, 8 * FIRST + k]
            stop = first + links[row, 8 * COUNT + k]
            if first == stop:
                nodes[row, k] = FAR
                continue
            # From the first particle, for the sake of rounding.
            x, y, z = points[0, first], points[1, first], points[2, first]
            mass = mx = my = mz = spread = widest = splat(0.0)
            for j in range(first, stop, 8):
                m = where(first_lanes(stop - j), load_at(points, WEIGHT, j), 0.0)
                mass, mx = mass + m, mx + m * (load_at(points, 0, j) - x)
                my, mz = my + m * (load_at(points, 1, j) - y), mz + m * (load_at(points, 2, j) - z)
            whole = max(total(mass), np.float32(1e-30))
            x, y, z = x + total(mx) / whole, y + total(my) / whole, z + total(mz) / whole
            for j in range(first, stop, 8):
                dx, dy = load_at(points, 0, j) - x, load_at(points, 1, j) - y
                dz = load_at(points, 2, j) - z
                r2 = where(first_lanes(stop - j), dx * dx + dy * dy + dz * dz, 0.0)
                spread, widest = spread + r2 * load_at(points, WEIGHT, j), maximum(widest, r2)
            for field, value in enumerate((x, y, z, whole)):
                nodes[row, 8 * field + k] = value
            nodes[row, 8 * RADIUS + k] = np.sqrt(largest(widest))
            nodes[row, 8 * SPREAD + k] = total(spread)
    return nodes


@kernel
def set_softenings(tree: Octree, order: np.ndarray, softenings: np.ndarray) -> None:
    """`softenings` has the support and the factor of each record."""
    links, nodes, points = tree.links, tree.nodes, tree.points
    for j in range(len(order)):
        points[SUPPORT, j], points[FACTOR, j] = softenings[order[j], 0], softenings[order[j], 1]
    for row in range(len(links)):
        for k in range(8):
            first = links[row, 8 * FIRST + k]
            stop = first + links[row, 8 * COUNT + k]
            widest, unlike = splat(0.0), 0
            for j in range(first, stop, 8):
                mask, support = first_lanes(stop - j), load_at(points, SUPPORT, j)
                widest = maximum(widest, where(mask, support, 0.0))
                odd = magnitude(support - points[SUPPORT, first])
                unlike |= mask & above(odd + magnitude(load_at(points, FACTOR, j)), 0.0)
            nodes[row, 8 * SUPPORT + k] = largest(widest)
            nodes[row, 8 * UNLIKE + k] = largest(widest) if unlike else 0.0
