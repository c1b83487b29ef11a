"""Local polynomials in one or several regressors, with the delete-a-cluster sandwich.

The weights are products of one kernel, and the least squares are `smoothing.solver`'s.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.clustered.data import ClusteredData
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.holdout import Holdout
from pooled_bayes.smoothing.intervals import Curve
from pooled_bayes.smoothing.kernels import Kernel, height
from pooled_bayes.smoothing.sample import Sample, individual_sample
from pooled_bayes.smoothing.solver import Solution, fit_rows, number_groups, solve_design
from pooled_bayes.smoothing.windows import GROWTH, gather

# A window's own scatter is trusted once it has this many effective rows beyond the polynomial's.
_SPARE_ROWS = 4
# Below this, Student's quantile grows far faster than the error that it allows for.
_LEAST_DOF = 4
# Past a half, a row decides its own fitted value more than all of the others do.
_MOST_LEVERAGE = 0.5
# A cluster that leaves less than this share of a column to the others cannot be deleted.
_INDISPENSABLE = 1e-8
# A kernel weight that changes no sum in double precision.
_NEGLIGIBLE = 1e-20
# Empty windows are widened for at most this share of the rows that are predicted.
_FEW = 0.1


class Fits(NamedTuple):
    """One entry for each point. With l a row's weight in the estimate:"""

    estimate: Floats
    #: The sum over clusters of the squared change when one is deleted; NaN in a thin window.
    variance: Floats
    dof: Floats
    #: The variance of a response about the polynomial.
    noise: Floats
    #: The variance at unit noise, under the worst exchangeable correlation: Σ l² or Σ_g (Σ l)².
    gain: Floats


class Smoother:
    """The rows of a study, sorted by the first regressor, ready for any degree and bandwidths.

    Unless `clustered`, each row counts as a cluster of its own.
    """

    def __init__(self, data: ClusteredData, kernel: Kernel, *, clustered: bool = True) -> None:
        group = data.cluster_index if clustered else None
        self.sample = individual_sample(data.regressors[0], data.response, group=group)
        self.regressors = data.regressors.take(self.sample.order, axis=1)
        self.kernel, self.spans = kernel, np.ptp(self.regressors, axis=1)
        # A regressor with k values carries no power above k − 1. One alone is left to the solver.
        several = len(self.regressors) > 1
        self._highest = [np.unique(x).size - 1 if several else 9 for x in self.regressors]

    def window(self, point: Floats, widths: Floats) -> tuple[Ints, Floats]:
        """The rows near `point`, and their product kernel K((X − point) / h) / Π h."""
        sample, scaled = self.sample, self.kernel.reach * widths[0]
        low = np.searchsorted(sample.x, point[0] - scaled, "left")
        high = np.searchsorted(sample.x, point[0] + scaled, "right")
        distance = (self.regressors[:, low:high] - point[:, None]) / widths[:, None]
        return np.arange(low, high), self.kernel(distance).prod(axis=0) / widths.prod()

    def fit(
        self,
        points: Floats,
        widths: Floats,
        degree: int,
        *,
        lacking: Callable[[Fits], Bools] | None = None,
        widest: float = 0.0,
        without: Ints | None = None,
    ) -> tuple[Fits, Floats]:
        """Fit at each point. Where a fit is `lacking`, widen up to the share `widest` of the range.

        Given a cluster to go `without` at each point, or −1, only the estimates are found. The
        factor by which each point's bandwidths grew is returned too.
        """
        ranges = [range(min(degree, highest) + 1) for highest in self._highest]
        powers = np.array(sorted((p for p in product(*ranges) if sum(p) <= degree), key=sum))
        left_out = np.full(len(points), -1) if without is None else without
        table, factor = np.empty((len(Fits._fields), len(points))), np.ones(len(points))
        limit, where = widest * np.max(self.spans / widths), np.ones(len(points), dtype=bool)
        while where.any():
            table[:, where] = _fit_points(
                self.sample,
                self.regressors,
                self.spans,
                np.ascontiguousarray(points[where]),
                factor[where, None] * widths,
                self.kernel.shape,
                powers,
                left_out[where],
                without is None,
            )
            if lacking is None:
                break
            where = lacking(Fits(*table)) & (factor < limit)
            factor[where] = np.minimum(GROWTH * factor[where], limit)
        return Fits(*table), factor

    def curve(self, points: Floats, widths: Floats, degree: int, widest: float) -> Curve:
        """The estimates with sandwich standard errors. A thin window borrows a wider one's noise.

        An empty window grows to the share `widest` of the range. `bandwidth` holds the factors.
        """
        fits, factor = self.fit(points, widths, degree, lacking=empty, widest=widest)
        variance, dof = fits.variance, fits.dof
        if (thin := np.isnan(variance) & ~empty(fits)).any():
            wider = self.steady_curve(points[thin], widths, degree)[1]
            variance[thin], dof[thin] = fits.gain[thin] * wider.noise, wider.dof
        return Curve(estimate=fits.estimate, sd=np.sqrt(variance), dof=dof, bandwidth=factor)

    def steady_curve(self, points: Floats, widths: Floats, degree: int) -> tuple[Curve, Fits]:
        """The fits in windows that are widened until they can tell their own variance."""
        fits, factor = self.fit(
            points, widths, degree, lacking=lambda fits: np.isnan(fits.variance), widest=2
        )
        sd = np.sqrt(np.where(np.isnan(fits.variance), fits.gain * fits.noise, fits.variance))
        return Curve(estimate=fits.estimate, sd=sd, dof=fits.dof, bandwidth=factor), fits

    def predict(self, rows: Ints, widths: Floats, degree: int, *, leave_out: bool) -> Floats:
        """The fit at some of the sorted rows. A few empty windows are widened; more stay NaN."""
        if len(self.regressors) == 1:
            holdout = Holdout(self.sample, kernel=self.kernel, degree=degree, leave_out=leave_out)
            return holdout.predict(widths[0], np.ones(holdout.x.size, dtype=bool))[rows]
        return self.fit(
            self.regressors.T[rows],
            widths,
            degree,
            lacking=lambda fits: empty(fits) & (empty(fits).mean() <= _FEW),
            widest=2,
            without=self.sample.group[rows] if leave_out else np.full(rows.size, -1),
        )[0].estimate


