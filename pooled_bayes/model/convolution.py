"""The likelihood of a pool of unlike positive members, by convolving their distributions.

In units of the pool's reading, each member adds between 0 and 1. Its distribution there is held as
masses on a grid, and the masses as a Fourier transform, so that convolving is multiplying. The
transform is linear in the distribution, so a cubic spline of it in (shape, σ, mean) is as accurate
as one of the pool's own density would be.
"""

from collections.abc import Callable, Sequence
from math import log, sqrt
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.splines import (
    Four,
    cubic_interpolation,
    spline_coefficients,
    spline_gradients,
    spline_weights,
)
from pooled_bayes.smoothing.compiled import compiled

# The grid's points, from 0 to 1. They resolve a pool whose logarithm has an sd of `LEAST_SD`.
_POINTS, LEAST_SD = 32, 0.08
_WAVES = _POINTS // 2
# Masses are damped by exp(−16 x), so that 1e-7 of a sum beyond 1 wraps around. Undoing that raises
# rounding errors as much, and a result under `LEAST_DENSITY` has few digits left.
_DAMPING, LEAST_DENSITY = 16.0, 1e-6
# Knots are evenly spaced in log σ², and in asinh(log mean / 0.6), since a member matters most when
# its mean is near the reading. Beyond the ends a member's distribution stays as it is. For each
# plain int that a function is called with, numba would compile it anew.
_N_DISPERSIONS, _LOW_DISPERSION, _DISPERSION_SPAN = np.intp(40), 2 * log(0.05), 2 * log(6 / 0.05)
_N_MEANS, _LOW_MEAN, _MEAN_SPAN, _MEAN_UNIT = np.intp(88), -3.7, 7.0, 0.6
_LOG_DISPERSIONS = _LOW_DISPERSION + np.linspace(0, _DISPERSION_SPAN, _N_DISPERSIONS)
_MEAN_PLACES = _LOW_MEAN + np.linspace(0, _MEAN_SPAN, _N_MEANS)
_ROW = (_N_MEANS + 2) * _POINTS
# These allocate nothing, and counting references to their arrays would take half their time.
_inner = compiled(fastmath={"reassoc", "contract", "arcp"}, _nrt=False, forceinline=True)


def _waves() -> np.ndarray:
    """The transform, over (point, wave). At these half frequencies the other 16 are conjugates."""
    point = np.arange(_POINTS)[:, None]
    turns = 2j * np.pi * (np.arange(_WAVES) + 0.5) / _POINTS
    return np.exp(-point * (_DAMPING / (_POINTS - 1) + turns))


def _readouts() -> Floats:
    """What turns a transform into the probability below 1, the density at 1, and minus the
    first."""
    below, at = np.ones(_POINTS), np.eye(_POINTS)[-1] * (_POINTS - 1)
    below[-4:] = np.array([739, 633, 897, 251]) / 720  # Gregory's end correction
    back = np.array([below, at, -below]) @ (1 / _waves()) / _WAVES
    return np.hstack([back.real, -back.imag])


_READOUTS = _readouts()


def _quadrature() -> tuple[Floats, Floats]:
    """Nodes in log x, and the transform of a unit of density in log x at each.

    They are evenly spaced in log x near zero, and in x further up. Cubic interpolation shares each
    node among four points of the grid, which keeps the first three moments.
    """
    step = 0.05
    along = np.arange(-11.0, 9.0, step)
    places = 4 * np.logaddexp(0, along)
    width = step * 4 * expit(along) / places
    width[0] /= 2
    masses = cubic_interpolation(places, 2 * _POINTS).toarray()[:, :_POINTS]
    transforms = width[:, None] * masses @ _waves()
    return np.log(places / (_POINTS - 1)), np.hstack([transforms.real, transforms.imag])


