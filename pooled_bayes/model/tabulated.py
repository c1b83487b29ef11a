"""The law of a pool of positive values, as a table that `lookup` interpolates.

Let T be a pool's value over its mean. With weights w ∝ share × mean, the law of T depends mostly
on the members' scale σ, their shape, and the pool's effective size n. The table holds the quantiles
of √n log T / σ at normal scores z, as the coefficients of a cubic spline in (shape, σ, n, z).
"""

from collections.abc import Callable
from math import erfc, exp, log, log1p, sqrt

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.model.splines import aligned, spline_coefficients
from pooled_bayes.smoothing.compiled import compiled

# Quantiles are tabulated to this normal score. Beyond it log T is linear in z.
REACH, Z_STEP = 6.0, 0.75
_SCORES = np.arange(-REACH, REACH + 1e-9, Z_STEP)
# Two moments follow a spline's coefficients, and zeros make up whole vectors of the processor.
MEAN, SD, WIDTH = _SCORES.size + 2, _SCORES.size + 3, 24
# Knots are evenly spaced in σ / (σ + 2), up to σ = 6, and in √(log n + 0.01), up to n = 1,024. The
# law changes fastest next to n = 1. Beyond either end, the scaled quantiles stay as they are.
SCALE_KNOTS, SCALE_END = 16, 0.75
SIZE_KNOTS, SIZE_OFFSET = 36, 0.01
SIZE_START, SIZE_END = sqrt(SIZE_OFFSET), sqrt(log(1024) + SIZE_OFFSET)
_SHAPE_KNOTS = 14
# The lesser weight in pools of two unequal members, which fill the gap between n = 1 and n = 2.
_UNEQUAL = (0.01, 0.035, 0.08, 0.16, 0.28)
# The step and the reach of the grid on which two laws are convolved.
_STEP, _ALONG, _ACROSS = 0.25, 24, 19
# These allocate nothing. Counting references to their arrays would take half their time, and
# allocating would double that of compiling them.
_inner = compiled(fastmath={"reassoc", "contract", "arcp"}, _nrt=False)


def _convolve(one: Floats, other: Floats, weight: float) -> Floats:
    """Quantiles of log(weight × A + (1 − weight) × B), from those of log A and of log B."""
    z = _STEP * np.arange(-_ALONG - _ACROSS, _ALONG + _ACROSS + 1)
    inside, fine = np.clip(z, -REACH, REACH), []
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
    place = np.maximum(np.linspace(0, SCALE_END, SCALE_KNOTS), 1e-3)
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
    by_size = PchipInterpolator(np.sqrt(np.log(list(laws)) + SIZE_OFFSET), scaled, axis=1)
    table = by_size(np.linspace(SIZE_START, SIZE_END, SIZE_KNOTS))
    table = table.reshape(shapes.size, SCALE_KNOTS, SIZE_KNOTS, -1)
    for axis in range(0 if shaped else 1, 4):
        table = spline_coefficients(table, axis)
    return _with_moments(table)


def _with_moments(table: Floats) -> Floats:
    """Each spline followed by E t and E z t for a standard normal z, and by zeros."""
    mass, n = Z_STEP * np.exp(-(_SCORES**2) / 2) / sqrt(2 * np.pi), _SCORES.size
    at_knots = (np.eye(n, n + 2) + 4 * np.eye(n, n + 2, 1) + np.eye(n, n + 2, 2)) / 6
    padded = aligned(*table.shape[:-1], WIDTH)
    padded[..., :MEAN], padded[..., MEAN:] = table, 0.0
    padded[..., [MEAN, SD]] = table @ (np.array([mass, _SCORES * mass]) @ at_knots).T
    return padded
