"""The levels that follow the number of particles."""

import pytest
from engine import EINSTEIN_DE_SITTER

from nova_mpi.core.particles import Box
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.rule import complete_refinement


@pytest.mark.parametrize(
    ("side", "mesh", "levels"),
    [
        (64, {"extra_levels": 1, "smallest_cell": 1 / 16}, (7, 10)),
        (100, {"extra_levels": 1, "smallest_cell": 1 / 16}, (8, 10)),
        (64, {"smallest_cell": 1 / 16, "max_level": 8}, (6, 8)),
        (64, {"extra_levels": 1, "smallest_cell": 4, "base_level": 5}, (5, 5)),
    ],
)
def test_levels_are_set_in_particle_spacings(side, mesh, levels):
    start = {"kind": "pancake", "particles_per_side": side}
    table = {"initial_conditions": start, "mesh": mesh, "refinement": {"rule": "standard"}}
    box = Box(EINSTEIN_DE_SITTER, 10.0, 0.1, side**3, 1.0)
    mesh = complete_refinement(Parameters.model_validate(table), box).mesh
    assert (mesh.base_level, mesh.max_level) == levels
