"""The normal equations of every window at once, from sums that slide along x.

The axis is cut into cells one bandwidth wide. Within a cell all powers are taken about its centre,
which keeps cancellation small, and the kernel is split as K(u - t) = Σ_q φ_q(u) ψ_q(t), for a
source at u and a point at t. The sums of φ_q times the products of the design then serve every
point of the cell. The split is exact for a polynomial kernel, and a Taylor series that has
converged to rounding for the Gaussian.

A row of sums holds the lower triangle of the normal matrix by rows, then the right-hand side, and
last the total weight that passed through the sums, which is the scale of their rounding error.
"""

from math import exp

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.sample import Sample, design_row
from pooled_bayes.smoothing.scratch import scratch

GAUSSIAN_REACH = 9.0
_GAUSSIAN_TERMS = 20
# Up to this many sources, summing over every pair is quicker than sliding.
_FEW_SOURCES = 6


@compiled(inline="always")
def n_products(size: int) -> int:
    """How many distinct sums the normal equations for `size` coefficients have."""
    return size * (size + 3) // 2


@compiled(inline="always")
def cell_centre(point: float, origin: float, unit: float) -> float:
    return origin + (np.floor((point - origin) * (1 / unit)) + 0.5) * unit


@compiled(inline="always")
def fill_products(row: Floats, response: float, size: int, products: Floats) -> None:
    """One row's terms of the normal equations, at weight 1."""
    for first in range(size):
        for second in range(first + 1):
            products[first * (first + 1) // 2 + second] = row[first] * row[second]
        products[size * (size + 1) // 2 + first] = row[first] * response


def running_sums(
    sample: Sample,
    starts: Ints,
    origin: float,
    bandwidth: float,
    shape: Floats,
    size: int,
    sums: Floats,
) -> None:
    """Fill `sums` at each source, over the sources of its own segment starts[i]:starts[i + 1]."""
    reach = bandwidth * (1 if shape.size else GAUSSIAN_REACH)
    pieces = [(shape, -reach, reach)]
    if shape[1::2].any():
        mirrored = shape * (-1.0) ** np.arange(shape.size)
        pieces = [(mirrored, -reach, -np.finfo(float).tiny), (shape, 0.0, reach)]
    for number, (polynomial, left, right) in enumerate(pieces):
        # As a tuple, the default kernel gets code of its own.
        terms = tuple(polynomial) if polynomial.size == 3 else polynomial
        _slide(sample, starts, origin, bandwidth, terms, left, right, (0,) * size, sums, number > 0)


# Without the runtime, numba does not count references to the arrays at every step.
@compiled(fastmath={"contract"}, _nrt=False)
def _slide(
    sample: Sample,
    starts: Ints,
    origin: float,
    bandwidth: float,
    polynomial: Floats | tuple[float, ...],
    left: float,
    right: float,
    columns: tuple[int, ...],
    sums: Floats,
    keep: bool,
) -> None:
    """Write the sums over sources from `left` to `right` of each point, weighed by `polynomial`.

    With `keep` they are added to what is there. The length of `columns` is the size of the design.
    """
    size = len(columns)
    x, response, weight, moments = sample.x, sample.response, sample.weight, sample.moments
    gaussian, width = len(polynomial) == 0, n_products(size)
    n_terms = _GAUSSIAN_TERMS if gaussian else len(polynomial)
    unit = min(bandwidth, sample.span)
    per_unit, per_bandwidth = 1 / unit, 1 / bandwidth
    row, products, running, factors = scratch(), scratch(), scratch(), scratch()
    direct = scratch()

    def add(source: int, centre: float, sign: float) -> None:
        gap = x[source] - centre
        design_row(moments, source, gap * per_unit, sample.span * per_unit, size, row)
        fill_products(row, response[source], size, products)
        u, factor = gap * per_bandwidth, sign * weight[source]
        if gaussian:
            factor *= exp(-0.5 * u * u)
        for term in range(n_terms):
            for product in range(width):
                running[term * width + product] += factor * products[product]
            factor *= u

    def add_pairs(at: int, first: int, end: int) -> None:
        centre, mass = cell_centre(x[at], origin, unit), 0.0
        for product in range(width):
            direct[product] = 0.0
        for source in range(first, end):
            gap, height = x[source] - x[at], 0.0
            inside = weight[source] * ((left <= gap) & (gap <= right))
            for term in range(n_terms):
                height = height * (gap * per_bandwidth) + polynomial[n_terms - 1 - term]
            offset = (x[source] - centre) * per_unit
            design_row(moments, source, offset, sample.span * per_unit, size, row)
            fill_products(row, response[source], size, products)
            for product in range(width):
                direct[product] += inside * height * products[product]
            mass += inside
        for product in range(width):
            sums[at, product] = direct[product] + (sums[at, product] if keep else 0.0)
        sums[at, width] = mass + (sums[at, width] if keep else 0.0)

    for segment in range(starts.size - 1):
        at, end = starts[segment], starts[segment + 1]
        if end - at <= _FEW_SOURCES and not gaussian:
            for member in range(at, end):
                add_pairs(member, at, end)
            continue
        low = at
        while at < end:
            centre = cell_centre(x[at], origin, unit)
            while x[low] - x[at] < left:
                low += 1
            high = low
            for entry in range(n_terms * width):
                running[entry] = 0.0
            mass = 0.0
            while at < end and cell_centre(x[at], origin, unit) == centre:
                while high < end and x[high] - x[at] <= right:
                    add(high, centre, 1.0)
                    mass += weight[high]
                    high += 1
                while not gaussian and low < high and x[low] - x[at] < left:
                    add(low, centre, -1.0)
                    low += 1
                _split(polynomial, (x[at] - centre) * per_bandwidth, n_terms, factors)
                for product in range(width):
                    total = sums[at, product] if keep else 0.0
                    for term in range(n_terms):
                        total += factors[term] * running[term * width + product]
                    sums[at, product] = total
                sums[at, width] = mass + (sums[at, width] if keep else 0.0)
                at += 1


@compiled(inline="always")
def _split(polynomial: Floats | tuple[float, ...], t: float, n_terms: int, factors: Floats) -> None:
    """Fill `factors` with ψ_q(t)."""
    if len(polynomial) == 0:
        factors[0] = exp(-0.5 * t * t)
        for term in range(1, n_terms):
            factors[term] = factors[term - 1] * (t / term)
        return
    for term in range(n_terms):
        factors[term] = polynomial[term]
    for done in range(n_terms - 1):
        for term in range(n_terms - 2, done - 1, -1):
            factors[term] -= t * factors[term + 1]
