"""Look pools up in a table of `tabulated`: their normal scores, their quantiles and derivatives.

Let t(z) be a pool's tabulated quantile, with the mean m and s = E z t. An assay's variance ν makes
it m − ν/2 + R z + (t − m − s z) s²/R², where R² = s² + ν. That keeps the mean of the pool's value,
and the third cumulant of its logarithm.

Pools go through one short loop after another, a block at a time. One long loop would wait on each
pool's chain of divisions, and take four times as long.
"""

from math import exp, log, sqrt
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.model.splines import (
    Four,
    slice_cells,
    spline_gradients,
    spline_weights,
    weighted_cells,
)
from pooled_bayes.model.tabulated import (
    MEAN,
    REACH,
    SCALE_END,
    SCALE_KNOTS,
    SD,
    SIZE_END,
    SIZE_KNOTS,
    SIZE_OFFSET,
    SIZE_START,
    WIDTH,
    Z_STEP,
)
from pooled_bayes.smoothing.compiled import compiled

# For each plain int that a function is called with, numba would compile it anew.
_N_SCALES, _N_SIZES = np.intp(SCALE_KNOTS), np.intp(SIZE_KNOTS)
_TO_NEXT_SIZE, _TO_NEXT_SCALE = np.intp(WIDTH), np.intp((SIZE_KNOTS + 2) * WIDTH)
_N_SEGMENTS = round(2 * REACH / Z_STEP)
_BLOCK, _NEWTON_STEPS = 64, 6
# A result has the score and its log derivative, and perhaps those of both in five arguments.
_PLAIN, _WITH_DERIVATIVES = 2, 12
# The row at which each pair of derivatives starts.
_BY_VALUE, _BY_DISPERSION, _BY_SIZE, _BY_NOISE, _BY_SHAPE = 2, 4, 6, 8, 10
_OF_LAW = _BY_DISPERSION, _BY_SIZE, _BY_SHAPE
_fast = compiled(fastmath={"reassoc", "contract", "arcp"})
# These allocate nothing, and counting references to their arrays would take half their time.
_loop = compiled(fastmath={"reassoc", "contract", "arcp"}, _nrt=False)
_inner = compiled(fastmath={"reassoc", "contract", "arcp"}, _nrt=False, forceinline=True)


@_loop
def _place(places: Floats, log_dispersion: Floats, log_size: Floats) -> None:
    """Write each pool's places along the table's scale and size, and the factor σ / √n."""
    for j in range(log_size.size):
        scale, root = exp(log_dispersion[j] / 2), sqrt(max(log_size[j], 0.0) + SIZE_OFFSET)
        places[j, 0] = scale / (scale + 2) / SCALE_END
        places[j, 1] = (root - SIZE_START) / (SIZE_END - SIZE_START)
        places[j, 2] = scale * exp(-log_size[j] / 2)


@_loop
def _slice(out: Floats, table: Floats, shape: float, places: Floats) -> None:
    """Write the table at one shape, and if there is room its derivative there, as far as pools at
    these places need it."""
    least_scale, most_scale, least_size, most_size = 1.0, 0.0, 1.0, 0.0
    for j in range(len(places)):
        least_scale, most_scale = min(least_scale, places[j, 0]), max(most_scale, places[j, 0])
        least_size, most_size = min(least_size, places[j, 1]), max(most_size, places[j, 1])
    left = spline_weights(least_size, _N_SIZES)[0] * WIDTH
    right = (spline_weights(most_size, _N_SIZES)[0] + 4) * WIDTH
    top = spline_weights(least_scale, _N_SCALES)[0]
    for row in range(top, spline_weights(most_scale, _N_SCALES)[0] + 4):
        slice_cells(out, table, shape, row * _TO_NEXT_SCALE + left, row * _TO_NEXT_SCALE + right)


