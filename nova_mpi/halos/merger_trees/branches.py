"""Real or spurious, judged on a halo's whole history, as Lovell et al. (2014) do."""

import numpy as np

from nova_mpi.halos.spurious import is_spurious
from nova_mpi.parallel.rows import best_of_each


def judge_branches(nodes: np.ndarray) -> None:
    """Sets `branch`, `peak_mass`, `half_mass_sphericity` and `spurious`, for whole trees.

    A branch is a chain of main progenitors, and is named by its last halo. Pointers are rows.
    """
    rows, descendant = np.arange(len(nodes)), nodes["descendant"]
    goes_on = (descendant >= 0) & (nodes["main_progenitor"][descendant] == rows)
    branch = np.where(goes_on, descendant, rows)
    while (branch[branch] != branch).any():
        branch = branch[branch]

    def chosen(score: np.ndarray) -> np.ndarray:
        """For each halo, the row in its branch with the highest score."""
        best, found = best_of_each(None, branch, score, rows), rows.copy()
        found[branch[best]] = rows[best]
        return found[branch]

    peak = chosen(nodes["mass"])
    grown = 2 * nodes["mass"] >= nodes["mass"][peak]
    first_grown = chosen(np.where(grown, -nodes["a"], -np.inf))
    nodes["branch"], nodes["peak_mass"] = branch, nodes["mass"][peak]
    judged = np.empty(len(nodes), [("sphericity", "f8"), ("limit_ratio", "f8")])
    judged["sphericity"] = nodes["sphericity"][first_grown]
    judged["limit_ratio"] = nodes["limit_ratio"][peak]
    nodes["half_mass_sphericity"] = judged["sphericity"]
    nodes["spurious"] = is_spurious(judged)
