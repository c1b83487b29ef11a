"""The law of a pool of positive values, as a table that is interpolated.

Let T be a pool's value over its mean. With weights w ∝ share × mean, the law of T depends mostly
on the members' scale σ, their shape, and the pool's effective size n. The table holds the quantiles
of √n log T / σ at normal scores z, as the coefficients of a cubic spline in (shape, σ, n, z).
"""

from collections.abc import Callable
from math import erfc, exp, log, log1p, sqrt
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.model.splines import spline_coefficients, spline_weights
from pooled_bayes.smoothing.compiled import compiled

# Quantiles are tabulated to this normal score. Beyond it log T is linear in z.
_REACH, _Z_STEP = 6.0, 0.75
_SCORES = np.arange(-_REACH, _REACH + 1e-9, _Z_STEP)
_N_Z = _SCORES.size + 2
# Knots are evenly spaced in σ / (σ + 2), up to σ = 6, and in √(log n + 0.01), up to n = 1,024. The
# law changes fastest next to n = 1. Beyond either end, the scaled quantiles stay as they are.
_SCALE_KNOTS, _SCALE_END = 16, 0.75
_SIZE_KNOTS, _SIZE_START, _SIZE_END = 36, 0.1, sqrt(log(1024) + 0.01)
_SHAPE_KNOTS = 14
# The lesser weight in pools of two unequal members, which fill the gap between n = 1 and n = 2.
_UNEQUAL = (0.01, 0.035, 0.08, 0.16, 0.28)
# The step and the reach of the grid on which two laws are convolved.
_STEP, _ALONG, _ACROSS = 0.25, 24, 19
# The step of the differences that give the sampler its gradient.
_DIFFERENCE = 1e-6
_fast = compiled(fastmath={"reassoc", "contract", "arcp"})
# These allocate nothing. Counting references to their arrays would take half their time, and
# allocating would double that of compiling them.
_inner = compiled(fastmath={"reassoc", "contract", "arcp"}, _nrt=False)


def _convolve(one: Floats, other: Floats, weight: float) -> Floats:
    """Quantiles of log(weight × A + (1 − weight) × B), from those of log A and of log B."""
    z = _STEP * np.arange(-_ALONG - _ACROSS, _ALONG + _ACROSS + 1)
    inside, fine = np.clip(z, -_REACH, _REACH), []
    for law, part in ((one, weight), (other, 1 - weight)):
        spline = CubicSpline(_SCORES, law, axis=1)
        found = spline(inside) + spline(inside, 1) * (z - inside) + log(part)
        fine.append(np.maximum.accumulate(found, axis=1) + 1e-9 * z)
    along = np.linspace(-1.0, 1.0, 2 * _ALONG + 1) * (sqrt(2) * _STEP * _ALONG)
    values, below, above = found = np.zeros((3, len(one), along.size))
    _probabilities(fine[0], fine[1], along, np.empty(along.size), found)
    scores = np.where(below < above, ndtri(below), -ndtri(above))
    _resample(scores, values, _SCORES, quantiles := np.empty(one.shape))
    return quantiles


@_inner
def _interpolate(x: Floats, y: Floats, at: float) -> float:
    """The cubic through the four nearest points; a straight line beyond the ends."""
    if not x[0] < at < x[-1]:
        k = 0 if at <= x[0] else x.size - 2
        return y[k] + (at - x[k]) * (y[k + 1] - y[k]) / (x[k + 1] - x[k])
    left, right = 0, x.size - 1
    while right - left > 1:
        middle = (left + right) // 2
        left, right = (middle, right) if x[middle] < at else (left, middle)
    first, total = min(max(right - 2, 0), x.size - 4), 0.0
    for i in range(first, first + 4):
        top, bottom = y[i], 1.0
        for j in range(first, first + 4):
            if j != i:
                top, bottom = top * (at - x[j]), bottom * (x[i] - x[j])
        total += top / bottom
    return min(max(total, y[right - 1]), y[right])


