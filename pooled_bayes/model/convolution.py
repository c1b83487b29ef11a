"""The likelihood of a pool of unlike positive members, by convolving their distributions.

In units of the pool's reading, each member adds between 0 and 1. Its distribution there is held as
masses on a grid, and the masses as a Fourier transform, so that convolving is multiplying. The
transform is linear in the distribution, so a cubic spline of it in (shape, σ, mean) is as accurate
as one of the pool's own density would be.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from math import log, sqrt
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.splines import (
    Four,
    aligned,
    cubic_interpolation,
    slice_cells,
    spline_coefficients,
    spline_gradients,
    spline_weights,
    weighted_cells,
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
_OF_ZERO = np.repeat([1.0, 0.0], _WAVES)
# So many members' transforms stay in the processor's cache.
_MEMBERS_AT_ONCE = 2048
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
    flat = aligned(len(table), _N_DISPERSIONS + 2, _ROW)
    flat[:] = table.reshape(flat.shape)
    return flat


@_inner
def _slice(out: Floats, table: Floats, shape: float, lows: Floats, highs: Floats) -> None:
    """Write the table at one shape, and if there is room its derivative there, as far as members
    between these places need it."""
    left = spline_weights(lows[0], _N_MEANS)[0] * _POINTS
    right = (spline_weights(highs[0], _N_MEANS)[0] + 4) * _POINTS
    top = spline_weights(lows[1], _N_DISPERSIONS)[0]
    for row in range(top, spline_weights(highs[1], _N_DISPERSIONS)[0] + 4):
        slice_cells(out, table, shape, row * _ROW + left, row * _ROW + right)


@_inner
def _combine(out: Floats, cells: Floats, start: Any, step: Any, weights: Four) -> None:
    """That sum for each cell from `start` on."""
    for k in range(out.size):
        out[k] = weighted_cells(cells, start + k, step, weights)


@_inner
def _alike(places: Floats, order: Ints, first: Any) -> tuple[Any, int, int]:
    """Where the members end, in this order, who have the `first` one's dispersion. Then the stretch
    of a table's row that their means need."""
    low = high = places[0, order[first]]
    end = first + 1
    while end < order.size and places[1, order[end]] == places[1, order[first]]:
        low, high = min(low, places[0, order[end]]), max(high, places[0, order[end]])
        end += 1
    left, right = spline_weights(low, _N_MEANS)[0], spline_weights(high, _N_MEANS)[0] + 4
    return end, left * _POINTS, right * _POINTS


@_inner
def _transforms(out: Floats, table: Floats, places: Floats, order: Ints, line: Floats) -> None:
    """Each member's, from the `places` of its mean and dispersion in a flat `table`. Members of one
    dispersion share the `line` that is interpolated there."""
    first = np.intp(0)
    while first < order.size:
        end, left, right = _alike(places, order, first)
        row, down = spline_weights(places[1, order[first]], _N_DISPERSIONS)
        _combine(line[left:right], table, row * _ROW + left, np.intp(_ROW), down)
        for m in order[first:end]:
            column, across = spline_weights(places[0, m], _N_MEANS)
            _combine(out[m], line, column * _POINTS, np.intp(_POINTS), across)
        first = end


