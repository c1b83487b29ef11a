"""Local polynomial fits at every observation, with or without the observation's own group.

The sums of a whole window come from `running` or `products`, and the group's own are subtracted:
term by term for a small group, and by sliding along the group alone for a large one. Where the
subtraction leaves too few digits, as in a nearly empty window, `solver` refits the point.
"""

from math import exp, inf

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.kernels import Kernel, height
from pooled_bayes.smoothing.products import product_sums, thinned
from pooled_bayes.smoothing.running import (
    GAUSSIAN_REACH,
    cell_centre,
    fill_products,
    n_products,
    running_sums,
)
from pooled_bayes.smoothing.sample import Sample, design_row, subset
from pooled_bayes.smoothing.solver import SINGULAR, gather, log_product, solve, window_limits

_LARGE_GROUP = 16
# A pivot this far below the scale of the sums leaves about ten digits.
_DOUBTFUL = 1e-5
# Refits may visit this many sources in all, and a few more for each source, so time stays linear.
_REFIT_BUDGET = 4_000_000


class Holdout:
    """Predicts each person from a sample, at a cost linear in its size for any bandwidth.

    Parameters
    ----------
    sample : Sample
    kernel : Kernel
    degree : int
    leave_out : bool
        Whether each prediction is made without the person's own group.

    Attributes
    ----------
    x, group : ndarray
        The people who are predicted. They are the sample's sources, in its order, or under product
        weights its `members`.
    """

    def __init__(
        self, sample: Sample, *, kernel: Kernel, degree: int, leave_out: bool = True
    ) -> None:
        self._shape, self._degree, self._leave_out = kernel.shape, degree, leave_out
        self._product = sample.starts.size > 0
        self._sample = thinned(sample) if self._product else sample
        self.x, self.group, self._home = sample.x, sample.group, np.arange(sample.x.size)
        self._large = np.empty(0, np.intp)
        if self._product:
            self._home = np.repeat(self._home, np.diff(sample.starts))
            self.x, self.group = sample.members, sample.group[self._home]
            self._points, self._point_of = np.unique(self.x, return_inverse=True)
        elif leave_out:
            large = np.flatnonzero((np.bincount(sample.group) > _LARGE_GROUP)[sample.group])
            self._large = large[np.argsort(sample.group[large], kind="stable")]
            self._apart = subset(sample, self._large)
            self._starts = np.flatnonzero(np.diff(self._apart.group, prepend=-1, append=-1))
        self._origin = float(self.x.min())
        self._mates, self._nearest = _link_mates(sample.x, sample.group, sample.n_groups)
        self._small = np.full(sample.x.size, leave_out)
        self._small[self._large] = False

    def predict(self, bandwidth: float) -> Floats:
        """The fit at each of `x`; NaN where the window cannot determine the polynomial."""
        sample, size, bandwidth = self._sample, self._degree + 1, float(bandwidth)
        window = self._origin, bandwidth, self._shape
        if self._product:
            sums = product_sums(sample, self._points, bandwidth, self._shape, size)[self._point_of]
        else:
            sums = running_sums(sample, np.array([0, sample.x.size]), *window, self._degree)
        if self._large.size:
            own = running_sums(self._apart, self._starts, *window, self._degree)
            own[:, -1] = 0
            sums[self._large] -= own
        mates = self._small, self._mates, self._nearest
        fitted, doubtful = _finish(sample, self.x, self._home, *mates, *window, size, sums)
        if doubtful.any():
            without = self.group if self._leave_out else np.full(self.x.size, -1)
            where = np.flatnonzero(doubtful)
            _refit(sample, self.x, without, where, bandwidth, self._shape, self._degree, fitted)
        return fitted