@_inner
def _probabilities(one: Floats, other: Floats, along: Floats, line: Floats, out: Floats) -> None:
    """Write into the zeros of `out` values of the sum, and the probabilities below and above each.

    In coordinates along and across the diagonal of the two normal scores, the sum rises along
    each line, so its distribution function is one integral across them.
    """
    values, below, above = out[0], out[1], out[2]
    for law in range(len(one)):
        for step in range(2 * _ACROSS + 1):
            across = (step + 1) // 2 * (1 if step % 2 else -1)  # the diagonal comes first
            for i in range(along.size):
                a, b = one[law, _ACROSS + i + across], other[law, _ACROSS + i - across]
                line[i] = max(a, b) + log1p(exp(-abs(a - b)))
                if across == 0:  # by element: a row's assignment takes numba 2 seconds to compile
                    values[law, i] = line[i]
            mass = _STEP * exp(-((_STEP * across) ** 2)) / sqrt(np.pi)
            for i in range(along.size):
                score = _interpolate(line, along, values[law, i])
                tail = erfc(abs(score) / sqrt(2)) / 2
                below[law, i] += mass * (tail if score < 0 else 1 - tail)
                above[law, i] += mass * (1 - tail if score < 0 else tail)


@_inner
def _resample(x: Floats, y: Floats, at: Floats, out: Floats) -> None:
    for law in range(len(x)):
        for k in range(at.size):
            out[law, k] = _interpolate(x[law], y[law], at[k])


