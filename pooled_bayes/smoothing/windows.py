"""Which rows of a sample have weight at a point, and how much."""

from math import exp, inf, log

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.kernels import height
from pooled_bayes.smoothing.sample import Sample

# A window that is too empty is widened by this factor at a time.
GROWTH = 1.3
# The log of a weight, relative to the largest, below which it cannot change a solvable fit.
_NEGLIGIBLE = -70.0
# The Gaussian kernel underflows this many bandwidths out.
_GAUSSIAN_HORIZON = 38.0


@compiled
def count_before(x: Floats, low: int, high: int, point: float, gap: float, closed: bool) -> int:
    """The first index from `low` to `high` at which x - point passes `gap`, or, if not `closed`,
    reaches it. Differences decide, so that every path agrees on who is at a window's edge."""
    while low < high:
        middle = (low + high) // 2
        if x[middle] - point < gap or (closed and x[middle] - point == gap):
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def window_limits(sample: Sample, point: float, bandwidth: float, shape: Floats) -> tuple[int, int]:
    """The range of the sources that may have any weight at `point`."""
    x, reach = sample.x, bandwidth
    if shape.size == 0:
        reach *= _GAUSSIAN_HORIZON
    return (
        count_before(x, 0, x.size, point, -reach, False),
        count_before(x, 0, x.size, point, reach, True),
    )


@compiled
def log_product(
    sample: Sample, source: int, point: float, bandwidth: float, shape: Floats
) -> float:
    """The log of the product of K / K(0) over a pool's members."""
    total, product = 0.0, 1.0
    members, counts = sample.members, sample.counts
    for member in range(sample.starts[source], sample.starts[source + 1]):
        gap = members[member] - point
        if shape.size == 0:
            total -= 0.5 * counts[member] * (gap / bandwidth) ** 2
        elif abs(gap) > bandwidth:
            return -inf
        elif counts[member] > 1 or product < 1e-200:
            total += counts[member] * np.log(height(shape, gap / bandwidth))
        else:
            product *= height(shape, gap / bandwidth)
    return total + log(product) if product > 0 else -inf


@compiled
def gather(
    sample: Sample, point: float, bandwidth: float, shape: Floats, slot: Ints, without: int
) -> tuple[Ints, Floats]:
    """The rows with weight at `point`, outside the group `without`: a source and a weight each.

    `slot` is work space of -1 for each group of a pooled sample, and is left so.
    """
    low, high = window_limits(sample, point, bandwidth, shape)
    x, group, case_weight = sample.x, sample.group, sample.weight
    weight = np.empty(high - low)
    if shape.size > 0 and sample.starts.size == 0:
        weight[:] = shape[-1]
        near, inverse = x[low:high], 1 / bandwidth
        for coefficient in shape[-2::-1]:
            for k in range(weight.size):
                weight[k] = weight[k] * (abs(near[k] - point) * inverse) + coefficient
    else:
        for k in range(weight.size):
            if group[low + k] == without or case_weight[low + k] == 0:
                weight[k] = -inf
            elif sample.starts.size:
                weight[k] = log_product(sample, low + k, point, bandwidth, shape)
            else:
                weight[k] = -0.5 * ((x[low + k] - point) / bandwidth) ** 2
        top = weight.max() if weight.size else 0.0
        for k in range(weight.size):
            weight[k] = exp(weight[k] - top) if weight[k] - top > _NEGLIGIBLE else 0.0

    sources, n, pooled = np.empty(weight.size, np.intp), 0, sample.moments.size > 0
    for source in range(low, high):
        value, own = weight[source - low] * case_weight[source], group[source]
        if value <= 0 or own == without:
            continue
        if pooled:
            if slot[own] >= 0:
                weight[slot[own]] += value
                continue
            slot[own] = n
        sources[n], weight[n] = source, value
        n += 1
    if pooled:
        for k in range(n):
            slot[group[sources[k]]] = -1
    return sources[:n], weight[:n]
