"""`solver`'s fits for a large sample of individuals, in two passes over each window.

The first pass sums powers of x, from which follow the polynomials that are orthonormal in the
window. A row's influence, fitted value and leverage are then polynomials in x too, and the second
pass sums them. Neither keeps an array as long as the window, so wide windows stay quick.
The normal equations lose digits where the design is nearly singular, so those points are left to
`solver`.
"""

from collections.abc import Sequence
from math import sqrt

import numpy as np
from scipy.special import comb

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.sample import Sample
from pooled_bayes.smoothing.scratch import AHEAD, prefetch, scratch
from pooled_bayes.smoothing.windows import count_before

# The arrays of this many rows fit in the fastest cache together.
_RUN = 512
# A column with less of its squared length new than this would leave under eleven digits.
_DOUBTFUL = 1e-4
# The biweight kernel's, which has the most.
_KERNEL_TERMS = 5
_SUMS = {"reassoc", "contract"}

# The point and 1 / bandwidth; the middle of the window's x and 1 / half their range.
_Frame = tuple[float, float, float, float]


class Stream:
    """Fits polynomials of `degrees` to one sample. The arguments are those of `fit_local`."""

    def __init__(
        self,
        sample: Sample,
        shape: Floats,
        degrees: Sequence[int],
        shared: tuple[Floats, Floats] | None,
    ) -> None:
        self._sample, self._degrees, self._size = sample, np.array(degrees), max(degrees) + 1
        self._kernel = np.pad(shape, (0, _KERNEL_TERMS - shape.size))
        self._previous = _previous_in_group(sample.group, sample.weight, sample.n_groups)
        self._shared = None if shared is None else (shared[0], shared[1][sample.group])
        self._shared_variance = 0.0 if shared is None else float(shared[1] @ shared[1])

    def fit(self, points: Floats, bandwidths: Floats, power: int, misfit: float) -> Floats:
        """For each degree, the attributes of a `LocalFit` as rows; all NaN at a doubtful point."""
        tables = np.full((self._degrees.size, 7, points.size), np.nan)
        scores = np.zeros((self._sample.n_groups, self._degrees.size))
        for at, (point, bandwidth) in enumerate(zip(points, bandwidths, strict=True)):
            if (table := self._fit_point(point, bandwidth, power, misfit, scores)) is not None:
                tables[..., at] = table.T
        return tables

    def _fit_point(
        self, point: float, bandwidth: float, power: int, misfit: float, scores: Floats
    ) -> Floats | None:
        sample, size, x = self._sample, self._size, self._sample.x
        closed = bool(self._kernel.sum() > 0)
        low = count_before(x, 0, x.size, point, -bandwidth, not closed)
        high = count_before(x, 0, x.size, point, bandwidth, closed)
        if high - low < _RUN or x[low] == x[high - 1]:
            return None
        half, near = (x[high - 1] - x[low]) / 2, slice(low, high)
        frame = point, 1 / bandwidth, x[low] + half, 1 / half
        rows = x[near], sample.weight[near], sample.response[near], self._kernel, frame
        moments = _first_pass(*rows, (0,) * size)
        powers, right = np.arange(size), moments[-size:]
        if (basis := _orthonormal(moments[powers + powers[:, None]])) is None:
            return None

        # As polynomials in t, what `solver.fit_rows` gives: a row's influence over its weight, its
        # response less its residual, and its leverage over its weight.
        origin = (point - frame[2]) / half
        reading = comb(powers, power) * origin ** np.maximum(powers - power, 0) / half**power
        fitted = powers <= self._degrees[:, None]
        forms = np.zeros((self._degrees.size, 3, 2 * size - 1))
        forms[:, 0, :size] = fitted * (basis @ reading) @ basis
        forms[:, 1, :size] = np.where(fitted, 1, 1 - sqrt(misfit)) * (basis @ right) @ basis
        forms[:, 2] = np.where(fitted, 1, 1 - misfit) @ [np.convolve(row, row) for row in basis]

        # Without a shared error, any arrays will do: their sums are not used.
        loading, error = self._shared or (x, x)
        groups = sample.group[near], self._previous[near], low, scores
        sums, n_groups = _second_pass(
            *rows, (0,) * size, loading[near], error[near], *groups, forms, (0,) * len(forms)
        )
        shortfall, second, fourth, used, mass, squares, held, cross, sandwich = sums.T
        if self._shared is not None:
            sandwich = sandwich + held * (2 * cross + held * self._shared_variance)
        total, estimate = moments[0], forms[:, 0, :size] @ right
        with np.errstate(all="ignore"):
            noise, spare = squares / (total - used), (total - used) * total / mass
            dof = (second / np.sqrt(fourth)) ** 2
        counts = np.full(estimate.size, n_groups)
        return np.array([estimate, np.maximum(sandwich, 0), shortfall, noise, spare, dof, counts])


def _orthonormal(products: Floats) -> Floats | None:
    """The orthonormal polynomials' coefficients, as rows. None if they would lack digits."""
    try:
        root = np.linalg.cholesky(products)
    except np.linalg.LinAlgError:
        return None
    sound = np.all(np.diag(root) ** 2 > _DOUBTFUL * np.diag(products))
    return np.asarray(np.linalg.inv(root)) if sound else None