def tabulate(score: Callable[[Floats, Floats, Floats], Sequence[Floats]], n_shapes: int) -> Floats:
    """The spline's coefficients over (shape, σ, mean and wave).

    `score(log of Y over its mean, log σ², shape)` gives an individual's normal score and its log
    derivative. The shape runs from 0 to 1 over so many knots.
    """
    nodes, transforms = _quadrature()
    # The density is worked out on one grid, and interpolated from there to each mean's nodes.
    wanted = np.arcsinh(nodes / _MEAN_UNIT - np.sinh(_MEAN_PLACES)[:, None])
    grid, step = np.linspace(wanted.min(), wanted.max(), 600, retstep=True)
    z, log_derivative = score(
        _MEAN_UNIT * np.sinh(grid)[:, None, None],
        np.tile(_LOG_DISPERSIONS, (n_shapes, 1)),
        np.linspace(0, 1, n_shapes)[:, None],
    )
    density = np.exp(log_derivative - z**2 / 2).reshape(grid.size, -1) / sqrt(2 * np.pi)
    below = ndtr(z).reshape(grid.size, -1)
    table: Floats = np.empty((density.shape[1], _N_MEANS, _POINTS))
    for k, places in enumerate((wanted - grid[0]) / step):
        to_nodes = cubic_interpolation(places, grid.size)
        table[:, k] = density.T @ (to_nodes.T @ transforms)
        table[:, k, :_WAVES] += (to_nodes[:1] @ below).T  # all that lies under the first node
    table = table.reshape(n_shapes, _N_DISPERSIONS, _N_MEANS, _POINTS)
    for axis in range(1 if n_shapes == 1 else 0, 3):
        table = spline_coefficients(table, axis)
    aligned = _aligned(len(table), _N_DISPERSIONS + 2, _ROW)
    aligned[:] = table.reshape(aligned.shape)
    return aligned


@_inner
def _slice(out: Floats, table: Floats, shape: float, lows: Floats, highs: Floats) -> None:
    """Write the table at one shape, and if there is room its derivative there, as far as members
    between these places need it."""
    first, weights = spline_weights(shape, len(table) - 2)
    gradients = spline_gradients(shape, len(table) - 2)
    left = spline_weights(lows[0], _N_MEANS)[0] * _POINTS
    right = (spline_weights(highs[0], _N_MEANS)[0] + 4) * _POINTS
    top = spline_weights(lows[1], _N_DISPERSIONS)[0]
    for row in range(top, spline_weights(highs[1], _N_DISPERSIONS)[0] + 4):
        one, two = table[first, row, left:right], table[first + 1, row, left:right]
        three, four = table[first + 2, row, left:right], table[first + 3, row, left:right]
        for order in range(len(out)):
            (a, b, c, d), line = gradients if order else weights, out[order, row, left:right]
            for k in range(line.size):
                line[k] = a * one[k] + b * two[k] + c * three[k] + d * four[k]


@_inner
def _across(cells: Floats, row: int, k: int, weights: Four) -> float:
    """Entry k of four neighbouring transforms in a row, weighted."""
    at, step = np.uintp(row * _ROW + k), np.uintp(_POINTS)
    first = weights[0] * cells[at] + weights[1] * cells[at + step]
    return (
        first + weights[2] * cells[at + step + step] + weights[3] * cells[at + step + step + step]
    )


@_inner
def _transform(out: Floats, table: Floats, mean: float, dispersion: float) -> None:
    """That of a member at these places in a flat `table`."""
    row, down = spline_weights(dispersion, _N_DISPERSIONS)
    column, across = spline_weights(mean, _N_MEANS)
    cells = table[row * _ROW + column * _POINTS :]
    for k in range(_POINTS):
        total = 0.0
        for i in range(4):
            total += down[i] * _across(cells, i, k, across)
        out[k] = total


@_inner
def _read(readout: Floats, cells: Floats, down: Four, across: Four) -> float:
    """`readout` times a weighted sum of four by four neighbouring transforms."""
    result = 0.0
    for k in range(_POINTS):
        total = 0.0
        for i in range(4):
            total += down[i] * _across(cells, i, k, across)
        result += readout[k] * total
    return result


