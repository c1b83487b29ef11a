"""The local polynomial solver: a weighted least squares fit at each point, with its variance.

A point costs time in proportion to its window. `holdout` fits at every observation at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import factorial, sqrt
from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.sample import Sample, design_row
from pooled_bayes.smoothing.streaming import Stream
from pooled_bayes.smoothing.threads import thread_count, thread_map
from pooled_bayes.smoothing.windows import gather

# A column of the design is lost when less of its squared length than this is new.
SINGULAR = 1e-13
# A smaller sample is fitted in less time than `streaming` takes to compile.
_STREAMED = 50_000
_SUMS = {"reassoc", "contract"}


@dataclass(frozen=True, eq=False)
class LocalFit:
    """One entry for each point; NaN where its window cannot determine the polynomial.

    With l a row's weight in the estimate, e its residual and v its leverage:

    Attributes
    ----------
    estimate : ndarray
    sandwich : ndarray
        The sum over groups of (Σ l e)².
    shortfall : ndarray
        Σ l² v. Residuals understate the noise, so the variance is `sandwich + shortfall * noise`.
    noise : ndarray
        The variance of a response about the local polynomial.
    spare : ndarray
        The effective number of rows beyond those that the polynomial uses up.
    dof : ndarray
        Satterthwaite's degrees of freedom for the variance.
    n_groups : ndarray
        The groups in the window, counted even where the fit fails.
    """

    estimate: Floats
    sandwich: Floats
    shortfall: Floats
    noise: Floats
    spare: Floats
    dof: Floats
    n_groups: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Window:
    """The rows of one local fit, whose estimate is ``influence @ sample.response[sources]``."""

    sources: Ints
    weight: Floats
    influence: Floats
    residual: Floats
    leverage: Floats


def fit_local(
    sample: Sample,
    points: Floats,
    bandwidth: float | Floats,
    *,
    kernel: Kernel,
    degrees: Sequence[int],
    derivative: int = 0,
    shared: tuple[Floats, Floats] | None = None,
    misfit: float = 1.0,
) -> list[LocalFit]:
    """Fit polynomials of each of `degrees` around each point, for the cost of the highest.

    `bandwidth` is one number or one for each point. `shared` describes an estimated quantity that
    enters every response: how much of it each source holds, and each group's part of its error.
    The sandwich then allows for that error. Of a polynomial's squared lack of fit, as the highest
    degree shows it, the share `misfit` counts as sampling variance: all of it if rows fall along x
    by chance, and less if they are placed more evenly.
    """
    widths = np.broadcast_to(bandwidth, points.shape).astype(float)
    loading, error = shared or (np.empty(0), np.empty(0))
    model = kernel.shape, np.array(degrees), derivative, loading, error, float(misfit)
    tables = np.empty((len(degrees), len(fields(LocalFit)), points.size))
    threads, at = thread_count(sample.x.size), np.array(points, dtype=float)
    streamed = sample.x.size >= _STREAMED and kernel.coefficients and not sample.moments.size
    stream = Stream(sample, kernel.shape, degrees, shared) if streamed else None

    def fill(first: int) -> None:
        part = np.arange(first, at.size, threads)
        if stream is not None:
            tables[..., part] = stream.fit(at[part], widths[part], derivative, misfit)
            part = part[np.isnan(tables[0, -1, part])]
        if part.size:
            tables[..., part] = _fit_points(sample, at[part], widths[part], *model)

    thread_map(fill, range(threads), sample.x.size)
    tables[:, 0] *= factorial(derivative)
    tables[:, 1:3] *= factorial(derivative) ** 2
    return [LocalFit(*table) for table in tables]


def fit_window(
    sample: Sample,
    point: float,
    bandwidth: float,
    *,
    kernel: Kernel,
    degree: int,
    derivative: int = 0,
) -> Window | None:
    """The fit at one point, row by row, or None if its window cannot determine the polynomial."""
    point, bandwidth = float(point), float(bandwidth)
    slot = np.full(sample.n_groups if sample.moments.size else 0, -1)
    sources, weight = gather(sample, point, bandwidth, kernel.shape, slot, -1)
    fit = solve(sample, sources, weight, point, bandwidth, degree, derivative)
    if np.isnan(fit.estimate[degree]):
        return None
    influence, residual, leverage = fit_rows(fit, weight, degree, 1.0)
    return Window(
        sources=sources,
        weight=weight,
        influence=factorial(derivative) * influence,
        residual=residual,
        leverage=leverage,
    )


@compiled(fastmath=_SUMS)
def _inner(weight: Floats, first: Floats, second: Floats) -> float:
    total = 0.0
    for k in range(weight.size):
        total += weight[k] * first[k] * second[k]
    return total


@compiled(fastmath=_SUMS)
def _remove(target: Floats, column: Floats, weight: Floats, norm: float) -> float:
    """Take from `target` its projection on `column`, and return the coefficient."""
    coefficient = _inner(weight, target, column) / norm
    for k in range(weight.size):
        target[k] -= coefficient * column[k]
    return coefficient


@compiled
def _design(sample: Sample, sources: Ints, point: float, unit: float, size: int) -> Floats:
    """The design's columns, as rows, in powers of (x - point) / unit."""
    columns, x = np.empty((size, sources.size)), sample.x
    if sample.moments.size:
        row, moments, stretch = np.empty(size), sample.moments, sample.span / unit
        for k, source in enumerate(sources):
            design_row(moments, source, (x[source] - point) / unit, stretch, size, row)
            for term in range(size):
                columns[term, k] = row[term]
        return columns
    columns[0] = 1.0
    for term in range(1, size):
        for k, source in enumerate(sources):
            columns[term, k] = columns[term - 1, k] * (x[source] - point) * (1 / unit)
    return columns


