"""How many steps each level takes within one of its parent's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nova_mpi.gravity.mesh.limits import Pace
from nova_mpi.parameters.schema import Time

LEVELS = st.lists(st.tuples(st.floats(1e-4, 1.0), st.floats(1, 1e6)), min_size=1, max_size=6)
SLOW_OUTSKIRTS = np.array([2.5, 1.6, 1.2, 1.0]) * 0.01 / 2.0 ** np.arange(4)


@given(LEVELS, st.floats(1e-3, 1.0), st.floats(0, 0.1), st.booleans())
def test_no_level_breaks_its_limit_or_takes_a_step_that_none_needs(levels, share, last, subcycle):
    limits, costs = zip(*levels, strict=True)
    pace = Pace(Time(subcycle=subcycle), limits, costs)
    span = share * pace.base_step(last)
    schedule = np.array(pace.schedule(span))

    def keeps_limits(schedule):
        return np.all(span / schedule.cumprod() <= np.multiply(limits, 1 + 1e-12))

    assert span <= Time().max_expansion
    assert schedule[0] == 1 and np.all(schedule[3:] <= 2) and schedule.max() <= 1 + 2 * subcycle
    assert keeps_limits(schedule)
    for depth in np.flatnonzero(schedule > 1):
        fewer = schedule - (np.arange(len(schedule)) == depth)
        assert np.any(span * (1 + 1e-12) / fewer.cumprod() > limits)


@pytest.mark.parametrize(
    ("settings", "costs", "last", "span", "schedule"),
    [
        (Time(), [100, 20, 10, 5], 0.02, 0.0225, [1, 3, 3, 2]),
        (Time(), [100, 20, 10, 5], 0.012, 0.015, [1, 2, 3, 2]),  # it grows by a quarter
        (Time(), [100, 20, 10, 5], 0.0, 0.01, [1, 2, 2, 2]),  # after an output
        (Time(), [1, 1, 10, 50], 0.02, 0.01, [1, 2, 2, 2]),  # the coarse levels cost nothing
        (Time(courant=0.9), [100, 20, 10, 5], 0.02, 0.01, [1, 2, 2, 2]),
    ],
)
def test_slow_outskirts_take_longer_steps_where_that_pays(settings, costs, last, span, schedule):
    pace = Pace(settings, SLOW_OUTSKIRTS, costs)
    assert pace.base_step(last) == pytest.approx(span)
    assert pace.schedule(span * (1 - 1e-9)) == schedule
