"""A standard normal variable between two scores, accurately in either tail."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pooled_bayes._types import Floats


def _in_lower_tail(math: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The same interval, or its mirror image if that lies lower."""
    return math.minimum(low, -high), math.minimum(high, -low)


def log_between(ops: Any, low: Any, high: Any) -> Any:
    """The log probability of the interval."""
    low, high = map(ops.log_ndtr, _in_lower_tail(ops.math, low, high))
    return high + ops.math.log(-ops.math.expm1(ops.math.minimum(low - high, -1e-300)))


def normal_between(rng: np.random.Generator, low: Floats, high: Floats) -> Floats:
    """A draw from the interval, which may be a point or have one infinite end."""
    start, end = map(log_ndtr, _in_lower_tail(np, low, high))
    place = 1 - rng.random(start.shape)
    drawn = ndtri_exp(end + np.log(place + (1 - place) * np.exp(start - end)))
    return np.where(high > -low, -drawn, drawn)
