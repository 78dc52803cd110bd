"""The cuts that flag a halo."""

import numpy as np
import pytest

from nova_mpi.halos.spurious import flag
from nova_mpi.io.catalogue import HALO


@pytest.mark.parametrize(
    ("sphericity", "mass", "limit", "expected"),
    [
        (0.6, 0.4, 1, True),
        (0.6, 0.6, 1, False),
        (0.22, 1.5, 1, True),
        (0.22, 3, 1, False),
        (0.1, 30, 1, True),
        (0.22, 1.5, np.nan, False),  # cold matter
        (np.nan, 0.6, 1, False),
    ],
)
def test_a_halo_near_the_limit_mass_must_have_been_rounder(sphericity, mass, limit, expected):
    halos = np.zeros(1, HALO)
    halos["sphericity"], halos["mass"] = sphericity, mass
    flag(halos, np.ones(1, bool), limit)
    assert halos["spurious"][0] == expected
