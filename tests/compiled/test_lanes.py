"""Eight lanes at once, against numpy, where an array ends and where numbers are large."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from nova_mpi.compiled.access import at_least, load_integers, read, store, write
from nova_mpi.compiled.jit import kernel


@kernel
def add_one_to_a_run(array, first, seen):
    store(seen, 0, read(array, first))
    write(array, first, read(array, first) + 1)


@kernel
def compare_and_convert(integers, offset, floats):
    store(floats, 0, load_integers(integers, 0, offset))
    return at_least(integers, 0, offset)


@given(st.integers(0, 20), st.integers(0, 24), st.sampled_from([np.uint8, np.uint32]))
def test_a_run_stops_at_the_end_of_its_array(size, first, dtype):
    memory, seen = np.arange(1, 41, dtype=dtype), np.empty(8, np.uint32)
    expected = memory.copy()
    run = expected[:size][first : first + 8]
    add_one_to_a_run(memory[:size], first, seen)
    assert seen.tolist() == run.tolist() + [0] * (8 - len(run))
    run += 1
    assert np.array_equal(memory, expected)


@given(
    arrays(np.int64, 8, elements=st.integers(-(2**61), 2**61) | st.integers(-(2**33), 2**33)),
    st.integers(0, 2**61),
)
def test_an_offset_is_taken_from_wide_integers_before_they_are_rounded(excess, offset):
    floats = np.empty(8, np.float32)
    mask = compare_and_convert(excess + offset, offset, floats)
    assert mask == np.packbits(excess >= 0, bitorder="little")[0]
    np.testing.assert_allclose(floats, excess, rtol=3e-7)
