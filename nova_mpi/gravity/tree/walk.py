"""Walking the tree: once for each group of nearby targets, which then share one list of sources."""

import mmap
from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import load_at, store_at
from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.simd import (
    above,
    count_lanes,
    first_lanes,
    maximum,
    nonzero,
    packed,
    splat,
    sqrt,
)
from nova_mpi.domain.hilbert import rank_of_key
from nova_mpi.gravity.tree.cells import AROUND, beside
from nova_mpi.gravity.tree.columns import CHILD, COUNT, FIRST, RADIUS, SPREAD, UNLIKE, WEIGHT
from nova_mpi.gravity.tree.octree import FAR, Octree, put
from nova_mpi.gravity.tree.plan import Plan

_GROUP_PAIRS = 4096  # a node is a group if its targets and its particles make no more pairs
_PADDING = 24  # the sums over a list read ahead


class Groups(NamedTuple):
    targets: np.ndarray  # the tree's particles that this rank works on, group by group
    edges: np.ndarray  # of the groups, among the targets
    cells: np.ndarray  # by group


class Opening(NamedTuple):
    """A node at a distance d from a group stands for its particles if it passes all these tests."""

    angle: float  # its radius is below this × d
    error: float  # Σ m r² / d⁴, the size of the force that a point mass lacks, is below this
    exact: float  # none of its particles is as near as this


class Lists(NamedTuple):
    """Room for a walk. It would hold every particle, but few walks reach far into it."""

    sources: np.ndarray  # as `Octree.points`, but from the corner of the group's cell
    queue: np.ndarray  # the links of the nodes that have been opened
    near: np.ndarray  # for the search for one target's neighbours


def make_lists(tree: Octree) -> Lists:
    images = AROUND if tree.level < 2 else 1  # so few cells are their own neighbours
    columns, particles = tree.points.shape
    room = _untouched(columns + 2, images * particles + _PADDING, np.float32)
    return Lists(room[:columns], _untouched(3, 8 * len(tree.links) + 8, np.int32), room[columns:])


def _untouched(rows: int, columns: int, dtype: type) -> np.ndarray:
    """An array whose pages cost nothing until they are used. `np.empty` would take pages that
    other arrays have used and freed, and so drive the next array to new ones."""
    pages = mmap.mmap(-1, rows * columns * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE)
    return np.ndarray((rows, columns), dtype, pages)


@kernel
def find_groups(tree: Octree, plan: Plan, rank: int) -> Groups:
    """Those that the plan gives to `rank`. Their bounds do not depend on it."""
    links, size = tree.links, len(tree.due)
    due, before = np.empty(size + 1, np.uint32), np.zeros(size + 1, np.int32)
    for i in range(size):
        due[before[i]] = i
        before[i + 1] = before[i] + (tree.due[i] > 0)
    edges, cells = np.empty(8 * len(links) + 1, np.int32), np.empty(8 * len(links), np.int32)
    edges[0] = 0
    stack, groups = np.empty((8 * 32, 3), np.int32), 0
    for cell in range(len(tree.roots)):
        if not plan.workers[cell, 0] <= rank < plan.workers[cell, 1]:
            continue
        root, depth = tree.roots[cell], 1
        start = links[root, 8 * FIRST]
        stop = links[root, 8 * FIRST + 7] + links[root, 8 * COUNT + 7]
        put(stack, 0, root, start, stop - start)
        while depth:
            depth -= 1
            child, first, count = stack[depth, CHILD], stack[depth, FIRST], stack[depth, COUNT]
            targets = before[first + count] - before[first]
            if child and targets * count > _GROUP_PAIRS:
                for k in range(7, -1, -1):
                    for link in range(3):
                        stack[depth, link] = links[child, 8 * link + k]
                    depth += 1
                continue
            done = np.int64(plan.cost[cell]) * (before[first] - before[start])
            place = plan.start[cell] + done // (before[stop] - before[start])
            if targets and rank_of_key(plan.cuts, place) == rank:
                for k in range(targets):  # only ever towards the front
                    due[edges[groups] + k] = due[before[first] + k]
                cells[groups], edges[groups + 1] = cell, edges[groups] + targets
                groups += 1
    return Groups(due[: edges[groups]].copy(), edges[: groups + 1], cells[:groups])


@inline
def _bounds(points: np.ndarray, targets: np.ndarray, axis: int) -> tuple[float, float]:
    low = high = points[axis, targets[0]]
    for i in targets:
        low, high = min(low, points[axis, i]), max(high, points[axis, i])
    return low, high


@inline
def _gap(x: Vector, bounds: tuple[float, float]) -> Vector:
    return maximum(maximum(bounds[0] - x, x - bounds[1]), splat(0.0))


