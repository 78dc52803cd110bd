"""The background, against scipy's integrators, colossus and CAMB."""

import numpy as np
import pytest
from background import friedmann, growing_mode
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.integrate import quad

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.parameters.inputs import CosmologySection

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


@pytest.mark.parametrize(("w0", "wa"), [(-1.0, 0.0), (-0.75, -0.86), (-1.2, 0.6)])
def test_radiation_and_dark_energy_match_camb(w0, wa):
    import camb

    ours = CosmologySection(omega_matter=0.31, h=0.68, radiation=True, w0=w0, wa=wa).background()
    settings = camb.set_params(
        H0=68, ombh2=0.022, omch2=0.31 * 0.68**2 - 0.022, mnu=0,
        w=w0, wa=wa, dark_energy_model="ppf",
    )  # fmt: skip
    theirs, z = camb.get_background(settings), np.array([99, 49, 24, 9, 3, 1, 0.5, 0])
    a = 1 / (1 + z)
    assert list(map(ours.hubble, a)) == pytest.approx(theirs.hubble_parameter(z) / 68, rel=1e-5)
    # A wave far inside the horizon, where radiation and dark energy are smooth.
    delta = theirs.get_redshift_evolution(0.5, z, ["delta_nonu"])[:, 0]
    growth = np.array(list(map(ours.growth, a)))
    assert growth / growth[-1] == pytest.approx(delta / delta[-1], rel=2e-3)
    plain = Cosmology(0.31, 0.69, 0.68)
    assert plain.growth(0.02) / plain.growth(1) != pytest.approx(delta[1] / delta[-1], rel=5e-3)


@pytest.mark.parametrize("a", [1e-4, 0.02, 0.7])
def test_the_growth_rate_is_the_slope_of_the_growth(a):
    cosmology = Cosmology(0.3, 0.65, 0.7, 1e-4, -0.8, -0.5)
    slope = np.log(cosmology.growth(a * 1.001) / cosmology.growth(a / 1.001)) / np.log(1.001**2)
    assert cosmology.growth_rate(a) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("a", [1e-6, 0.04, 30.0])
def test_lagrangian_growth_in_einstein_de_sitter(a):
    terms = [(1, 1), (-3 / 7, 2), (-1 / 3, 3), (10 / 21, 3), (-1 / 7, 3)]
    expected = [(weight * a**power, power) for weight, power in terms]
    np.testing.assert_allclose(Cosmology(1, 0, 0.7).lagrangian_growth(a), expected, rtol=2e-5)


def test_dark_energy_that_turns_the_universe_round_is_noticed():
    cosmology = Cosmology(1.5, -0.5, 0.7, w0=-2 / 3)  # H² = 1.5 / a³ − 0.5 / a
    assert cosmology.expands_until(1.73) and not cosmology.expands_until(1.74)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"w0": -0.5, "wa": 0.6}, "negative"), ({"radiation": True, "omega_radiation": 0.0}, "both")],
)
def test_backgrounds_that_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        CosmologySection(**keys)
