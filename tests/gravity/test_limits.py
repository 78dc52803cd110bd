"""Which levels take two steps to their parent's one."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nova_mpi.gravity.mesh.limits import longest_base_step, subcycles


@given(st.lists(st.floats(1e-4, 1.0), min_size=1, max_size=6), st.floats(1e-3, 1.0))
def test_no_level_breaks_its_limit_or_takes_steps_that_none_needs(values, share):
    limits = dict(enumerate(values, 3))
    span = share * longest_base_step(limits, subcycle=True)
    schedule = np.array(subcycles(limits, span, deepest=10))

    def keeps_limits(schedule):
        return np.all(span / schedule.cumprod()[3 : 3 + len(values)] <= values)

    assert keeps_limits(schedule)
    assert np.all(schedule[3 + len(values) :] == 2)
    for level in np.flatnonzero(schedule[: 3 + len(values)] == 2):
        assert not keeps_limits(np.r_[schedule[:level], 1, [2] * (10 - level)])