def empty(fits: Fits) -> Bools:
    """Flag the windows that do not determine the polynomial."""
    return np.isnan(fits.estimate)


@compiled
def _near(
    sample: Sample, regressors: Floats, point: Floats, widths: Floats, shape: Floats, without: int
) -> tuple[Ints, Floats]:
    sources, weight = gather(sample, point[0], widths[0], shape, np.empty(0, np.intp), without)
    for axis in range(1, point.size):
        n = 0
        for k in range(sources.size):
            distance = (regressors[axis, sources[k]] - point[axis]) / widths[axis]
            if shape.size == 0 or abs(distance) <= 1:
                sources[n], weight[n] = sources[k], weight[k] * height(shape, distance)
                n += weight[n] > _NEGLIGIBLE
        sources, weight = sources[:n], weight[:n]
    return sources, weight


@compiled
def _monomials(
    regressors: Floats, sources: Ints, point: Floats, units: Floats, powers: Ints
) -> Floats:
    """The design's columns as rows, less any that vanish because no row differs from the point."""
    columns, n = np.empty((len(powers), sources.size)), 0
    for term in range(len(powers)):
        column, needed = columns[n], term == 0
        column[:] = 1.0
        for axis in range(point.size):
            x, inverse = regressors[axis], 1 / units[axis]
            for _ in range(powers[term, axis]):
                for k in range(sources.size):
                    column[k] *= (x[sources[k]] - point[axis]) * inverse
        for k in range(sources.size):
            if column[k] != 0:
                needed = True
                break
        n += needed
    return columns[:n]


