"""The background, against scipy's integrators and colossus."""

import numpy as np
import pytest
from background import friedmann, growing_mode
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.integrate import quad

from nova_mpi.core.cosmology import Cosmology

cosmologies = st.builds(Cosmology, st.floats(0.1, 1.2), st.floats(-0.3, 1.0), st.just(0.7))
scale_factors = st.floats(1e-3, 1.0)


@given(cosmologies, scale_factors)
def test_growth_solves_the_linear_equation(cosmology, a):
    ours = cosmology.growth(a), cosmology.growth_rate(a)
    assert ours == pytest.approx(growing_mode(cosmology, a), rel=1e-5)


@given(cosmologies, scale_factors, st.floats(0, 0.5))
def test_kick_and_drift_factors_are_their_integrals(cosmology, end, span):
    begin = end * np.exp(-span)
    for factor, power in ((cosmology.kick_factor, 2), (cosmology.drift_factor, 3)):
        exact, _ = quad(lambda a, n=power: 1 / (a**n * friedmann(cosmology, a)), begin, end)
        assert factor(begin, end) == pytest.approx(exact, rel=1e-6, abs=1e-12)


@given(st.floats(0.05, 5), st.floats(-3, 3), st.floats(0.1, 5))
def test_a_universe_that_turns_round_is_noticed(matter, vacuum, end):
    a = np.linspace(0, end, 20_000)
    lowest = (matter + (1 - matter - vacuum) * a + vacuum * a**3).min()
    assume(abs(lowest) > 1e-3)
    assert Cosmology(matter, vacuum, 0.7).expands_until(end) == (lowest > 0)


@pytest.mark.parametrize(("matter", "vacuum"), [(0.27, 0.73), (0.3, 0.0), (0.5, 0.8)])
def test_background_matches_colossus(matter, vacuum):
    from colossus.cosmology import cosmology as colossus

    ours = Cosmology(matter, vacuum, 0.7)
    theirs = colossus.Cosmology(
        "test", False, Om0=matter, Ode0=vacuum, Ob0=0.04, H0=70, sigma8=0.8, ns=1.0,
        relspecies=False, persistence="", interpolation=False,
    )  # fmt: skip
    assert ours.mean_density == pytest.approx(theirs.rho_m(0) * 1e9, rel=1e-3)
    for a in (0.02, 0.3, 0.8):
        z = 1 / a - 1
        assert ours.hubble(a) == pytest.approx(theirs.Ez(z))
        assert ours.omega_matter_at(a) == pytest.approx(theirs.Om(z))
        assert ours.growth(a) / ours.growth(1) == pytest.approx(theirs.growthFactor(z), rel=1e-3)
