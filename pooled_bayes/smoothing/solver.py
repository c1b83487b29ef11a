"""The local polynomial solver: a weighted least squares fit at each point, with its variance.

A point costs time in proportion to its window. `holdout` fits at every observation at once.
"""

from dataclasses import dataclass
from math import exp, factorial, inf, log, sqrt

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.kernels import Kernel, height
from pooled_bayes.smoothing.sample import Sample, design_row
from pooled_bayes.smoothing.threads import thread_count, thread_map

# A column of the design is lost when less of its squared length than this is new.
SINGULAR = 1e-13
# The log of a weight, relative to the largest, below which it cannot change a solvable fit.
_NEGLIGIBLE = -70.0
# The Gaussian kernel underflows this many bandwidths out.
_GAUSSIAN_HORIZON = 38.0
_SUMS = {"reassoc", "contract"}


@dataclass(frozen=True, kw_only=True, eq=False)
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
    degree: int,
    derivative: int = 0,
    shared: tuple[Floats, Floats] | None = None,
) -> LocalFit:
    """Fit a polynomial around each point, with one bandwidth or with one for each point.

    `shared` describes an estimated quantity that enters every response: how much of it each source
    holds, and each group's part of its error. The sandwich then allows for that error.
    """
    widths = np.broadcast_to(bandwidth, points.shape).astype(float)
    loading, error = shared or (np.empty(0), np.empty(0))
    table = np.empty((7, points.size))
    threads = thread_count(sample.x.size)

    def fill(first: int) -> None:
        part = slice(first, None, threads)
        at = np.array(points[part], dtype=float), widths[part].copy()
        table[:, part] = _fit_points(sample, *at, kernel.shape, degree, derivative, loading, error)

    thread_map(fill, range(threads), sample.x.size)
    estimate, sandwich, shortfall, noise, spare, dof, n_groups = table
    scale = factorial(derivative)
    return LocalFit(
        estimate=scale * estimate,
        sandwich=scale**2 * sandwich,
        shortfall=scale**2 * shortfall,
        noise=noise,
        spare=spare,
        dof=dof,
        n_groups=n_groups,
    )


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
    estimate, influence, residual, leverage = solve(
        sample, sources, weight, point, bandwidth, degree, derivative
    )
    if np.isnan(estimate):
        return None
    return Window(
        sources=sources,
        weight=weight,
        influence=factorial(derivative) * influence,
        residual=residual,
        leverage=leverage,
    )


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
        for k in range(weight.size):
            weight[k] = height(shape, (x[low + k] - point) / bandwidth)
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
        if value == 0 or own == without:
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


@compiled(fastmath=_SUMS)
def solve(
    sample: Sample,
    sources: Ints,
    weight: Floats,
    point: float,
    bandwidth: float,
    degree: int,
    power: int,
) -> tuple[float, Floats, Floats, Floats]:
    """The coefficient of (x - point)**power, and each row's influence, residual and leverage.

    Gram-Schmidt on the columns keeps the digits that the normal equations would lose.
    """
    n, size, unit = sources.size, degree + 1, min(bandwidth, sample.span)
    columns, residual, row = np.empty((size, n)), np.empty(n), np.empty(size)
    x, response, moments = sample.x, sample.response, sample.moments
    for k in range(n):
        source = sources[k]
        design_row(moments, source, (x[source] - point) / unit, sample.span / unit, size, row)
        for term in range(size):
            columns[term, k] = row[term]
        residual[k] = response[source]

    influence, leverage = np.zeros(n), np.zeros(n)
    norms, reading = np.empty(size), np.zeros(size)
    reading[power] = 1 / unit**power
    estimate = 0.0
    for term in range(size):
        column = columns[term]
        length = _inner(weight, column, column)
        for earlier in range(term):
            overlap = _remove(column, columns[earlier], weight, norms[earlier])
            reading[term] -= overlap * reading[earlier]
        norms[term] = _inner(weight, column, column)
        if norms[term] <= SINGULAR * max(length, SINGULAR * norms[0]):
            return np.nan, influence, residual, leverage
        estimate += reading[term] * _remove(residual, column, weight, norms[term])
        inverse, gain = 1 / norms[term], reading[term] / norms[term]
        for k in range(n):
            influence[k] += gain * weight[k] * column[k]
            leverage[k] += inverse * weight[k] * column[k] ** 2
    return estimate, influence, residual, leverage


@compiled(fastmath=_SUMS)
def _fit_points(
    sample: Sample,
    points: Floats,
    bandwidths: Floats,
    shape: Floats,
    degree: int,
    power: int,
    loading: Floats,
    error: Floats,
) -> Floats:
    """The attributes of a `LocalFit` as rows."""
    table = np.full((7, points.size), np.nan)
    slot, score = np.full(sample.n_groups, -1), np.zeros(sample.n_groups)
    seen = np.full(sample.n_groups, -1, np.int32)
    group, shared_variance = sample.group, np.sum(error * error)
    for at in range(points.size):
        sources, weight = gather(sample, points[at], bandwidths[at], shape, slot, -1)
        estimate, influence, residual, leverage = solve(
            sample, sources, weight, points[at], bandwidths[at], degree, power
        )
        sandwich = cross = held = 0.0
        n_groups = 0
        for k in range(sources.size):
            own, term = group[sources[k]], influence[k] * residual[k]
            sandwich += term * (term + 2 * score[own])
            score[own] += term
            n_groups += seen[own] != at
            seen[own] = at
            if error.size:
                cross += term * error[own]
                held += influence[k] * loading[sources[k]]
        for source in sources:
            score[group[source]] = 0.0
        table[6, at] = n_groups
        if np.isnan(estimate):
            continue
        shortfall = second = fourth = free = mass = 0.0
        for k in range(sources.size):
            square = influence[k] ** 2
            shortfall += square * leverage[k]
            second += square
            fourth += square * square
            free += weight[k] * (1 - leverage[k])
            mass += weight[k] ** 2
        table[0, at] = estimate
        table[1, at] = max(sandwich + held * (2 * cross + held * shared_variance), 0.0)
        table[2, at] = shortfall
        table[3, at] = _inner(weight, residual, residual) / free
        table[4, at] = free * weight.sum() / mass
        table[5, at] = (second / sqrt(fourth)) ** 2
    return table
