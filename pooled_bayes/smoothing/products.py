"""The normal equations of every window at once, under product weights.

A pool's weight is a smooth function of the point, but for kinks where a member enters or leaves
the window. Each cell of `running` is halved again and again. A pool joins the first interval on
which Chebyshev interpolation reproduces its weight to rounding, and halves inherit the sums. Few
pools are left when an interval is down to a handful of points, so the cost is about N log N.
"""

from math import exp

import numpy as np
from numpy.polynomial import chebyshev

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.kernels import height
from pooled_bayes.smoothing.running import GAUSSIAN_REACH, cell_centre, fill_products, n_products
from pooled_bayes.smoothing.sample import Sample, design_row
from pooled_bayes.smoothing.windows import count_before, log_product

_ORDER = 16
_NODES = chebyshev.chebpts1(_ORDER)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_TOLERANCE = 1e-13
_MOST_MEMBERS = 128


def thinned(sample: Sample) -> Sample:
    """Stand in for the members of a very large pool by its ends and the means of equal runs."""
    size = np.diff(sample.starts)
    if size.max() <= _MOST_MEMBERS:
        return sample
    source = np.repeat(np.arange(size.size), size)
    place, size = np.arange(source.size) - sample.starts[source], size[source]
    run = np.where(size > _MOST_MEMBERS, place * (_MOST_MEMBERS - 2) // size, place)
    first = np.flatnonzero((place <= 1) | (place == size - 1) | (np.diff(run, prepend=-1) != 0))
    counts = np.diff(first, append=source.size)
    return sample._replace(
        starts=np.searchsorted(first, sample.starts),
        members=np.add.reduceat(sample.members, first) / counts,
        counts=counts,
    )


@compiled
def product_sums(
    sample: Sample, points: Floats, origin: float, bandwidth: float, shape: Floats, size: int
) -> Floats:
    """The sums at sorted, distinct `points`, laid out as in `running`."""
    x, unit, width = sample.x, min(bandwidth, sample.span), n_products(size)
    reach = bandwidth * (1 if shape.size else GAUSSIAN_REACH)
    peak = np.empty(x.size)
    for source in range(x.size):
        peak[source] = exp(log_product(sample, source, x[source], bandwidth, shape))
    sums, row = np.zeros((points.size, width + 1)), np.empty(size)
    products = np.empty((x.size, width))
    first = 0
    while first < points.size:
        centre, last = cell_centre(points[first], origin, unit), first
        while last < points.size and cell_centre(points[last], origin, unit) == centre:
            last += 1
        low = count_before(x, 0, x.size, points[first], -reach, False)
        high = count_before(x, 0, x.size, points[last - 1], reach, True)
        mass = 0.0
        for source in range(low, high):
            offset = (x[source] - centre) / unit
            design_row(sample.moments, source, offset, sample.span / unit, size, row)
            fill_products(row, sample.response[source], size, products[source])
            mass += sample.weight[source] * peak[source]
        for at in range(first, last):
            sums[at, width] = mass
        cell, pools = slice(first, last), np.arange(low, high)
        _fill_cell(sample, pools, products, peak, points[cell], bandwidth, shape, sums[cell])
        first = last
    return sums


@compiled
def own_sums(
    sample: Sample,
    points: Floats,
    pools: Ints,
    origin: float,
    bandwidth: float,
    shape: Floats,
    size: int,
) -> Floats:
    """The part of the sums at each point that comes from one pool, its entry of `pools`."""
    unit, row = min(bandwidth, sample.span), np.empty(size)
    sums = np.empty((points.size, n_products(size)))
    for at, pool in enumerate(pools):
        offset = (sample.x[pool] - cell_centre(points[at], origin, unit)) / unit
        design_row(sample.moments, pool, offset, sample.span / unit, size, row)
        fill_products(row, sample.response[pool], size, sums[at])
        weight = sample.weight[pool] * exp(log_product(sample, pool, points[at], bandwidth, shape))
        for product in range(sums.shape[1]):
            sums[at, product] *= weight
    return sums


@compiled(fastmath={"reassoc", "contract"})
def _fill_cell(
    sample: Sample,
    candidates: Ints,
    products: Floats,
    peak: Floats,
    points: Floats,
    bandwidth: float,
    shape: Floats,
    sums: Floats,
) -> None:
    width, weight = products.shape[1], sample.weight
    heights, basis = np.empty(_ORDER), np.empty(_ORDER)
    pending = [(0, points.size, candidates, np.zeros((width, _ORDER)), points[0], 1.0)]
    while pending:
        first, last, pools, inherited, old_start, old_length = pending.pop()
        start, end, leaf = points[first], points[last - 1], last - first <= _ORDER
        offsets = points[first:last] - start if leaf else (_NODES + 1) * (end - start) / 2
        values = np.zeros((width, _ORDER))
        for node in range(offsets.size):
            _interpolation(2 * (start - old_start + offsets[node]) / old_length - 1, basis)
            for product in range(width):
                for old in range(_ORDER):
                    values[product, node] += basis[old] * inherited[product, old]
        rough, n_rough = np.empty_like(pools), 0
        for pool in pools:
            present, smooth = _classify(sample, pool, start, end, bandwidth, shape)
            if not present:
                continue
            if leaf:
                _heights(sample, pool, 0.0, points[first:last], bandwidth, shape, heights)
            elif smooth:
                _heights(sample, pool, start, offsets, bandwidth, shape, heights)
                smooth = _resolved(heights, peak[pool])
            if leaf or smooth:
                for product in range(width):
                    term = weight[pool] * products[pool, product]
                    for node in range(offsets.size):
                        values[product, node] += term * heights[node]
            else:
                rough[n_rough] = pool
                n_rough += 1
        if leaf:
            for at in range(first, last):
                for product in range(width):
                    sums[at, product] = values[product, at - first]
        else:
            middle = (first + last) // 2
            pending.append((first, middle, rough[:n_rough], values, start, end - start))
            pending.append((middle, last, rough[:n_rough], values, start, end - start))


@compiled
def _classify(
    sample: Sample, pool: int, start: float, end: float, bandwidth: float, shape: Floats
) -> tuple[bool, bool]:
    """Whether a pool has any weight between two points, and whether that is free of kinks."""
    first, last = sample.starts[pool], sample.starts[pool + 1]
    if shape.size == 0:
        distance = max(start - sample.x[pool], sample.x[pool] - end, 0.0) / bandwidth
        return (last - first) * distance**2 <= GAUSSIAN_REACH**2, True
    members = sample.members
    lowest, highest = members[first], members[last - 1]
    if highest - end > bandwidth or start - lowest > bandwidth or highest - lowest > 2 * bandwidth:
        return False, False
    smooth = highest - start <= bandwidth and end - lowest <= bandwidth
    if smooth and shape.size > 1 and shape[1] != 0:
        following = count_before(members, first, last, start, 0.0, True)
        smooth = following == last or members[following] >= end
    return True, smooth


@compiled
def _heights(
    sample: Sample,
    pool: int,
    start: float,
    offsets: Floats,
    bandwidth: float,
    shape: Floats,
    heights: Floats,
) -> None:
    """Fill `heights` with a pool's product weight at `start` plus each offset."""
    gaussian = shape.size == 0
    heights[:] = 0.0 if gaussian else 1.0
    for member in range(sample.starts[pool], sample.starts[pool + 1]):
        position, count = sample.members[member] - start, sample.counts[member]
        for node in range(offsets.size):
            gap = position - offsets[node]
            if gaussian:
                heights[node] -= 0.5 * count * (gap / bandwidth) ** 2
            else:
                factor = height(shape, gap / bandwidth) if abs(gap) <= bandwidth else 0.0
                heights[node] *= factor if count == 1 else factor**count
    if gaussian:
        for node in range(offsets.size):
            heights[node] = exp(heights[node])


@compiled(fastmath={"reassoc", "contract"})
def _resolved(heights: Floats, peak: float) -> bool:
    """Whether the Chebyshev series through `heights` has died out."""
    top = odd = even = 0.0
    for node in range(_ORDER):
        top = max(top, heights[node])
        odd += _TO_SERIES[-1, node] * heights[node]
        even += _TO_SERIES[-2, node] * heights[node]
    return abs(odd) + abs(even) <= _TOLERANCE * max(top, peak)


@compiled
def _interpolation(t: float, basis: Floats) -> None:
    """Fill `basis` with the weight of each node's value in the interpolant at t."""
    basis[:] = 0.0
    current, following = 1.0, t
    for term in range(_ORDER):
        for node in range(_ORDER):
            basis[node] += current * _TO_SERIES[term, node]
        current, following = following, 2 * t * following - current
