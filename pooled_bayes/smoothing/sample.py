"""Observations laid out for local polynomial fits.

A `Sample` is a list of sources sorted by x. Each has a response, a weight that the kernel
multiplies, and a row of the design: powers of its own x, or those powers averaged over its pool.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled


class Sample(NamedTuple):
    """Sources sorted by x. Build one with `individual_sample` or `pooled_sample`."""

    x: Floats
    response: Floats
    weight: Floats
    group: Ints
    #: The position in the input of each source or, under product weights, of each of `members`.
    order: Ints
    n_groups: int
    #: The range of the people's x.
    span: float
    #: [l - 1, s] is the mean l-th power of (X - x[s]) / span over the pool. Empty for individuals.
    moments: Floats
    #: Under product weights, source s has the sorted members[starts[s]:starts[s + 1]], each of
    #: them standing for `counts` people. Empty otherwise.
    starts: Ints
    members: Floats
    counts: Ints


def individual_sample(
    x: Floats, response: Floats, *, group: Ints | None = None, weight: Floats | None = None
) -> Sample:
    """One row of the design for each observation.

    Parameters
    ----------
    x, response : ndarray of shape (n,)
        Finite, in any order. `x` must vary, and may be tied.
    group : ndarray of shape (n,), optional
        Codes from 0 of the groups that are independent of one another. One each by default.
    weight : ndarray of shape (n,), optional
        Case weights, zero or positive.
    """
    order = np.argsort(x)
    ordered = np.asarray(x, dtype=float)[order]
    codes = np.arange(x.size) if group is None else np.asarray(group, dtype=np.intp)[order]
    return Sample(
        x=ordered,
        response=np.asarray(response, dtype=float)[order],
        weight=np.ones(x.size) if weight is None else np.asarray(weight, dtype=float)[order],
        group=codes,
        order=order,
        n_groups=int(codes.max()) + 1,
        span=float(ordered[-1] - ordered[0]),
        moments=np.empty((0, 0)),
        starts=np.empty(0, np.intp),
        members=np.empty(0),
        counts=np.empty(0, np.intp),
    )


def pooled_sample(
    x: Floats,
    pool: Ints,
    share: Floats,
    value: Floats,
    *,
    degree: int,
    weight: Floats | None = None,
    product: bool = False,
) -> Sample:
    """One row of the design for each pool, weighed by its members' average or product kernel.

    `x`, `pool` and `share` have an entry for each person, `value` and `weight` one for each pool.
    `degree` is the highest that will be fitted.
    """
    weight = np.ones(value.size) if weight is None else weight
    size = np.bincount(pool)
    middle = np.bincount(pool, x) / size
    span = float(np.ptp(x))
    offset = (x - middle[pool]) / span
    about_middle, term = [np.ones(value.size)], share
    for _ in range(max(degree, 1)):
        term = term * offset
        about_middle.append(np.bincount(pool, term))
    if not product:
        sample = individual_sample(x, value[pool], group=pool, weight=share * weight[pool])
        moments = _shifted([m[sample.group] for m in about_middle], -offset[sample.order])
        return sample._replace(moments=moments)
    sample = individual_sample(middle, value, group=np.arange(value.size), weight=weight)
    people = np.lexsort((x, np.argsort(sample.order)[pool]))
    return sample._replace(
        order=people,
        span=span,
        moments=np.array([moment[sample.order] for moment in about_middle[1:]]),
        starts=np.concatenate([[0], np.cumsum(size[sample.order])]),
        members=x[people].astype(float),
        counts=np.ones(x.size, np.intp),
    )


def _shifted(moments: list[Floats], shift: Floats) -> Floats:
    """The moments of X + shift from the first on, given those of X from the zeroth on."""
    result = np.ones((len(moments) - 1, shift.size))
    for power, row in enumerate(result, start=1):
        for lower in range(1, power + 1):
            row *= shift
            row += comb(power, lower) * moments[lower]
    return result


def for_sums(sample: Sample, sources: Ints) -> Sample:
    """These sources, in this order, with only what running sums read: no groups or positions."""
    pooled = sample.moments.size > 0
    return sample._replace(
        x=sample.x[sources],
        response=sample.response[sources],
        weight=sample.weight[sources],
        group=np.empty(0, np.intp),
        order=np.empty(0, np.intp),
        moments=sample.moments.take(sources, axis=1) if pooled else sample.moments,
    )


@compiled(inline="always")
def design_row(
    moments: Floats, source: int, offset: float, stretch: float, size: int, row: Floats
) -> None:
    """Fill `row` with the design of a source `offset` units away; the span is `stretch` units."""
    row[0] = 1.0
    if moments.size == 0:
        for power in range(1, size):
            row[power] = row[power - 1] * offset
        return
    factor = 1.0
    for power in range(1, size):
        factor *= stretch
        row[power] = moments[power - 1, source] * factor
    # Pascal's triangle moves the moments from the source to the origin.
    for done in range(1, size):
        for power in range(size - 1, done - 1, -1):
            row[power] += offset * row[power - 1]
