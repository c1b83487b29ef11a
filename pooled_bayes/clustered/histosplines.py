"""Histosplines: fit a histogram under the covariance within clusters, then smooth it."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Ints
from pooled_bayes.clustered.covariance import Covariance, Precision
from pooled_bayes.clustered.data import ClusteredData, check_clustered, data_attrs
from pooled_bayes.clustered.heights import (
    Bins,
    Equations,
    Heights,
    fit_geometric,
    fit_heights,
    ratio_limit,
    require_identified,
)
from pooled_bayes.clustered.regression import student_limits, widest_limits
from pooled_bayes.clustered.shapes import Lines, Smoothed, Steps
from pooled_bayes.data.dates import name_points
from pooled_bayes.data.grids import check_grid
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.estimators.options import check_bandwidth
from pooled_bayes.parallel import check_executor, repeat
from pooled_bayes.results.bands import make_bands
from pooled_bayes.smoothing.intervals import Curve
from pooled_bayes.smoothing.kernels import KERNELS, Kernel, check_kernel
from pooled_bayes.validation import check_choice, check_integer, check_level

METHODS = ("two-stage", "interpolant", "shifted", "histogram")
# Deleting each cluster solves for all the heights, at a cost that grows steeply with the bins.
MOST_BINS = 200
# The steps of the mean of so many shifted histograms are an eighth of a bin, too fine to matter.
_SHIFTS = 8
# Deletions are read at all the points for this many numbers at a time.
_CHUNK = 1_000_000


def histospline(
    data: ClusteredData,
    covariance: str | ArrayLike = "exchangeable",
    grid: ArrayLike | None = None,
    *,
    method: str = "two-stage",
    model: str = "clustered",
    correlation: float | None = None,
    bins: ArrayLike | str = "auto",
    bandwidth: float | str = "auto",
    kernel: str = "epanechnikov",
    level: float = 0.95,
    interval: str = "bias-aware",
    executor: Executor | None = None,
) -> xr.Dataset:
    """Estimate the curve by a histospline [1]_, which gains precision from the correlation.

    Parameters
    ----------
    data : ClusteredData
        With one regressor. With covariates the model is the partially linear (1.2), and the curve
        is that of a row whose covariates are all zero.
    covariance : {"exchangeable", "autoregressive", "unstructured", "independent"} or matrix
        The working covariance within a cluster; a matrix runs over the visits in rising order. A
        wrong one costs precision, but the bands hold.
    grid : array_like, optional
        Where to estimate. By default 101 points over the range of x.
    method : {"two-stage", "interpolant", "shifted", "histogram"}
        A local linear fit through the heights, straight lines between them, the average of eight
        shifted histograms, or the raw histogram.
    model : {"clustered", "geometric"}
        In the geometric sum (1.3), a cluster has one response, repeated on its rows, with the mean
        Σ_j β^(j−1) θ(x_j) over its rows in order of visit. `covariance` plays no part.
    correlation : float, optional
        Of two rows of a cluster or, if autoregressive, of two visits one unit apart. Estimated by
        default.
    bins : int, list of int or "auto"
        The number of bins, or the numbers among which leaving out a cluster at a time chooses.
    bandwidth, kernel
        Of the two-stage method, as in `smooth`. "auto" is a plug-in bandwidth.
    level : float
        Of the pointwise intervals.
    interval : {"bias-aware", "plain"}
        Whether the limits allow for the bias of binning and smoothing.
    executor : concurrent.futures.Executor, optional
        Where to run the fits of the cross-validation.

    Returns
    -------
    xarray.Dataset
        `estimate`, `sd`, `lower` and `upper` over `x`. β, if the model has it, is `coefficient`,
        `coefficient_sd`, `coefficient_lower` and `coefficient_upper` over `term`. Standard errors
        are from deleting each cluster in turn. `attrs` holds `bins`, `bin_width`, `n_empty_bins`,
        and `correlation` or the flattened `covariance_matrix`.

    References
    ----------
    .. [1] Carroll, Hall, Apanasovich and Lin (2003). Histospline method in nonparametric regression
       models with application to clustered/longitudinal data.

    Examples
    --------
    >>> x = np.arange(60) / 10
    >>> data = ClusteredData(x, 2 + 3 * x, np.arange(60) % 6)
    >>> histospline(data, grid=[1, 3, 5], bins=20)["estimate"].to_numpy().round()
    array([ 5., 11., 17.])
    """
    check_clustered(data, single="A histospline")
    check_choice("interval", interval, ("bias-aware", "plain"))
    check_executor(executor)
    points, level = check_grid(grid, data.x, x_name=data.names["x"]), check_level(level)
    working, width = Covariance.checked(covariance, correlation), check_bandwidth(bandwidth)
    if check_choice("method", method, METHODS) != "two-stage" and width is not None:
        raise InputError(f"The {method} method has no `bandwidth`. Set its `bins` instead.")
    if check_choice("model", model, ("clustered", "geometric")) == "geometric":
        equations, fit, terms = _geometric_equations(data), fit_geometric, ["ratio"]
        working = Covariance("independent", None)
    else:
        equations, working = _clustered_equations(data, working, executor)
        fit, terms = fit_heights, data.covariate_names
    estimator = _Estimator(equations, fit, method, check_kernel(kernel), width)
    parts = estimator.parts(estimator.choose(bins, executor))
    first, k = parts[0], points.size
    plain = _read(data, parts, points)
    if interval == "plain":
        lower, upper = student_limits(plain, level)
    else:
        lower, upper = widest_limits(plain, _read(data, [estimator.unbiased(first)], points), level)
    values = np.array([plain.estimate, plain.sd, lower, upper])
    empty = first.fit.counts == 0
    if method == "histogram" and (blank := empty[first.fit.bins.holding(points)]).any():
        values[:, :k][:, blank] = np.nan
        warn(
            f"The estimate is NaN at {name_points(points[blank], data.names['x'])}, in bins "
            'without data. Use fewer `bins`, or method="interpolant", which bridges them.'
        )
    if model == "geometric" and abs(values[0, k]) > 0.999 * ratio_limit(equations):
        warn(
            f"The ratio, {values[0, k]:.3g}, lies on the edge of the search. Check that the "
            "visits put each cluster's weightiest row first."
        )
    attrs = {
        "method": method,
        "model": "partially-linear" if data.covariate_names else model,
        "bandwidth": first.bandwidth if isinstance(first, Smoothed) else first.fit.bins.width,
        "bins": first.fit.bins.number,
        "bin_width": first.fit.bins.width,
        "n_empty_bins": int(empty.sum()),
        "interval": interval,
    }
    estimate, sd, lower, upper = values[:, :k]
    attrs |= working.attrs() | data_attrs(data)
    bands = make_bands(
        {"x": points}, estimate=estimate, sd=sd, level=level, limits=(lower, upper), attrs=attrs
    )
    if terms:
        for suffix, row in zip(("", "_sd", "_lower", "_upper"), values[:, k:], strict=True):
            bands[f"coefficient{suffix}"] = xr.DataArray(row, {"term": terms})
    return bands


@dataclass(frozen=True, eq=False)
class _Estimator:
    """One method on one study, ready for any number of bins."""

    equations: Equations
    fit: Callable[[Equations, Bins], Heights]
    method: str
    kernel: Kernel = KERNELS["epanechnikov"]
    bandwidth: float | None = None

    def _heights(self, number: int, shift: float = 0.0) -> Heights:
        return self.fit(self.equations, Bins.spanning(self.equations.x, number, shift))

    def parts(self, number: int) -> list[Steps]:
        """The curves whose mean is the estimate."""
        if self.method == "shifted":
            return [Steps(self._heights(number, shift / _SHIFTS)) for shift in range(_SHIFTS)]
        if self.method == "two-stage":
            return [Smoothed.two_stage(self._heights(number), self.kernel, self.bandwidth)]
        return [(Steps if self.method == "histogram" else Lines)(self._heights(number))]

    def unbiased(self, plain: Steps) -> Steps:
        """A curve of the same resolution as `plain` and far less bias, from finer bins."""
        bins = plain.fit.bins
        finer = min(max(2 * bins.number, 24), max(self.equations.response.size // 3, bins.number))
        if isinstance(plain, Smoothed):
            return Smoothed.unbiased(self._heights(finer), self.kernel, plain.bandwidth)
        return Smoothed.unbiased(self._heights(finer), KERNELS["epanechnikov"], 1.5 * bins.width)

    def error(self, number: int, rng: object) -> float:
        """The errors in predicting each cluster from the others, weighed as in the fit."""
        residual = np.mean([part.residuals() for part in self.parts(number)], axis=0)
        return self.equations.precision.squares(self.equations.cluster, residual)

    def choose(self, bins: Any, executor: Executor | None) -> int:
        """The best of `bins`. "auto" tries the paper's numbers, and more while they do better."""
        most = min(max(self.equations.response.size // 2, 2), MOST_BINS)
        if automatic := isinstance(bins, str) and bins == "auto":
            usual = range(5, 46, 5) if self.method == "two-stage" else (2, 3, 6, *range(4, 33, 4))
            bins = [min(number, most) for number in usual]
        given = np.ravel(np.array(bins, dtype=object)).tolist() or [bins]
        numbers = sorted({check_integer("bins", number, 2, MOST_BINS) for number in given})
        if len(numbers) == 1:
            return numbers[0]
        errors = repeat(self.error, numbers, executor=executor)
        while automatic and errors[-1] < min(errors[:-1]) and numbers[-1] < most:
            numbers.append(min(numbers[-1] * 3 // 2, most))
            errors.append(self.error(numbers[-1], None))
        best = numbers[int(np.argmin(errors))]
        if automatic and best == MOST_BINS and self.method != "two-stage":
            warn(
                f"The cross-validation criterion is least on the upper edge of the search, at "
                f"{best} bins. The curve may change faster than they can follow; try `smooth`."
            )
        return best


def _in_order(data: ClusteredData) -> Ints:
    """The order of the rows by cluster and visit."""
    order = np.lexsort((data.visit, data.cluster_index))
    cluster = data.cluster_index[order]
    if (twice := (np.diff(cluster) == 0) & (np.diff(data.visit[order]) == 0)).any():
        raise InputError(
            f"{data.names['visit']!r} repeats within the clusters "
            f"{listing(data.cluster_labels[np.unique(cluster[1:][twice])])}, so their rows have no "
            "order. Give each row of a cluster its own visit."
        )
    return order


def _clustered_equations(
    data: ClusteredData, working: Covariance, executor: Executor | None
) -> tuple[Equations, Covariance]:
    """(1.1) or (1.2). An unknown covariance comes from a fit that ignores it."""
    require_identified(data)
    order = _in_order(data) if working.ordered else np.argsort(data.cluster_index, kind="stable")
    cluster, covariates = data.cluster_index[order], data.covariates[order]
    equations = Equations(
        x=data.x[order],
        loading=np.ones(data.n_rows),
        starts=np.arange(data.n_rows + 1),
        linear=covariates - covariates.mean(axis=0),
        response=data.response[order],
        cluster=cluster,
        precision=Precision.identity(data.n_rows),
    )
    visit = data.visit[order] if working.ordered else np.empty(0)
    if not working.known:
        pilot = _Estimator(equations, fit_heights, "interpolant")
        (curve,) = pilot.parts(pilot.choose([2, 4, 8, 16, 32], executor))
        working = working.estimated(cluster, visit, curve.residuals(leave_out=False))
    return replace(equations, precision=working.precision(cluster, visit)), working


def _geometric_equations(data: ClusteredData) -> Equations:
    """(1.3), with one equation for each cluster."""
    order = _in_order(data)
    starts = np.r_[0, np.cumsum(data.cluster_size)]
    response = data.response[order[starts[:-1]]]
    torn = np.unique(data.cluster_index[data.response != response[data.cluster_index]])
    faults = {
        f"{data.names['response']!r} varies within the clusters "
        f"{listing(data.cluster_labels[torn])}. Repeat a cluster's one response on its rows.": (
            torn.size
        ),
        "rows were left out, and a sum needs all its terms. Repeat a cluster's response on each of "
        "its rows, and remove incomplete clusters whole.": data.n_rows_dropped,
        "it takes no `covariates`. Leave them out.": data.covariate_names,
        "every cluster has one row, which says nothing of the ratio.": data.n_rows == response.size,
        "it needs at least 6 clusters.": response.size < 6,
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise InputError(f"The geometric model cannot be fitted: {fault}")
    return Equations(
        x=data.x[order],
        loading=np.ones(data.n_rows),
        starts=starts,
        linear=np.empty((response.size, 0)),
        response=response,
        cluster=np.arange(response.size),
        precision=Precision.identity(response.size),
    )


def _read(data: ClusteredData, parts: list[Steps], points: Floats) -> Curve:
    """The mean of the curves at `points`, followed by β, with the jackknife's standard errors."""
    readings, estimates = [], []
    for part in parts:
        fit, count = part.fit, part.fit.bins.number
        n_terms = fit.estimate.size - count
        reading = np.zeros((points.size + n_terms, fit.estimate.size))
        reading[: points.size, :count] = part.weights(points)
        reading[: points.size, count : count + len(data.covariate_names)] -= data.covariates.mean(0)
        reading[points.size :, count:] = np.eye(n_terms)
        readings.append(reading / len(parts))
        estimates.append(reading @ fit.estimate)
        if fit.ratio is not None:
            estimates[-1][-1] = fit.ratio
    second, fourth = np.zeros((2, len(readings[0])))
    step = _CHUNK // second.size
    for start in range(0, data.n_clusters, step):
        pairs = zip(parts, readings, strict=True)
        change = sum(part.fit.change[start : start + step] @ rows.T for part, rows in pairs)
        square = np.square(change)
        second, fourth = second + square.sum(axis=0), fourth + np.sum(square**2, axis=0)
    # Satterthwaite's degrees of freedom; a normal change has a fourth moment of 3.
    dof = np.divide(3 * second**2, fourth, out=np.ones_like(second), where=fourth > 0)
    return Curve(
        estimate=np.mean(estimates, axis=0),
        sd=np.sqrt(second),
        dof=np.minimum(dof, data.n_clusters - 1),
        bandwidth=np.empty(0),
    )