@_inner
def _gradients(
    out: Floats, readouts: Floats, tables: Floats, places: Floats, order: Ints, lines: Floats
) -> None:
    """The derivatives of each member's readout times its transform: in both `places`, and in the
    shape if there is a second of the `tables`."""
    first, line, d_line, shape_line = np.intp(0), lines[0], lines[1], lines[2]
    while first < order.size:
        end, left, right = _alike(places, order, first)
        row, down = spline_weights(places[1, order[first]], _N_DISPERSIONS)
        d_down = spline_gradients(places[1, order[first]], _N_DISPERSIONS)
        start, step = row * _ROW + left, np.intp(_ROW)
        _combine(line[left:right], tables[0], start, step, down)
        _combine(d_line[left:right], tables[0], start, step, d_down)
        if len(tables) > 1:
            _combine(shape_line[left:right], tables[1], start, step, down)
        for m in order[first:end]:
            column, across = spline_weights(places[0, m], _N_MEANS)
            d_across, readout = spline_gradients(places[0, m], _N_MEANS), readouts[m]
            by_mean, by_dispersion, by_shape = 0.0, 0.0, 0.0
            for k in range(_POINTS):
                at, step = column * _POINTS + k, np.intp(_POINTS)
                by_mean += readout[k] * weighted_cells(line, at, step, d_across)
                by_dispersion += readout[k] * weighted_cells(d_line, at, step, across)
                by_shape += readout[k] * weighted_cells(shape_line, at, step, across)
            out[0, m], out[1, m] = by_mean, by_dispersion
            if len(tables) > 1:
                out[2, m] = by_shape
        first = end