def tabulate(log_quantile: Callable[[Floats, Floats, Floats], Floats], *, shaped: bool) -> Floats:
    """The table for individuals with `log_quantile(z, σ, shape)`, the shape running from 0 to 1."""
    place = np.maximum(np.linspace(0, _SCALE_END, _SCALE_KNOTS), 1e-3)
    shapes = np.linspace(0, 1, _SHAPE_KNOTS) if shaped else np.zeros(1)
    shape, scale = (
        a.reshape(-1, 1) for a in np.meshgrid(shapes, 2 * place / (1 - place), indexing="ij")
    )
    single = log_quantile(_SCORES + 0 * scale, scale, shape)
    laws: dict[float, Floats] = {1: single}
    laws |= {1 / (w**2 + (1 - w) ** 2): _convolve(single, single, w) for w in _UNEQUAL}
    for size in (2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256, 512, 1024):
        laws[size] = _convolve(laws[size // 2], laws[size - size // 2], size // 2 / size)
    scaled = np.stack([sqrt(size) * law / scale for size, law in laws.items()], axis=1)
    by_size = PchipInterpolator(np.sqrt(np.log(list(laws)) + 0.01), scaled, axis=1)
    table = by_size(np.linspace(_SIZE_START, _SIZE_END, _SIZE_KNOTS))
    table = table.reshape(shapes.size, _SCALE_KNOTS, _SIZE_KNOTS, -1)
    for axis in range(0 if shaped else 1, 4):
        table = spline_coefficients(table, axis)
    return np.ascontiguousarray(table)


def _hermite_weights() -> Floats:
    """What turns a spline's coefficients into E t and E z t, for a standard normal z."""
    mass = _Z_STEP * np.exp(-(_SCORES**2) / 2) / sqrt(2 * np.pi)
    n = _SCORES.size
    return (
        np.array([mass, _SCORES * mass])
        @ (np.eye(n, n + 2) + 4 * np.eye(n, n + 2, 1) + np.eye(n, n + 2, 2))
        / 6
    )


_HERMITE = _hermite_weights()


@_inner
def at_shape(out: Floats, table: Floats, shape: float) -> None:
    """Write into `out` the table at one shape. Both are flat but for the shape's axis."""
    first, (a, b, c, d) = spline_weights(shape, len(table) - 2)
    if len(table) == 1:
        for k in range(out.size):
            out[k] = table[0, k]
        return
    one, two, three, four = table[first], table[first + 1], table[first + 2], table[first + 3]
    for k in range(out.size):
        out[k] = a * one[k] + b * two[k] + c * three[k] + d * four[k]


@_inner
def fill_quantiles(out: Floats, table: Floats, log_dispersion: float, log_size: float) -> None:
    """Write into `out` the spline in z of log T, for members with log σ² and a pool with log n."""
    scale = exp(log_dispersion / 2)
    a, by_scale = spline_weights(scale / (scale + 2) / _SCALE_END, len(table) - 2)
    place = (sqrt(max(log_size, 0.0) + 0.01) - _SIZE_START) / (_SIZE_END - _SIZE_START)
    b, by_size = spline_weights(place, table.shape[1] - 2)
    scale *= exp(-log_size / 2)
    for k in range(_N_Z):
        out[k] = 0.0
    for i in range(4):
        w = scale * by_scale[i]
        w0, w1, w2, w3 = w * by_size[0], w * by_size[1], w * by_size[2], w * by_size[3]
        rows = table[a + i]
        for k in range(_N_Z):
            out[k] += (
                w0 * rows[b, k] + w1 * rows[b + 1, k] + w2 * rows[b + 2, k] + w3 * rows[b + 3, k]
            )


@_inner
def _with_noise(spline: Floats, noise: float) -> tuple[float, float, float]:
    """(A, B, C) such that A + B t(z) + C z adds the variance `noise` and keeps the mean of T.

    B shrinks the part that is not normal, so that the third cumulant stays as it was.
    """
    if noise <= 1e-12:
        return 0.0, 1.0, 0.0
    mean, sd = 0.0, 0.0
    for k in range(_N_Z):
        mean, sd = mean + _HERMITE[0, k] * spline[k], sd + _HERMITE[1, k] * spline[k]
    kept = sd * sd / (sd * sd + noise)
    return (1 - kept) * mean - noise / 2, kept, sqrt(sd * sd + noise) - kept * sd


@_inner
def _evaluate(spline: Floats, z: float) -> tuple[float, float]:
    """t(z) and its derivative, which rounding must not make negative."""
    inside = min(z, _REACH) if z > -_REACH else -_REACH
    at = (inside + _REACH) / _Z_STEP
    k = min(int(at), _N_Z - 4)
    f, p, q, r, s = at - k, spline[k], spline[k + 1], spline[k + 2], spline[k + 3]
    one, two, three = (r - p) / 2, (p + r) / 2 - q, (s - p) / 6 + (q - r) / 2
    slope = max((one + f * (2 * two + 3 * f * three)) / _Z_STEP, 1e-3 * (spline[10] - spline[8]))
    return (p + 4 * q + r) / 6 + f * (one + f * (two + f * three)) + slope * (z - inside), slope


@_inner
def invert(spline: Floats, noise: float, value: float) -> tuple[float, float]:
    """The normal score of `value`, and the logarithm of its derivative."""
    shift, kept, added = _with_noise(spline, noise)
    # Counting the knots below it takes no branch, and so is quicker than bisection.
    low, target = 0, 6 * (value - shift)
    for k in range(1, _N_Z - 3):
        knot = kept * (spline[k] + 4 * spline[k + 1] + spline[k + 2])
        low += knot + 6 * added * (k * _Z_STEP - _REACH) < target
    z, slope = low * _Z_STEP - _REACH, 1.0
    left = kept * (spline[low] + 4 * spline[low + 1] + spline[low + 2]) + 6 * added * z
    rise = kept * (spline[low + 3] - spline[low] + 3 * (spline[low + 2] - spline[low + 1]))
    z += _Z_STEP * min(max((target - left) / max(rise + 6 * added * _Z_STEP, 1e-300), 0.0), 1.0)
    for _ in range(8):
        found, slope = _evaluate(spline, z)
        slope = kept * slope + added
        step = (value - shift - kept * found - added * z) / slope
        z += step
        if abs(step) < 1e-7:
            break
    return z, -log(slope)


@_inner
def _look_up(
    table: Floats,
    at: Floats,
    log_dispersion: Floats,
    log_size: Floats,
    noise: Floats,
    shape: Floats,
    forward: bool,
    work: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """`work` takes the result, the table at a shape, the same as a flat view, and a pool's
    spline."""
    out, sliced, flat, spline = work
    for draw in range(at.shape[1]):
        at_shape(flat, table, shape[draw])
        for j in range(at.shape[2]):
            fill_quantiles(spline, sliced, log_dispersion[draw, j], log_size[draw, j])
            for k in range(at.shape[0]):
                if forward:
                    shift, kept, added = _with_noise(spline, noise[k, draw, j])
                    z = at[k, draw, j]
                    out[0, k, draw, j] = shift + kept * _evaluate(spline, z)[0] + added * z
                else:
                    found = invert(spline, noise[k, draw, j], at[k, draw, j])
                    out[0, k, draw, j], out[1, k, draw, j] = found


def _broadcast(
    table: Floats,
    at: Any,
    log_dispersion: Any,
    log_size: Any,
    noise: Any,
    shape: Any,
    forward: bool,
) -> Floats:
    """Leading axes that only `at` and `noise` have reuse a pool's spline. `shape` is constant
    along the last axis."""
    whole = np.broadcast_shapes(*map(np.shape, (at, log_dispersion, log_size, noise, shape)), (1,))
    n_axes = max(np.ndim(log_dispersion), np.ndim(log_size), np.ndim(shape), 1)
    laws, width = whole[-n_axes:], whole[-1]

    def laid_out(values: Any, to: tuple[int, ...], *axes: int) -> Floats:
        return np.array(np.broadcast_to(values, to), float, order="C").reshape(axes)

    n_draws = int(np.prod(laws[:-1]))
    found = np.empty((2, int(np.prod(whole[:-n_axes])), n_draws, width))
    if not np.any(log_size):  # for individuals, only the first size is interpolated to each shape
        table = np.ascontiguousarray(table[:, :, :4])
    sliced = np.empty(table.shape[1:])
    _look_up(
        table.reshape(len(table), -1),
        laid_out(at, whole, -1, n_draws, width),
        laid_out(log_dispersion, laws, n_draws, width),
        laid_out(log_size, laws, n_draws, width),
        laid_out(noise, whole, -1, n_draws, width),
        laid_out(shape, (*laws[:-1], 1), n_draws),
        forward,
        (found, sliced, sliced.ravel(), np.empty(_N_Z)),
    )
    return found.reshape(2, *whole)


def normal_score(
    table: Floats, value: Any, log_dispersion: Any, log_size: Any, noise: Any, shape: Any
) -> tuple[Floats, Floats]:
    """The normal score z of log T = `value`, and log dz/dvalue. `noise` is the assay's variance."""
    score, log_derivative = _broadcast(table, value, log_dispersion, log_size, noise, shape, False)
    return score, log_derivative


def quantile(
    table: Floats, score: Any, log_dispersion: Any, log_size: Any, noise: Any, shape: Any
) -> Floats:
    """log T at the normal score `score`."""
    return _broadcast(table, score, log_dispersion, log_size, noise, shape, True)[0]


@_inner
def _at_score(spline: Floats, noise: float, z: float) -> tuple[float, float]:
    """The value whose normal score is z, and its derivative in z."""
    shift, kept, added = _with_noise(spline, noise)
    found, slope = _evaluate(spline, z)
    return shift + kept * found + added * z, kept * slope + added


@_inner
def _fill_score(
    out: Floats, spline: Floats, tables: tuple[Floats, Floats], pool: tuple[float, ...], count: int
) -> tuple[float, float]:
    """One pool of `score_and_jacobian`. `out` takes the derivatives in `count` arguments."""
    at, log_dispersion, log_size, noise = pool
    fill_quantiles(spline, tables[0], log_dispersion, log_size)
    z, log_derivative = invert(spline, noise, at)
    value, slope = _at_score(spline, noise, z)
    bend = (_at_score(spline, noise, z + _DIFFERENCE)[1] - slope) / _DIFFERENCE / slope
    out[0, 0], out[0, 1] = 1 / slope, -bend / slope
    for k in (3, 1, 2, 4):
        if k == count:
            break
        step = _DIFFERENCE * (slope * slope if k == 3 else 1.0)
        if k != 3:
            law = log_dispersion + step * (k == 1), log_size + step * (k == 2)
            fill_quantiles(spline, tables[1] if k == 4 else tables[0], *law)
        moved, steeper = _at_score(spline, noise + step * (k == 3), z)
        out[k, 0] = (value - moved) / step / slope
        out[k, 1] = (1 - steeper / slope) / step - bend * out[k, 0]
    return z, log_derivative


@_fast
def score_and_jacobian(
    flat: Floats, at: Floats, log_dispersion: Floats, log_size: Floats, noise: Floats, shape: Floats
) -> tuple[Floats, Floats, Floats]:
    """`normal_score` for the sampler, on a flattened table and vectors, with one `shape`.

    The third result holds both results' derivatives in each argument, pool by pool. They follow
    from differences at a fixed score, so no step has to be inverted again.
    """
    layout = _SCALE_KNOTS + 2, _SIZE_KNOTS + 2, _N_Z
    table, tables = (
        flat.reshape(-1, layout[0] * layout[1] * _N_Z),
        (np.empty(layout), np.empty(layout)),
    )
    score, log_derivative = np.empty(at.size), np.empty(at.size)
    jacobian, spline, count = np.zeros((at.size, 5, 2)), np.empty(_N_Z), 4 + (len(table) > 1)
    at_shape(tables[0].reshape(-1), table, shape[0])
    at_shape(tables[1].reshape(-1), table, shape[0] + _DIFFERENCE)
    for j in range(at.size):
        pool = at[j], log_dispersion[j], log_size[j], noise[j]
        score[j], log_derivative[j] = _fill_score(jacobian[j], spline, tables, pool, count)
    return score, log_derivative, jacobian.ravel()