@_inner
def _combine(out: Floats, table: Floats, start: Any, down: Four, across: Four) -> None:
    """Weighted sums over four scales and four sizes."""
    for k in range(out.size):
        at, total = start + k, 0.0
        for weight in down:
            total += weight * weighted_cells(table, at, _TO_NEXT_SIZE, across)
            at += _TO_NEXT_SCALE
        out[k] = total


@_inner
def _mixed(a: float, one: Four, b: float, other: Four) -> Four:
    first, second = a * one[0] + b * other[0], a * one[1] + b * other[1]
    return first, second, a * one[2] + b * other[2], a * one[3] + b * other[3]


@_loop
def _fill(splines: Floats, tables: Floats, places: Floats) -> None:
    """Write each pool's spline in z. If there is room, its derivatives in the log dispersion, the
    log size and the shape follow it."""
    for j in range(len(places)):
        scale, size, factor = places[j, 0], places[j, 1], places[j, 2]
        row, down = spline_weights(scale, _N_SCALES)
        column, across = spline_weights(size, _N_SIZES)
        start, scaled = row * _TO_NEXT_SCALE + column * WIDTH, _mixed(factor, down, 0.0, down)
        for order in range(splines.shape[1]):
            by_scale, by_size = scaled, across
            if order == 1:
                rate = factor * scale * (1 - scale * SCALE_END) / 2
                by_scale = _mixed(rate, spline_gradients(scale, _N_SCALES), 0.5, scaled)
            elif order == 2:
                rate = 0.5 / (SIZE_START + size * (SIZE_END - SIZE_START)) / (SIZE_END - SIZE_START)
                by_size = _mixed(rate, spline_gradients(size, _N_SIZES), -0.5, across)
            _combine(splines[j, order], tables[order // 3], start, by_scale, by_size)


@_inner
def _with_noise(spline: Floats, noise: float) -> tuple[float, float]:
    """R, and the share s²/R² that is kept of what is not normal."""
    variance = spline[SD] ** 2 + noise + 1e-300
    return sqrt(variance), 1 - noise / variance


@_inner
def _polynomial(spline: Floats, low: Any) -> Four:
    """The coefficients of the cubic on the segment `low`, from the constant up."""
    p, q = spline[low], spline[low + np.uintp(1)]
    r, s = spline[low + np.uintp(2)], spline[low + np.uintp(3)]
    return (p + 4 * q + r) / 6, (r - p) / 2, (p + r) / 2 - q, (s - p) / 6 + (q - r) / 2


@_loop
def _segments(cubics: Floats, splines: Floats, at: Floats, noise: Floats, forward: bool) -> None:
    """Write the number of each pool's segment, the four coefficients of its cubic with the noise,
    and the least slope, which rounding must not make negative."""
    for j in range(at.size):
        spline, low = splines[j, 0], 0
        sd, kept = _with_noise(spline, noise[j])
        rise = (sd - kept * spline[SD]) * Z_STEP
        shift = (1 - kept) * spline[MEAN] - noise[j] / 2 - rise * REACH / Z_STEP
        if forward:
            low = int(min((at[j] + REACH) / Z_STEP, _N_SEGMENTS - 1)) if at[j] > -REACH else 0
        else:  # counting the knots below takes no branch, and so is quicker than bisection
            for k in range(1, _N_SEGMENTS):
                knot = (spline[k] + 4 * spline[k + 1] + spline[k + 2]) / 6
                low += kept * knot + rise * k < at[j] - shift
        start, one, two, three = _polynomial(spline, np.uintp(low))
        cubics[0, j], cubics[1, j] = low, shift + rise * low + kept * start
        cubics[2, j], cubics[3, j], cubics[4, j] = rise + kept * one, kept * two, kept * three
        cubics[5, j] = rise + kept * 1e-3 * Z_STEP * (spline[10] - spline[8])


@_inner
def _cubic(cubics: Floats, j: int, place: float) -> tuple[float, float]:
    """The value and the slope at a place from 0 to 1. Beyond those it goes on straight."""
    f, one, two, three = min(max(place, 0.0), 1.0), cubics[2, j], cubics[3, j], cubics[4, j]
    slope = max(one + f * (2 * two + 3 * f * three), cubics[5, j])
    return cubics[1, j] + f * (one + f * (two + f * three)) + slope * (place - f), slope


@_loop
def _quantiles(out: Floats, cubics: Floats, scores: Floats) -> None:
    for j in range(scores.size):
        out[j] = _cubic(cubics, j, (scores[j] + REACH) / Z_STEP - cubics[0, j])[0]


@_loop
def _scores(scores: Floats, log_derivatives: Floats, cubics: Floats, at: Floats) -> None:
    """By Newton's method. The results hold the place and the slope until it ends."""
    for j in range(at.size):
        scores[j] = 0.5
    for _ in range(_NEWTON_STEPS):
        for j in range(at.size):
            place = min(max(scores[j], 0.0), 1.0)
            value, log_derivatives[j] = _cubic(cubics, j, place)
            scores[j] = place + (at[j] - value) / log_derivatives[j]
    for j in range(at.size):
        scores[j] = (cubics[0, j] + scores[j]) * Z_STEP - REACH
        log_derivatives[j] = log(Z_STEP / log_derivatives[j])


@_inner
def _departure(spline: Floats, low: Any, z: float, place: float) -> tuple[float, float]:
    """t − m − s z and its slope, at a `place` of the segment `low`."""
    f, (start, one, two, three) = min(max(place, 0.0), 1.0), _polynomial(spline, low)
    slope = one + f * (2 * two + 3 * f * three)
    value = start + f * (one + f * (two + f * three)) + slope * (place - f)
    return value - spline[MEAN] - spline[SD] * z, slope / Z_STEP - spline[SD]


@_loop
def _derivatives(out: Floats, first: int, cubics: Floats, splines: Floats, noise: Floats) -> None:
    """Fill the later rows of `out` from the column `first` on. They follow from the derivatives of
    the quantile and of its slope at a fixed score."""
    for j in range(noise.size):
        at, low, spline = np.uintp(first + j), np.uintp(cubics[0, j]), splines[j, 0]
        z, (sd, kept) = out[0, at], _with_noise(spline, noise[j])
        place = (z + REACH) / Z_STEP - low
        inverse = Z_STEP / _cubic(cubics, j, place)[1]
        bend = (2 * cubics[3, j] + 6 * place * cubics[4, j]) / Z_STEP**2 if abs(z) < REACH else 0.0
        gap, gap_slope = _departure(spline, low, z, place)
        out[_BY_VALUE, at], out[_BY_VALUE + 1, at] = inverse, -bend * inverse**2
        for order in range(splines.shape[1]):
            if order:
                moved, row = splines[j, order], _OF_LAW[order - 1]
                value, slope = _departure(moved, low, z, place)
                value, slope = moved[MEAN] + kept * value, kept * slope
                by_sd = spline[SD] * moved[SD] / sd
                by_kept = 2 * (1 - kept) * by_sd / sd
            else:  # the noise's own
                row, value, slope, by_sd, by_kept = _BY_NOISE, -0.5, 0.0, 0.5 / sd, -kept / sd**2
            out[row, at] = by_score = -(value + by_kept * gap + by_sd * z) * inverse
            out[row + 1, at] = -(slope + by_kept * gap_slope + by_sd + bend * by_score) * inverse


@_fast
def _look_up(
    out: Floats,
    table: Floats,
    at: Floats,
    noise: Floats,
    laws: Floats,
    shape: Floats,
    forward: Any,
) -> None:
    """`at` and `noise` are over (repeat, draw, pool), and `out` has its rows before the pool.
    `laws` holds the log dispersions and the log sizes. `table` is flat but for the shape's axis."""
    is_shaped, in_full, n_pools = len(table) > 1, out.shape[2] > _PLAIN, at.shape[2]
    sliced = np.empty((1 + in_full, table.shape[1] * is_shaped))
    places, cubics = np.empty((n_pools, 3)), np.empty((6, _BLOCK))
    splines = np.empty((_BLOCK, 3 + is_shaped if in_full else 1, WIDTH))
    for draw in range(at.shape[1]):
        _place(places, laws[0, draw], laws[1, draw])
        if is_shaped:
            _slice(sliced, table, shape[draw], places)
        for first in range(0, n_pools, _BLOCK):
            own = slice(first, first + _BLOCK)
            _fill(splines, sliced if is_shaped else table, places[own])
            for k in range(len(at)):
                found, values, variances = out[k, draw], at[k, draw][own], noise[k, draw][own]
                _segments(cubics, splines, values, variances, forward)
                if forward:
                    _quantiles(found[0][own], cubics, values)
                    continue
                _scores(found[0][own], found[1][own], cubics, values)
                if in_full:
                    _derivatives(found, first, cubics, splines, variances)


def _broadcast(table: Floats, arguments: tuple[Any, ...], n_rows: int, forward: bool) -> Floats:
    """Leading axes that only the value and the noise have reuse a pool's spline. The shape is
    constant along the last axis."""
    at, log_dispersion, log_size, noise, shape = arguments
    whole = np.broadcast_shapes(*map(np.shape, arguments), (1,))
    of_laws = whole[-max(np.ndim(log_dispersion), np.ndim(log_size), np.ndim(shape), 1) :]
    points, laws, shapes = np.empty((2, *whole)), np.empty((2, *of_laws)), np.empty(of_laws[:-1])
    points[0], points[1], laws[0], laws[1] = at, noise, log_dispersion, log_size
    shapes[..., None] = shape
    axes = int(np.prod(whole[: -len(of_laws)])), shapes.size, whole[-1]
    out, points = np.zeros((*axes[:2], n_rows, axes[2])), points.reshape(2, *axes)
    flat, laws = table.reshape(len(table), -1), laws.reshape(2, *axes[1:])
    _look_up(out, flat, points[0], points[1], laws, shapes.ravel(), forward)
    return np.moveaxis(out, 2, 0).reshape(n_rows, *whole)


def normal_score(
    table: Floats, value: Any, log_dispersion: Any, log_size: Any, noise: Any, shape: Any
) -> tuple[Floats, Floats]:
    """The normal score z of log T = `value`, and log dz/dvalue. `noise` is the assay's variance."""
    found = _broadcast(table, (value, log_dispersion, log_size, noise, shape), _PLAIN, False)
    return found[0], found[1]


def quantile(
    table: Floats, score: Any, log_dispersion: Any, log_size: Any, noise: Any, shape: Any
) -> Floats:
    """log T at the normal score `score`."""
    return _broadcast(table, (score, log_dispersion, log_size, noise, shape), 1, True)[0]


def score_with_derivatives(table: Floats, *arguments: Any) -> Floats:
    """The pair of `normal_score`, and then that of their derivatives in each of its arguments."""
    found = _broadcast(table, arguments, _WITH_DERIVATIVES, False)
    return found.reshape(_WITH_DERIVATIVES // 2, 2, *found.shape[1:])


@_fast
def score_and_jacobian(
    flat: Floats, at: Floats, log_dispersion: Floats, log_size: Floats, noise: Floats, shape: Floats
) -> tuple[Floats, Floats, Floats]:
    """The same for the sampler, on a flattened table and vectors, with one `shape`. The third
    result holds the derivatives, flattened."""
    n, table = at.size, flat.reshape(-1, (SCALE_KNOTS + 2) * _TO_NEXT_SCALE)
    out, given = np.zeros((1, 1, _WITH_DERIVATIVES, n)), np.empty((4, 1, n))
    for j in range(n):
        given[0, 0, j], given[1, 0, j] = at[j], noise[j]
        given[2, 0, j], given[3, 0, j] = log_dispersion[j], log_size[j]
    _look_up(out, table, given[:1], given[1:2], given[2:], shape, np.bool_(False))
    return out[0, 0, 0], out[0, 0, 1], out.ravel()[2 * n :]
