"""Cubic B-splines on evenly spaced knots, for tables that are interpolated in compiled loops."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.smoothing.compiled import compiled

Four = tuple[float, float, float, float]
_inner = compiled(fastmath={"reassoc", "contract", "arcp"}, _nrt=False, forceinline=True)


def spline_coefficients(values: Floats, axis: int) -> Floats:
    """The spline through `values`, with not-a-knot ends."""
    n = values.shape[axis]
    system = (np.eye(n, n + 2) + 4 * np.eye(n, n + 2, 1) + np.eye(n, n + 2, 2)) / 6
    solved = np.linalg.inv(np.r_[system, np.diff(np.eye(n + 2), 4, axis=0)[[0, -1]]])[:, :n]
    return np.moveaxis(np.tensordot(solved, values, (1, axis)), 0, axis)


@_inner
def spline_weights(place: float, n_knots: Any) -> tuple[int, Four]:
    """The first of the four B-splines at `place`, from 0 to 1, and their values."""
    at = min(place, 1.0) * (n_knots - 1) if place > 0 else 0.0
    first = min(int(at), n_knots - 2)
    f, g = at - first, 1 - (at - first)
    return first, (g**3 / 6, 2 / 3 - f * f * (1 - f / 2), 2 / 3 - g * g * (1 - g / 2), f**3 / 6)


@_inner
def spline_gradients(place: float, n_knots: Any) -> Four:
    """Their derivatives in `place`, which are zero beyond the ends."""
    if not 0 < place < 1:
        return 0.0, 0.0, 0.0, 0.0
    at, n = place * (n_knots - 1), n_knots - 1.0
    f = at - int(at)
    g = 1 - f
    return -n * g * g / 2, n * f * (1.5 * f - 2), n * g * (2 - 1.5 * g), n * f * f / 2


@_inner
def weighted_cells(cells: Floats, start: Any, step: Any, weights: Four) -> float:
    """A weighted sum of four cells, each a `step` after the last. Unsigned indices are quicker."""
    at, apart = np.uintp(start), np.uintp(step)
    half = weights[0] * cells[at] + weights[1] * cells[at + apart]
    at += apart + apart
    return half + weights[2] * cells[at] + weights[3] * cells[at + apart]


@_inner
def slice_cells(out: Floats, table: Floats, place: float, start: Any, stop: Any) -> None:
    """Write some cells of a table over (B-spline, cell) at one `place`, and if `out` has a second
    row their derivatives there."""
    first, weights = spline_weights(place, len(table) - 2)
    gradients = spline_gradients(place, len(table) - 2)
    one, two = table[first, start:stop], table[first + 1, start:stop]
    three, four = table[first + 2, start:stop], table[first + 3, start:stop]
    for order in range(len(out)):
        (a, b, c, d), line = gradients if order else weights, out[order, start:stop]
        for k in range(line.size):
            line[k] = a * one[k] + b * two[k] + c * three[k] + d * four[k]


def aligned(*shape: Any) -> Floats:
    """An empty array that starts a cache line, so that no vector of it spans two."""
    buffer = np.empty(np.prod(shape) + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)


def cubic_interpolation(places: Floats, n_points: int) -> csr_array:
    """The matrix that takes values at 0, 1, …, `n_points` − 1 to `places`, by Lagrange's cubics."""
    first = np.clip(np.floor(places).astype(np.intp) - 1, 0, n_points - 4)
    factors = [[(places - first - j) / (i - j) for j in range(4) if j != i] for i in range(4)]
    entries = np.prod(factors, axis=1).T.ravel(), (first[:, None] + np.arange(4)).ravel()
    return csr_array((*entries, 4 * np.arange(places.size + 1)), (places.size, n_points))