@compiled(fastmath={"reassoc", "contract"})
def _jackknife(fit: Solution, weight: Floats, place: Ints, n_clusters: int) -> float:
    """In orthonormal columns, deleting a cluster moves the estimate by reading'(I − A)⁻¹ score."""
    size, columns, norms, residual = fit.norms.size, fit.columns, fit.norms, fit.residual
    sums = np.zeros((n_clusters, size, size + 1))
    for k in range(weight.size):
        own = place[k]
        for first in range(size):
            term = weight[k] * columns[first, k]
            for second in range(first + 1):
                sums[own, first, second] -= term * columns[second, k]
            sums[own, first, size] += term * residual[k]
    total, reading = 0.0, np.empty(size)
    for own in range(n_clusters):
        change = 0.0
        for term in range(size):
            reading[term] = fit.reading[term]
            sums[own, term, term] += norms[term]
        for term in range(size):
            pivot = sums[own, term, term]
            if not pivot > _INDISPENSABLE * norms[term]:
                return np.nan
            change += reading[term] * sums[own, term, size] / pivot
            for later in range(term + 1, size):
                factor = sums[own, later, term] / pivot
                reading[later] -= factor * reading[term]
                sums[own, later, size] -= factor * sums[own, term, size]
                for other in range(term + 1, later + 1):
                    sums[own, later, other] -= factor * sums[own, other, term]
        total += change * change
    return total


@compiled
def _spread(
    fit: Solution, weight: Floats, place: Ints, n_clusters: int
) -> tuple[float, float, float, float]:
    """The fields of `Fits` after the estimate."""
    size = fit.norms.size
    influence, residual, leverage = fit_rows(fit, weight, size - 1, 1.0)
    together, apart = np.zeros(n_clusters), np.zeros(n_clusters)
    total = mass = free = squares = strain = 0.0
    for k in range(weight.size):
        together[place[k]] += influence[k]
        apart[place[k]] += influence[k] ** 2
        total, mass = total + weight[k], mass + weight[k] ** 2
        free += weight[k] * (1 - leverage[k])
        squares += weight[k] * residual[k] ** 2
        strain += influence[k] ** 2 * leverage[k]
    alike = unlike = alike_squared = unlike_squared = 0.0
    for own in range(n_clusters):
        alike, alike_squared = alike + together[own] ** 2, alike_squared + together[own] ** 4
        unlike, unlike_squared = unlike + apart[own], unlike_squared + apart[own] ** 2
    # Satterthwaite's degrees of freedom, at the correlation that gives the fewer.
    dof = min(alike**2 / alike_squared, unlike**2 / unlike_squared)
    dof = max(min(max(dof, _LEAST_DOF), n_clusters - 1.0), 1.0)
    noise, gain, variance = (
        squares / free if free > 1e-9 * total else np.nan,
        max(alike, unlike),
        np.nan,
    )
    if total**2 / mass >= size + _SPARE_ROWS:
        variance = _jackknife(fit, weight, place, n_clusters)
        # Where a lone row carries the estimate, deleting it would measure an extrapolation.
        if strain > _MOST_LEVERAGE * unlike and not np.isnan(variance):
            variance = gain * noise
    return variance, dof, noise, gain


@compiled
def _fit_points(
    sample: Sample,
    regressors: Floats,
    spans: Floats,
    points: Floats,
    widths: Floats,
    shape: Floats,
    powers: Ints,
    without: Ints,
    with_spread: bool,
) -> Floats:
    table, slot = np.full((5, len(points)), np.nan), np.full(sample.n_groups, -1)
    for at in range(len(points)):
        sources, weight = _near(sample, regressors, points[at], widths[at], shape, without[at])
        if sources.size == 0:
            continue
        columns = _monomials(regressors, sources, points[at], np.minimum(widths[at], spans), powers)
        reading = np.zeros(len(columns))
        reading[0] = 1.0
        fit = solve_design(columns, sample.response[sources], weight, reading)
        table[0, at] = fit.estimate[-1]
        if with_spread and not np.isnan(table[0, at]):
            present, place = number_groups(sample.group, sources, slot)
            spread = _spread(fit, weight, place, present.size)
            table[1, at], table[2, at], table[3, at], table[4, at] = spread
    return table