@_inner
def _gradient(
    readout: Floats, table: Floats, by_shape: Floats, mean: float, dispersion: float
) -> tuple[float, float, float]:
    """The derivatives of `readout` times that transform, in both places and in the shape."""
    row, down = spline_weights(dispersion, _N_DISPERSIONS)
    column, across = spline_weights(mean, _N_MEANS)
    d_down = spline_gradients(dispersion, _N_DISPERSIONS)
    d_across = spline_gradients(mean, _N_MEANS)
    start = row * _ROW + column * _POINTS
    return (
        _read(readout, table[start:], down, d_across),
        _read(readout, table[start:], d_down, across),
        _read(readout, by_shape[start:], down, across) if by_shape.size else 0.0,
    )


@_inner
def _multiply(out: Floats, one: Floats, other: Floats, sign: float) -> None:
    """One transform times the `other`, or with a `sign` of −1 times its conjugate."""
    for k in range(_WAVES):
        a, b, c, d = one[k], one[k + _WAVES], other[k], sign * other[k + _WAVES]
        out[k], out[k + _WAVES] = a * c - b * d, a * d + b * c


@_inner
def _blend(
    own: Floats, upper: Floats, lower: Floats, table: Floats, places: Floats, m: int
) -> None:
    """Turn the transform of member m's upper part into that of all parts, and keep how each differs
    from that of zero. `table` is the lower part's, and is empty if there is none."""
    lower_share = places[3, m] if table.size else 0.0
    if table.size:
        _transform(lower, table, places[4, m], places[5, m])
    for k in range(_POINTS):
        of_zero = 1.0 * (k < _WAVES)
        upper[k], lower[k] = own[k] - of_zero, lower[k] - of_zero if table.size else 0.0
        own[k] = of_zero + places[2, m] * upper[k] + lower_share * lower[k]


@_inner
def _blended_gradient(
    out: Floats,
    readout: Floats,
    upper: Floats,
    lower: Floats,
    table: Floats,
    places: Floats,
    m: int,
) -> None:
    """Turn member m's derivatives for the upper part alone into those for all parts."""
    by_upper, by_lower = 0.0, 0.0
    for k in range(_POINTS):
        by_upper, by_lower = by_upper + readout[k] * upper[k], by_lower + readout[k] * lower[k]
    for k in range(3):
        out[k, m] *= places[2, m]
    out[3, m] = by_upper
    if table.size:
        found = _gradient(readout, table, table[:0], places[4, m], places[5, m])
        out[4, m], out[5, m], out[6, m] = by_lower, places[3, m] * found[0], places[3, m] * found[1]


@_inner
def _pools(
    tables: Floats,
    lower: Floats | None,
    readouts: Floats,
    starts: Ints,
    places: Floats,
    likelihood: Floats,
    jacobian: Floats,
    work: Floats,
) -> None:
    """`work` takes each member's transform, the product of those before it in its pool, and what
    `_blend` leaves. Where `lower` is None, numba compiles nothing that needs it."""
    table, means, dispersions = tables[0], places[0], places[1]
    by_shape = tables[1] if len(tables) > 1 else table[:0]
    own, before, others = work[0], work[1], work[0, -1]
    for j in range(likelihood.size):
        start, size, after = starts[j], starts[j + 1] - starts[j], readouts[j]
        for i in range(size):
            _transform(own[i], table, means[start + i], dispersions[start + i])
            if lower is not None:
                _blend(own[i], work[2, i], work[3, i], lower, places, start + i)
        for i in range(size):
            _multiply(before[i + 1], before[i], own[i], 1.0)
        total = 0.0
        for k in range(_POINTS):
            total += after[k] * before[size, k]
        likelihood[j] = total
        for i in range(size - 1 if jacobian.size else -1, -1, -1):
            _multiply(others, after, before[i], -1.0)
            _multiply(own[i], after, own[i], -1.0)
            after, m = own[i], start + i
            found = _gradient(others, table, by_shape, means[m], dispersions[m])
            jacobian[0, m], jacobian[1, m], jacobian[2, m] = found
            if lower is not None:
                _blended_gradient(jacobian, others, work[2, i], work[3, i], lower, places, m)