@compiled
def _link_mates(x: Floats, group: Ints, n_groups: int) -> tuple[Ints, Floats]:
    """Each source's previous and next of the same group, or -1, and how far the nearer one is."""
    mates, nearest = np.full((x.size, 2), -1), np.full(x.size, inf)
    latest = np.full(n_groups, -1)
    for source in range(x.size):
        previous = latest[group[source]]
        latest[group[source]] = source
        if previous >= 0:
            mates[source, 0], mates[previous, 1] = previous, source
            nearest[source] = x[source] - x[previous]
            nearest[previous] = min(nearest[previous], nearest[source])
    return mates, nearest


@compiled(fastmath={"contract"})
def _finish(
    sample: Sample,
    points: Floats,
    home: Ints,
    small: np.ndarray,
    mates: Ints,
    nearest: Floats,
    origin: float,
    bandwidth: float,
    shape: Floats,
    size: int,
    sums: Floats,
) -> tuple[Floats, np.ndarray]:
    """Subtract the small groups' own terms and solve. Also flag the fits that lost digits."""
    x, response, weight, moments = sample.x, sample.response, sample.weight, sample.moments
    unit, width = min(bandwidth, sample.span), n_products(size)
    reach = bandwidth * (1 if shape.size else GAUSSIAN_REACH)
    fitted, doubtful = np.empty(points.size), np.empty(points.size, np.bool_)
    row, products, system = np.empty(size), np.empty(width), np.empty(width)
    scale, right = np.empty(size), size * (size + 1) // 2

    def subtract(source: int, centre: float, closeness: float) -> None:
        design_row(moments, source, (x[source] - centre) / unit, sample.span / unit, size, row)
        fill_products(row, response[source], size, products)
        for product in range(width):
            system[product] -= closeness * weight[source] * products[product]

    for at in range(points.size):
        point, source = points[at], home[at]
        centre = cell_centre(point, origin, unit)
        for product in range(width):
            system[product] = sums[at, product]
        for term in range(size):
            scale[term] = max(sums[at, width], system[term * (term + 3) // 2])
        if small[source] and sample.starts.size:
            subtract(source, centre, exp(log_product(sample, source, point, bandwidth, shape)))
        elif small[source]:
            subtract(source, centre, 1.0)
            for side in range(2 if nearest[source] <= reach else 0):
                mate = mates[source, side]
                while mate >= 0 and abs(x[mate] - point) <= reach:
                    subtract(mate, centre, height(shape, (x[mate] - point) / bandwidth))
                    mate = mates[mate, side]

        # Eliminating in the system and in the point's own row gives the fit with no back-solve.
        row[0] = 1.0
        for term in range(1, size):
            row[term] = row[term - 1] * (point - centre) / unit
        value, weak, lost = 0.0, False, False
        for term in range(size):
            pivot = system[term * (term + 3) // 2]
            weak |= not pivot > _DOUBTFUL * scale[term]
            lost |= not pivot > 10 * SINGULAR * scale[term]
            inverse = 1 / pivot
            value += row[term] * system[right + term] * inverse
            for later in range(term + 1, size):
                start = later * (later + 1) // 2
                factor = system[start + term] * inverse
                row[later] -= factor * row[term]
                system[right + later] -= factor * system[right + term]
                for other in range(term + 1, later + 1):
                    system[start + other] -= factor * system[other * (other + 1) // 2 + term]
        fitted[at], doubtful[at] = np.nan if lost else value, weak
    return fitted, doubtful


@compiled
def _refit(
    sample: Sample,
    points: Floats,
    without: Ints,
    where: Ints,
    bandwidth: float,
    shape: Floats,
    degree: int,
    fitted: Floats,
) -> None:
    allowance = (_REFIT_BUDGET + 8 * points.size) // where.size
    slot = np.full(sample.n_groups, -1)
    for at in where:
        low, high = window_limits(sample, points[at], bandwidth, shape)
        if high - low <= allowance:
            sources, weight = gather(sample, points[at], bandwidth, shape, slot, without[at])
            fitted[at] = solve(sample, sources, weight, points[at], bandwidth, degree, 0)[0]