class Solution(NamedTuple):
    """A fit in the polynomials that are orthogonal in its window; an entry for each degree."""

    #: NaN from the first degree that the window does not determine.
    estimate: Floats
    columns: Floats
    norms: Floats
    coefficients: Floats
    #: What each polynomial adds to the estimate, at a coefficient of 1.
    reading: Floats
    #: By row, from the highest degree that is determined.
    residual: Floats


@compiled
def solve(
    sample: Sample,
    sources: Ints,
    weight: Floats,
    point: float,
    bandwidth: float,
    degree: int,
    power: int,
) -> Solution:
    """Estimate the coefficient of (x - point)**power at each degree up to `degree`."""
    unit, reading = min(bandwidth, sample.span), np.zeros(degree + 1)
    reading[power] = 1 / unit**power
    columns = _design(sample, sources, point, unit, degree + 1)
    return solve_design(columns, sample.response[sources], weight, reading)


@compiled(fastmath=_SUMS)
def solve_design(columns: Floats, residual: Floats, weight: Floats, reading: Floats) -> Solution:
    """Estimate ``reading @ coefficients`` from the first column, the first two, and so on.

    `residual` starts as the response. It, `columns` and `reading` are overwritten. Gram-Schmidt on
    the columns keeps the digits that the normal equations would lose.
    """
    size = reading.size
    estimate, coefficients, norms = np.full(size, np.nan), np.zeros(size), np.empty(size)
    total = 0.0
    for term in range(size):
        column = columns[term]
        length = _inner(weight, column, column)
        for earlier in range(term):
            overlap = _remove(column, columns[earlier], weight, norms[earlier])
            reading[term] -= overlap * reading[earlier]
        norms[term] = _inner(weight, column, column)
        if norms[term] <= SINGULAR * max(length, SINGULAR * norms[0]):
            break
        coefficients[term] = _remove(residual, column, weight, norms[term])
        total += reading[term] * coefficients[term]
        estimate[term] = total
    return Solution(estimate, columns, norms, coefficients, reading, residual)


@compiled(fastmath=_SUMS)
def fit_rows(
    fit: Solution, weight: Floats, degree: int, misfit: float
) -> tuple[Floats, Floats, Floats]:
    """Each row's influence on the estimate of `degree`, its residual and its leverage."""
    influence, residual, leverage = (
        np.zeros(weight.size),
        fit.residual.copy(),
        np.zeros(weight.size),
    )
    for term in range(np.sum(~np.isnan(fit.estimate))):
        column, inverse = fit.columns[term], 1 / fit.norms[term]
        if term <= degree:
            gain = fit.reading[term] * inverse
            for k in range(weight.size):
                influence[k] += gain * weight[k] * column[k]
        else:
            gain, inverse = sqrt(misfit) * fit.coefficients[term], (1 - misfit) * inverse
            for k in range(weight.size):
                residual[k] += gain * column[k]
        for k in range(weight.size):
            leverage[k] += inverse * weight[k] * column[k] ** 2
    return influence, residual, leverage


@compiled
def number_groups(group: Ints, sources: Ints, slot: Ints) -> tuple[Ints, Ints]:
    """The groups among `sources`, and each source's place in that list. `slot` is work space."""
    present, place, n = np.empty_like(sources), np.empty_like(sources), 0
    for k, source in enumerate(sources):
        own = group[source]
        new = slot[own] < 0
        present[n] = own
        place[k] = slot[own] = n if new else slot[own]
        n += new
    for k in range(n):
        slot[present[k]] = -1
    return present[:n], place


@compiled(fastmath=_SUMS)
def _fit_points(
    sample: Sample,
    points: Floats,
    bandwidths: Floats,
    shape: Floats,
    degrees: Ints,
    power: int,
    loading: Floats,
    error: Floats,
    misfit: float,
) -> Floats:
    """For each degree, the attributes of a `LocalFit` as rows."""
    tables = np.full((degrees.size, 7, points.size), np.nan)
    slot, shared_variance = np.full(sample.n_groups, -1), np.sum(error * error)
    for at, point in enumerate(points):
        sources, weight = gather(sample, point, bandwidths[at], shape, slot, -1)
        fit = solve(sample, sources, weight, point, bandwidths[at], int(degrees.max()), power)
        present, place = number_groups(sample.group, sources, slot)
        for which, degree in enumerate(degrees):
            table = tables[which, :, at]
            table[0], table[6] = fit.estimate[degree], present.size
            if np.isnan(table[0]):
                continue
            influence, residual, leverage = fit_rows(fit, weight, degree, misfit)
            score = np.zeros(present.size)
            for k in range(sources.size):
                score[place[k]] += influence[k] * residual[k]
            sandwich = float(np.sum(score * score))
            if error.size:
                held = cross = 0.0
                for k in range(sources.size):
                    held += influence[k] * loading[sources[k]]
                for k in range(present.size):
                    cross += score[k] * error[present[k]]
                sandwich = max(sandwich + held * (2 * cross + held * shared_variance), 0.0)
            shortfall = second = fourth = free = total = mass = 0.0
            for k in range(sources.size):
                square = influence[k] ** 2
                shortfall += square * leverage[k]
                second += square
                fourth += square * square
                free += weight[k] * (1 - leverage[k])
                total += weight[k]
                mass += weight[k] ** 2
            table[1], table[2] = sandwich, shortfall
            table[3] = _inner(weight, residual, residual) / free
            table[4], table[5] = free * total / mass, (second / sqrt(fourth)) ** 2
    return tables