class Convolution:
    """The likelihood of some pools under one family's `table`, and that of any `lower` part.

    Pool j has the members from `starts[j]` on. With a `side` of 0 its likelihood is the density at
    its reading, and with ∓1 the probability of lying below or above it.
    """

    def __init__(
        self, table: Floats, starts: Ints, sides: Floats, lower: Floats | None = None
    ) -> None:
        self.table, self.starts, self.sides = table, starts, sides
        self.pool = np.repeat(np.arange(sides.size), np.diff(starts))
        self._lower = np.zeros(0) if lower is None else lower.ravel()
        self._readouts = _READOUTS[sides.astype(np.intp) + 1]

    def __call__(
        self,
        log_mean: Floats,
        log_dispersion: Floats,
        shape: Any,
        *second: Floats,
        gradient: bool = False,
    ) -> tuple[Floats, Floats]:
        """For draws on the first axis. `log_mean` is that of each member's part of its pool, over
        the reading.

        For people in two parts, `second` has their chance of that upper one. Any lower one's
        chance, log mean and log dispersion follow. Those who are in neither are zero.

        With `gradient`, the second result has each member's derivatives of its pool's likelihood
        over (draw, argument, member).
        """
        shaped, n_draws, n_members = len(self.table) > 1, len(log_mean), self.starts[-1]
        places = np.empty((n_draws, 2 + len(second), n_members))
        rates = {0: _place(places[:, :2], log_mean, log_dispersion)}
        for k, share in enumerate(second[:2]):
            places[:, 2 + k] = share
        if second[2:]:
            rates[5] = _place(places[:, 4:], *second[2:])
        likelihood = np.empty((n_draws, self.sides.size))
        jacobian = np.empty((n_draws, (3 + len(second)) * gradient, n_members))
        tables = _aligned(1 + gradient, *self.table.shape[1:]) if shaped else self.table
        work = _aligned(4, np.diff(self.starts).max() + 1, _POINTS)
        work[1, 0] = np.repeat([1.0, 0.0], _WAVES)
        lower = self._lower if second else None
        pools = tables.reshape(len(tables), -1), lower, self._readouts, self.starts
        lows, highs = places[:, :2].min(axis=2), places[:, :2].max(axis=2)
        for k, own_shape in enumerate(np.broadcast_to(np.ravel(shape), n_draws)):
            if shaped:
                _slice(tables, self.table, own_shape, lows[k], highs[k])
            _pools(*pools, places[k], likelihood[k], jacobian[k], work)
        for first, rate in rates.items() if gradient else ():
            jacobian[:, first] *= rate
            jacobian[:, first + 1] /= _DISPERSION_SPAN
        return likelihood + (self.sides > 0), jacobian


def _place(out: Floats, log_mean: Floats, log_dispersion: Floats) -> Floats:
    """Write the places of both in a table, and return the derivative of the mean's."""
    root = np.sqrt(_MEAN_UNIT**2 + log_mean**2)  # NumPy's arcsinh is four times as slow
    out[:, 0] = (np.log((root + log_mean) / _MEAN_UNIT) - _LOW_MEAN) / _MEAN_SPAN
    out[:, 1] = (log_dispersion - _LOW_DISPERSION) / _DISPERSION_SPAN
    return 1 / (_MEAN_SPAN * root)


def _aligned(*shape: Any) -> Floats:
    """An empty array that starts a cache line, so that no vector of it spans two."""
    buffer = np.empty(np.prod(shape) + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)
