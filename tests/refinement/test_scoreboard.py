"""The scoreboard's measures, on catalogues whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.refinement.scoreboard import pooled_ratio
from benchmarks.refinement.scores import overlaps


def slabs(side, *spans):
    """A catalogue whose halos began between these shares of the box's first axis."""
    ids = [1 + np.arange(int(a * side**3), int(b * side**3)) for a, b in spans]
    halos = np.array([(len(members),) for members in ids], [("size", int)])
    box = SimpleNamespace(particle_count=side**3)
    return SimpleNamespace(halos=halos, members=ids.__getitem__, box=box)


def test_an_overlap_is_the_shared_volume_squared_over_both_volumes():
    coarse = slabs(8, (0, 0.25), (0.25, 0.5), (0.875, 1))
    fine = slabs(16, (0.375, 0.625), (0, 0.25))
    assert overlaps(coarse, fine) == pytest.approx([1, 0.25, 0])


def test_a_pooled_ratio_of_equal_boxes_has_the_standard_error_of_the_mean():
    assert pooled_ratio([[8, 10], [12, 10], [10, 10], [14, 10]]) == "1.10 ± 0.13"
