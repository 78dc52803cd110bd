"""From a rule's verdicts to a set of split cells that keeps the tree properly nested."""

from math import ceil

import numpy as np

from nova_mpi.compiled.access import at_least, load, read, write
from nova_mpi.compiled.jit import kernel
from nova_mpi.compiled.native import tables
from nova_mpi.compiled.simd import count_lanes, nonzero, packed, where
from nova_mpi.mesh.families import grow, no_cells, oct_in, set_oct
from nova_mpi.mesh.fields import MARKS, PARENTS, SPLIT
from nova_mpi.mesh.ghosts import list_straddlers
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import CELLS
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.halo import ADD_INTEGERS, COPY, exchange
from nova_mpi.parallel.messages import RECEIVE, SEND
from nova_mpi.refinement.cells import Cells, Contents
from nova_mpi.refinement.rule import Rule

_SELECTED = SPLIT  # until the splits are chosen, that column holds the selected cells


def choose_splits(
    tree: Tree, number: int, rule: Rule, contents: Contents, last: bool, *others: np.ndarray
) -> np.ndarray:
    """The cells of the own octs to split. Its one message also fills the ghosts of two `others`.

    A cell splits if the rule selects it or a neighbour, or if it is within two cells of one whose
    child wants to split. It must also have all its 26 neighbours on the level. On the `last` step
    of a level within its parent's, the parent is told which children want to split; see
    `hear_children`.

    A selection lasts one step more. RAMSES refines on the last step's counts, and without a like
    delay the centres of halos hold a tenth less mass than its do.
    """
    level, marks, counts = tree.levels[number], tree.fields[number].marks, contents.counts
    threshold = ceil(rule.min_particles(number) * contents.unit)
    marked = contents.marked if rule.needs_marked and len(contents.marked) else counts
    index, earlier = _find_candidates(level.own_live, counts, marked, threshold, marks)
    verdicts = _ask(rule, Cells(number, tree, contents, index))
    parent_marks = tree.fields[number - 1].marks if last and number > tree.base else marks[:0]
    return _choose(level, index, verdicts, earlier, marks, parent_marks, *others)


@kernel
def hear_children(level: Level, split: np.ndarray, marks: np.ndarray) -> None:
    """After the next level's last step: where a cut runs through an oct with `split` cells, its
    owner learns from the other ranks which children want to split."""
    halo = list_straddlers(level.stretches, split, level.domain.owners, level.halo.line)
    parents = np.empty(len(marks), np.int64)
    for row in halo.rows:
        parents[row] = marks[row, PARENTS]
    exchange(halo, tables((parents,)), RECEIVE, ADD_INTEGERS)  # each bit has one source
    for row in halo.rows:
        marks[row, PARENTS] = parents[row]


def _ask(rule: Rule, cells: Cells) -> np.ndarray:
    verdicts = np.asarray(rule(cells))
    if verdicts.shape != (len(cells),):
        raise ValueError(f"the rule returned shape {verdicts.shape} for {len(cells)} cells")
    as_bytes = np.ascontiguousarray(verdicts, np.uint8)
    if as_bytes is not verdicts and (as_bytes != verdicts).any():
        raise ValueError("the rule must return booleans, or whole numbers from 0 to 255")
    return as_bytes


@kernel
def _find_candidates(
    rows: np.ndarray, count: np.ndarray, marked: np.ndarray, threshold: int, marks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that hold enough particles, as 8 × oct + cell; the others lose their memory. Also
    the set of cells that the last step selected."""
    index, found = np.empty(8 * len(rows), np.uint32), 0
    earlier = np.zeros(len(marks), np.uint8)
    for row in rows:
        verdicts = read(marks, MARKS * row)
        enough = at_least(count, row, threshold) & at_least(marked, row, 1)
        earlier[row] = nonzero(verdicts)
        write(marks, MARKS * row, where(enough, verdicts, 0))
        write(index, found, packed(load(CELLS, 0), enough) + 8 * row)
        found += count_lanes(enough)
    return index[:found], earlier


@kernel
def _choose(
    level: Level,
    index: np.ndarray,
    verdicts: np.ndarray,
    earlier: np.ndarray,
    marks: np.ndarray,
    parent_marks: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
) -> np.ndarray:
    (_, faces, live, inner, seat), parent_cell = level.families, level.parent_cell
    for row in range(len(marks)):
        marks[row, _SELECTED] = earlier[row]
    for i in range(len(index)):
        row, cell = index[i] >> 3, index[i] & 7
        marks[row, cell] = verdicts[i]
        marks[row, _SELECTED] |= (verdicts[i] != 0) << cell
    exchange(level.halo, tables((one, other, marks)), SEND, COPY)

    cells, selected = no_cells(len(faces)), no_cells(len(faces))
    for row in range(1, len(marks)):
        set_oct(cells, seat[row], marks[row, PARENTS])
        set_oct(selected, seat[row], marks[row, _SELECTED])
    cells = grow(faces, cells)
    for family in range(len(faces)):
        cells[family] = (cells[family] | selected[family]) & live[family]
    cells = grow(faces, cells)
    for row in level.own_live[: len(level.own_live) if len(parent_marks) else 0]:
        wants = oct_in(cells, seat[row]) != 0
        parent_marks[parent_cell[row] >> 3, PARENTS] |= wants << (parent_cell[row] & 7)
    for family in range(len(faces)):
        cells[family] &= inner[family]
    split = np.empty(len(marks), np.uint8)
    for row in range(len(marks)):
        marks[row, SPLIT] = split[row] = oct_in(cells, seat[row])
        marks[row, PARENTS] = 0
    return split
