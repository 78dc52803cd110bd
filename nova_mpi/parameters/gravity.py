"""The gravity solvers' keys, and which solver each key belongs to."""

from typing import Literal

from pydantic import Field

from nova_mpi.parameters.section import Section


class Gravity(Section):
    """The solver. A key that belongs to the other one is an error: `[refinement]`,
    `time.free_fall` and all of `[mesh]` but `base_level` and `fft` are the mesh's too, and
    `time.step_accuracy` the tree's."""

    solver: Literal["mesh", "tree"] = "mesh"
    """The adaptive mesh, or [TreePM between softened particles](tree.md)."""
    tolerance: float = Field(default=1e-4, ge=1e-5, le=0.1)
    """`mesh`: the largest residual that multigrid accepts on a refined level, as a share of that
    of the parent level's potential."""
    max_cycles: int = Field(default=100, ge=1)
    """`mesh`: the run stops with an error if a solve needs more V-cycles."""
    softening: Literal["fixed", "adaptive", "conservative", "nova"] = "fixed"
    """`tree`: `adaptive` lengths hold a number of neighbours, `conservative` adds the force that
    then conserves energy, and `nova` lets a length shrink only among isotropic neighbours."""
    softening_length: float = Field(default=1 / 30, ge=1e-5)
    """`tree`: Plummer-equivalent and comoving, in mean particle spacings; for the adaptive kinds,
    the least. Where masses differ, it goes as the cube root of a particle's mass."""
    neighbours: int = Field(default=60, ge=16, le=1000)
    """`tree`: the particles within an adaptive softening's kernel, its own included."""
    eta: float | None = Field(default=None, gt=1)
    """`tree`: a `nova` length shrinks where its neighbours' λmax/λmin is below this. By default
    1 + 3σ_q, with the scatter σ_q of that ratio among so many uniform particles."""
    force_accuracy: float = Field(default=0.002, ge=1e-9, le=0.1)
    """`tree`: a node is opened if its Σ m r² / d⁴ is above this share of a particle's force."""


# By solver and section. All other keys belong to both.
_OWN_KEYS: dict[str, dict[str, set[str] | bool]] = {
    "mesh": {
        "mesh": {"extra_levels", "max_level", "smallest_cell"},
        "refinement": True,
        "gravity": {"tolerance", "max_cycles"},
        "time": {"free_fall"},
    },
    "tree": {
        "gravity": {"softening", "softening_length", "neighbours", "eta", "force_accuracy"},
        "time": {"step_accuracy"},
    },
}


def other_solver(gravity: Gravity) -> tuple[str, dict[str, set[str] | bool]]:
    """Its name, and its own keys by section. True stands for the whole section."""
    name = "tree" if gravity.solver == "mesh" else "mesh"
    return name, _OWN_KEYS[name]
