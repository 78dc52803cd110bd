"""Where a base step ends."""

from math import ceil, exp, log


def next_scale_factor(a: float, a_limit: float, span: float) -> float:
    """The steps up to `a_limit` are equal, so that the last is not a sliver. None is longer than
    `span`, in ln a."""
    remaining = log(a_limit / a)
    count = ceil(remaining / span * (1 - 1e-12))
    return a_limit if count <= 1 else a * exp(remaining / count)