@inline
def _cell_gap(shift: int, bounds: tuple[float, float]) -> float:
    return max(bounds[0] - (shift + 1), shift - bounds[1], 0.0)


@inline
def _look(table: np.ndarray, at: tuple, shift: tuple, box: tuple) -> tuple[tuple, Vector]:
    """The positions of eight sources, and their squared distances from the group's box."""
    x = load_at(table, *at[0]) + shift[0]
    y = load_at(table, *at[1]) + shift[1]
    z = load_at(table, *at[2]) + shift[2]
    dx, dy, dz = _gap(x, box[0]), _gap(y, box[1]), _gap(z, box[2])
    return (x, y, z), dx * dx + dy * dy + dz * dz


@inline
def _append_positions(sources: np.ndarray, size: int, position: tuple, mask: int) -> None:
    store_at(sources, 0, size, packed(position[0], mask))
    store_at(sources, 1, size, packed(position[1], mask))
    store_at(sources, 2, size, packed(position[2], mask))


@routine
def gather(
    tree: Octree, cell: int, targets: np.ndarray, reach: float, opening: Opening, lists: Lists
) -> int:
    """Lists the sources within `reach` of any target, and pads the list. Returns its length."""
    points, nodes, links = tree.points, tree.nodes, tree.links
    sources, queue = lists.sources, lists.queue
    box = _bounds(points, targets, 0), _bounds(points, targets, 1), _bounds(points, targets, 2)
    size = 0
    for k in range(AROUND):
        dx, dy, dz = k // 9 - 1, k // 3 % 3 - 1, k % 3 - 1
        gap = _cell_gap(dx, box[0]) ** 2 + _cell_gap(dy, box[1]) ** 2 + _cell_gap(dz, box[2]) ** 2
        if gap >= reach * reach:
            continue
        shift = np.float32(dx), np.float32(dy), np.float32(dz)
        # Eight nodes are judged at once, and queued without a branch. Leaves come last.
        queue[CHILD, 0] = tree.roots[beside(cell, dx, dy, dz, tree.level)]
        head, tail, leaves = 0, np.int64(queue[CHILD, 0] > 0), 0
        while head < tail:
            row = queue[CHILD, np.uint64(head)]
            head += 1
            position, d2 = _look(nodes, ((row, 0), (row, 8), (row, 16)), shift, box)
            radius = load_at(nodes, row, 8 * RADIUS)
            limit = radius + reach
            near = above(limit * limit, d2)
            limit = radius + maximum(load_at(nodes, row, 8 * UNLIKE), splat(opening.exact))
            whole = (
                near
                & above(d2 * (opening.angle * opening.angle), radius * radius)
                & above(d2 * d2 * opening.error, load_at(nodes, row, 8 * SPREAD))
                & above(d2, limit * limit)
            )
            opened, whole = near & ~whole, whole & above(reach * reach, d2)
            _append_positions(sources, size, position, whole)
            for field in range(WEIGHT, len(sources)):
                store_at(sources, field, size, packed(load_at(nodes, row, 8 * field), whole))
            size += count_lanes(whole)

            children = load_at(links, row, 8 * CHILD)
            inner = opened & nonzero(children)
            store_at(queue, CHILD, tail, packed(children, inner))
            tail += count_lanes(inner)
            for link in FIRST, COUNT:
                store_at(queue, link, leaves, packed(load_at(links, row, 8 * link), opened ^ inner))
            leaves += count_lanes(opened ^ inner)

        for leaf in range(leaves):
            j = queue[FIRST, leaf]
            stop = j + queue[COUNT, leaf]
            while j < stop:
                position, d2 = _look(points, ((0, j), (1, j), (2, j)), shift, box)
                near = first_lanes(stop - j) & above(reach * reach, d2)
                _append_positions(sources, size, position, near)
                for field in range(WEIGHT, len(sources)):
                    store_at(sources, field, size, packed(load_at(points, field, j), near))
                size, j = size + count_lanes(near), j + 8
    for field in range(len(sources)):
        for j in range(size, size + _PADDING, 8):
            store_at(sources, field, j, splat(FAR if field == 0 else 0.0))
    return size


@inline
def separation(sources: np.ndarray, j: int, points: np.ndarray, i: int) -> tuple[Vector, ...]:
    """From a target to eight sources."""
    dx, dy = load_at(sources, 0, j) - points[0, i], load_at(sources, 1, j) - points[1, i]
    return dx, dy, load_at(sources, 2, j) - points[2, i]


@inline
def distances(sources: np.ndarray, j: int, points: np.ndarray, i: int) -> tuple[Vector, Vector]:
    """r² and r."""
    dx, dy, dz = separation(sources, j, points, i)
    r2 = dx * dx + dy * dy + dz * dz
    return r2, sqrt(r2)