@_inner
def _multiply(out: Floats, one: Floats, other: Floats, sign: float) -> None:
    """One transform times the `other`, or with a `sign` of −1 times its conjugate."""
    waves = np.uintp(out.size // 2)
    for k in range(waves):
        a, b, c, d = one[k], one[k + waves], other[k], sign * other[k + waves]
        out[k], out[k + waves] = a * c - b * d, a * d + b * c


@_inner
def _pools(
    likelihood: Floats, readouts: Floats, starts: Ints, own: Floats, before: Floats, backwards: bool
) -> None:
    """Multiply each pool's members' `own` transforms. If it goes `backwards` too, each is replaced
    by what turns it into its pool's likelihood. `before` starts with the transform of zero."""
    for j in range(likelihood.size):
        start, size = starts[j], starts[j + 1] - starts[j]
        for i in range(size):
            _multiply(before[i + 1], before[i], own[start + i], 1.0)
        total, after, product = 0.0, readouts[j], before[size]
        for k in range(after.size):
            total += after[k] * product[k]
        likelihood[j] = total
        for i in range(size - 1 if backwards else -1, -1, -1):
            _multiply(before[i + 1], after, own[start + i], -1.0)
            _multiply(own[start + i], after, before[i], -1.0)
            after = before[i + 1]


@_inner
def _blend(out: Floats, parts: Floats, shares: Floats) -> None:
    """The transforms of people who are in these `parts` by these `shares`, and else zero."""
    for m in range(shares.shape[1]):
        own, upper, lower = out[m], parts[0, m], parts[len(parts) - 1, m]
        a, b = shares[0, m], shares[1, m] if len(parts) > 1 else 0.0
        for k in range(own.size):
            own[k] = a * upper[k] + b * lower[k] + (1 - a - b) * _OF_ZERO[k]


@_inner
def _by_share(out: Floats, readouts: Floats, part: Floats) -> None:
    """The derivative of each member's readout times that blend, in the share of one `part`."""
    for m in range(out.size):
        total, readout, own = 0.0, readouts[m], part[m]
        for k in range(own.size):
            total += readout[k] * (own[k] - _OF_ZERO[k])
        out[m] = total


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
        self._lower = [] if lower is None else [lower.reshape(1, -1)]
        self._readouts = _READOUTS[sides.astype(np.intp) + 1]
        firsts = np.flatnonzero(np.diff(starts[:-1] // _MEMBERS_AT_ONCE, prepend=-1))
        # Stretches of pools, each with its members, and where each pool starts among those.
        self._stretches = [
            (slice(a, b), slice(starts[a], starts[b]), starts[a : b + 1] - starts[a])
            for a, b in pairwise([*firsts, sides.size])
        ]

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
        n_draws, laws = (
            len(log_mean),
            [(log_mean, log_dispersion), second[2:]][: 1 + len(self._lower)],
        )
        places = np.empty((n_draws, len(laws), 2, self.pool.size))
        roots = [_place(places[:, k], *law) for k, law in enumerate(laws)]
        shares = np.empty((n_draws, len(second[:2]), self.pool.size))
        for k, share in enumerate(second[:2]):
            shares[:, k] = share
        likelihood = np.empty((n_draws, self.sides.size))
        jacobian = np.zeros((n_draws, (3 + len(second)) * gradient, self.pool.size))
        orders = [np.argsort(places[0, 0, 1, members]) for _, members, _ in self._stretches]
        work = _Work(max(map(len, orders)), np.diff(self.starts).max(), len(second[:2]))
        for k, upper in enumerate(self._at_shapes(shape, places[:, 0], gradient)):
            for (pools, members, starts), order in zip(self._stretches, orders, strict=True):
                parts = [upper, *self._lower], places[k, ..., members].copy(), order
                own = work.transforms(*parts, shares[k, :, members].copy())
                _pools(
                    likelihood[k, pools], self._readouts[pools], starts, own, work.before, gradient
                )
                if gradient:
                    jacobian[k, :, members] = work.gradients(*parts)[: jacobian.shape[1]]
        for k, root in enumerate(roots if gradient else ()):
            by_law = jacobian[:, (slice(3), slice(5, 7))[k]]
            by_law[:, 0] /= _MEAN_SPAN * root
            by_law[:, 1] /= _DISPERSION_SPAN
            if second:
                by_law *= shares[:, k, None]
        return likelihood + (self.sides > 0), jacobian

    def _at_shapes(self, shape: Any, places: Floats, gradient: bool) -> Iterator[Floats]:
        """For each draw, the flat table at its shape, and if that is wanted its derivative."""
        if len(flat := self.table.reshape(len(self.table), -1)) == 1:
            yield from [flat] * len(places)
            return
        tables = aligned(1 + gradient, flat.shape[1])
        lows, highs = places.min(axis=2), places.max(axis=2)
        for k, own in enumerate(np.broadcast_to(np.ravel(shape), len(places))):
            _slice(tables, flat, own, lows[k], highs[k])
            yield tables


class _Work:
    """Room for the transforms of so many members, who if they have shares are in so many parts."""

    def __init__(self, n_members: int, largest_pool: int, n_shares: int) -> None:
        self._own, self._parts = (
            aligned(n_members, _POINTS),
            aligned(n_shares, n_members, _POINTS),
        )
        self._lines, self.before = aligned(3, _ROW), aligned(largest_pool + 1, _POINTS)
        self._lines[2], self.before[0] = 0.0, _OF_ZERO

    def transforms(
        self, tables: Sequence[Floats], places: Floats, order: Ints, shares: Floats
    ) -> Floats:
        """Each member's. There are `tables` and `places` for each part."""
        outs = self._parts if shares.size else [self._own]
        for out, table, own in zip(outs, tables, places, strict=True):
            _transforms(out, table[0], own, order, self._lines[0])
        if shares.size:
            _blend(self._own, self._parts, shares)
        return self._own

    def gradients(self, tables: Sequence[Floats], places: Floats, order: Ints) -> Floats:
        """Once `_pools` has gone backwards: the derivatives in the upper part's two places and
        shape, in the two shares, and in the lower part's places, each as if its share were 1."""
        found = np.zeros((7, order.size))
        for out, table, own in zip((found[:3], found[5:]), tables, places, strict=False):
            _gradients(out, self._own, table, own, order, self._lines)
        for out, part in zip(found[3:], self._parts, strict=False):
            _by_share(out, self._own, part)
        return found


def _place(out: Floats, log_mean: Floats, log_dispersion: Floats) -> Floats:
    """Write the places of both in a table. Returns the log mean's derivative in its asinh."""
    means, dispersions = out[:, 0], out[:, 1]
    means[:], dispersions[:] = log_mean, log_dispersion
    root = np.sqrt(_MEAN_UNIT**2 + means**2)  # NumPy's arcsinh is four times as slow
    means += root
    np.log(means, out=means)
    out -= [[_LOW_MEAN + log(_MEAN_UNIT)], [_LOW_DISPERSION]]
    out *= [[1 / _MEAN_SPAN], [1 / _DISPERSION_SPAN]]
    return root