@compiled
def _previous_in_group(group: Ints, weight: Floats, n_groups: int) -> Ints:
    """For each source, the last one before it that has its group and any weight; or else -1."""
    last, previous = np.full(n_groups, -1), np.empty_like(group)
    for source, own in enumerate(group):
        previous[source] = last[own]
        if weight[source] > 0:
            last[own] = source
    return previous


@compiled(inline="always")
def _place(x: float, kernel: Floats, frame: _Frame) -> tuple[float, float]:
    """The kernel's height at x, and x as t, which runs from -1 to 1 over the window."""
    point, per_bandwidth, middle, per_half = frame
    u = abs(x - point) * per_bandwidth
    return _horner(kernel, _KERNEL_TERMS, u), (x - middle) * per_half


@compiled(fastmath=_SUMS)
def _first_pass(
    x: Floats,
    case_weight: Floats,
    response: Floats,
    kernel: Floats,
    frame: _Frame,
    columns: tuple[int, ...],
) -> Floats:
    """The weighted sums of the powers of t, and after them those times the response."""
    size, sums = len(columns), scratch()
    for entry in range(3 * size - 1):
        sums[entry] = 0.0
    for k in range(x.size):
        height, t = _place(x[k], kernel, frame)
        term = height * case_weight[k]
        for power in range(2 * size - 1):
            sums[power] += term
            if power < size:
                sums[2 * size - 1 + power] += term * response[k]
            term *= t
    moments = np.empty(3 * size - 1)
    for entry in range(3 * size - 1):
        moments[entry] = sums[entry]
    return moments


@compiled(fastmath=_SUMS)
def _second_pass(
    x: Floats,
    case_weight: Floats,
    response: Floats,
    kernel: Floats,
    frame: _Frame,
    columns: tuple[int, ...],
    loading: Floats,
    error: Floats,
    group: Ints,
    previous: Ints,
    low: int,
    scores: Floats,
    forms: Floats,
    fits: tuple[int, ...],
) -> tuple[Floats, int]:
    """Each fit's sums of `_add_rows` and of the groups' squared scores; and the number of groups.

    `scores` is work space that needs no clearing: a group whose `previous` source lies before
    `low` starts from zero.
    """
    sums, own, n_groups = np.zeros((len(fits), 9)), np.empty((len(fits), _RUN)), 0
    squared = scratch()
    for fit in range(len(fits)):
        squared[fit] = 0.0
    for first in range(0, x.size, _RUN):
        run = slice(first, first + _RUN)
        rows = x[run], case_weight[run], response[run], loading[run], error[run]
        for fit in range(len(fits)):
            _add_rows(rows, kernel, frame, columns, forms[fit], own[fit], sums[fit])
        members, earlier, counted = group[run], previous[run], rows[1]
        for k in range(members.size):
            prefetch(scores, group[np.uintp(min(first + k + AHEAD, x.size - 1))])
            begun, slot = earlier[k] >= low, np.uintp(members[k])
            n_groups += (not begun) & (counted[k] > 0)
            for fit in range(len(fits)):
                before = scores[slot, fit] * begun
                scores[slot, fit] = before + own[fit, k]
                squared[fit] += own[fit, k] * (2 * before + own[fit, k])
    for fit in range(len(fits)):
        sums[fit, 8] = squared[fit]
    return sums, n_groups


@compiled(fastmath=_SUMS, _nrt=False)
def _add_rows(
    rows: tuple[Floats, ...],
    kernel: Floats,
    frame: _Frame,
    columns: tuple[int, ...],
    forms: Floats,
    score: Floats,
    sums: Floats,
) -> None:
    """Add the rows' terms of a `LocalFit` to `sums`, and fill `score` with influence × residual."""
    size, (x, case_weight, response, loading, error) = len(columns), rows
    gain, fit, hat, shape = scratch(), scratch(), scratch(), scratch()
    for power in range(_KERNEL_TERMS):
        shape[power] = kernel[power]
    for power in range(2 * size - 1):
        gain[power], fit[power], hat[power] = forms[0, power], forms[1, power], forms[2, power]
    shortfall = second = fourth = used = mass = squares = held = cross = 0.0
    for k in range(response.size):
        height, t = _place(x[k], shape, frame)
        weight = height * case_weight[k]
        influence = weight * _horner(gain, size, t)
        residual = response[k] - _horner(fit, size, t)
        leverage = weight * _horner(hat, 2 * size - 1, t)
        square, own = influence * influence, influence * residual
        shortfall += square * leverage
        second += square
        fourth += square * square
        used += weight * leverage
        mass += weight * weight
        squares += weight * residual * residual
        held += influence * loading[k]
        cross += own * error[k]
        score[k] = own
    for entry, value in enumerate((shortfall, second, fourth, used, mass, squares, held, cross)):
        sums[entry] += value


@compiled(inline="always")
def _horner(coefficients: Floats, count: int, t: float) -> float:
    value: float = coefficients[count - 1]
    for power in range(1, count):
        value = value * t + coefficients[count - 1 - power]
    return value
