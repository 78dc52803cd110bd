"""From a rule's verdicts to a set of split cells that keeps the tree properly nested."""

from math import ceil

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.mesh.fields import PARENTS, SPLIT
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.tree import Tree
from nova_mpi.refinement.cells import Cells, Contents
from nova_mpi.refinement.rule import Rule


def choose_splits(
    tree: Tree,
    number: int,
    rule: Rule,
    contents: Contents,
    last: bool,
) -> np.ndarray:
    """The cells of a level to split, with their ghosts filled. Collective.

    A cell splits if the rule selects it or a neighbour, or if it is within two cells of one whose
    child wants to split. It must also have all its 26 neighbours on the level. On the `last` step
    of a level within its parent's, the parent is told which children want to split.

    A selection lasts one step more. RAMSES refines on the last step's counts, and without a like
    delay the centres of halos hold a tenth less mass than its do.
    """
    level, marks = tree.levels[number], tree.fields[number].marks
    seeds = level.grow(marks[:, PARENTS].copy()) | _selected(marks)
    threshold = ceil(rule.min_particles(number) * contents.unit)
    counts = contents.counts
    if rule.needs_marked and contents.marked is not None:
        counts = counts * (contents.marked > 0)
    index = _find_candidates(level.own_live, counts, threshold, marks)
    _record_verdicts(index, _ask(rule, Cells(number, tree, contents, index)), marks)
    level.halo.fill(marks)

    seeds |= _selected(marks)
    wanted = level.grow(seeds & level.live) & level.live
    shell = ~level.live
    shell[0] = 0
    split = wanted & ~level.grow(shell) if number > tree.base else wanted.copy()
    level.halo.fill(split)
    marks[:, SPLIT], marks[:, PARENTS] = split, 0
    if last and number > tree.base:
        tree.fields[number - 1].marks[:, PARENTS] = _parents_of(
            wanted, level, tree.levels[number - 1]
        )
    return split


def _ask(rule: Rule, cells: Cells) -> np.ndarray:
    verdicts = np.asarray(rule(cells))
    if verdicts.shape != (len(cells),):
        raise ValueError(f"the rule returned shape {verdicts.shape} for {len(cells)} cells")
    as_bytes = np.ascontiguousarray(verdicts, np.uint8)
    if as_bytes is not verdicts and (as_bytes != verdicts).any():
        raise ValueError("the rule must return booleans, or whole numbers from 0 to 255")
    return as_bytes


def _parents_of(cells: np.ndarray, level: Level, parent: Level) -> np.ndarray:
    parents = np.zeros(parent.size, np.uint8)
    _mark_parents(level.own, cells, level.parent_cell, parents)
    parent.halo.combine(parents)  # each bit has one source, so the sum is the union
    return parents


@kernel
def _find_candidates(
    rows: np.ndarray, count: np.ndarray, threshold: int, marks: np.ndarray
) -> np.ndarray:
    """The cells that hold enough particles, as 8 × oct + cell. The others lose their memory."""
    index, found = np.empty(8 * len(rows) + 1, np.int64), 0
    for row in rows:
        for cell in range(8):
            enough = count[row, cell] >= threshold
            marks[row, cell] *= enough
            index[found] = 8 * row + cell
            found += enough
    return index[:found]


@kernel
def _record_verdicts(index: np.ndarray, verdicts: np.ndarray, marks: np.ndarray) -> None:
    for i in range(len(index)):
        marks[index[i] >> 3, index[i] & 7] = verdicts[i]


@kernel
def _selected(marks: np.ndarray) -> np.ndarray:
    cells = np.zeros(len(marks), np.uint8)
    for row in range(len(marks)):
        for cell in range(8):
            cells[row] |= (marks[row, cell] != 0) << cell
    return cells


@kernel
def _mark_parents(
    rows: np.ndarray, cells: np.ndarray, parent_cell: np.ndarray, parents: np.ndarray
) -> None:
    for row in rows:
        parents[parent_cell[row] >> 3] |= (cells[row] != 0) << (parent_cell[row] & 7)
