"""The statistics of the appendix's table."""

import numpy as np
import pytest

from benchmarks.paper.appendix import describe_ratio


def test_the_error_of_a_ratio_is_its_scatter_over_repeated_experiments():
    """The boxes differ far more from each other than a box's two runs do."""
    rng, found = np.random.default_rng(0), []
    for _ in range(1000):
        richness = rng.uniform(20, 200, 8)
        text = describe_ratio(rng.poisson(1.5 * richness), rng.poisson(richness))
        found.append([float(word) for word in text.split(" ± ")])
    ratios, errors = np.transpose(found)
    assert ratios.mean() == pytest.approx(1.5, abs=0.01)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(ratios.std(), rel=0.1)


def test_one_box_gives_no_error_and_no_halo_gives_no_ratio():
    assert describe_ratio(np.array([3]), np.array([4])) == "0.75"
    assert describe_ratio(np.array([3, 1]), np.array([0, 0])) == ""
