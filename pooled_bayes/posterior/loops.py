"""Compiled loops behind the graph's operations, with their gradients.

All of a model's arrays lie in one buffer. Entry `slot` of it says where a record starts; a record
is a run of arrays, each preceded by its length.
"""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.estimators.latent.model import MOST_STIFFNESS
from pooled_bayes.smoothing.compiled import compiled

# Reordering sums lets the loops vectorise. NaN must survive, as it rejects a step of the sampler.
_loop = compiled(fastmath={"reassoc", "contract"}, error_model="numpy")


@_loop
def _part(buffer: Floats, slot: int, number: int) -> Floats:
    at = int(buffer[slot])
    for _ in range(number):
        at += int(buffer[at]) + 1
    return buffer[at + 1 : at + 1 + int(buffer[at])]


@_loop
def vector(buffer: Floats, slot: int) -> Floats:
    return _part(buffer, slot, 0).copy()


@_loop
def _scatter(out: Floats, to: Floats, entries: Floats, values: Floats, source: Floats) -> Floats:
    for k in range(entries.size):
        out[np.uintp(to[k])] += entries[k] * values[np.uintp(source[k])]
    return out


@_loop
def linear(buffer: Floats, slot: int, values: Floats) -> Floats:
    """offset + A values. The record holds A's rows, columns and entries, the offset, A's width."""
    if values.size != _part(buffer, slot, 4)[0]:
        raise ValueError("the vector does not have the length that the matrix expects")
    rows, columns, entries = _part(buffer, slot, 0), _part(buffer, slot, 1), _part(buffer, slot, 2)
    return _scatter(_part(buffer, slot, 3).copy(), rows, entries, values, columns)


@_loop
def linear_back(buffer: Floats, slot: int, slope: Floats) -> Floats:
    rows, columns, entries = _part(buffer, slot, 0), _part(buffer, slot, 1), _part(buffer, slot, 2)
    return _scatter(np.zeros(int(_part(buffer, slot, 4)[0])), columns, entries, slope, rows)


@_loop
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(one.size):
        total += one[k] * other[k]
    return total


@_loop
def _add(target: Floats, factor: float, source: Floats) -> None:
    for k in range(target.size):
        target[k] += factor * source[k]


@_loop
def _factor(matrix: Floats, band: int) -> float:
    """Overwrite the lower band with its Cholesky factor, and return half the log determinant."""
    total = 0.0
    for j in range(len(matrix)):
        first = max(j - band, 0)
        row = matrix[j, first:j]
        pivot = np.sqrt(matrix[j, j] - _dot(row, row))
        matrix[j, j] = pivot
        total += np.log(pivot)
        for i in range(j + 1, min(j + band + 1, len(matrix))):
            matrix[i, j] = (matrix[i, j] - _dot(matrix[i, first:j], row)) / pivot
    return total


@_loop
def _solve(factor: Floats, right: Floats) -> Floats:
    """L⁻¹ right."""
    out = np.empty(right.size)
    for i in range(right.size):
        out[i] = (right[i] - _dot(factor[i, :i], out)) / factor[i, i]
    return out


@_loop
def _solve_transposed(factor: Floats, right: Floats) -> Floats:
    """L⁻ᵀ right."""
    out = right.copy()
    for i in range(right.size - 1, -1, -1):
        out[i] /= factor[i, i]
        _add(out[:i], -out[i], factor[i])
    return out


@_loop
def curve(
    buffer: Floats, slot: int, log_stiffness: Floats, raw: Floats
) -> tuple[Floats, Floats, Floats]:
    """β = Λ⁻¹b + L⁻ᵀ raw, the log prior density of `raw`, and the work that the gradient reuses.

    The record holds P's lower triangle by bin (where each bin starts, cells, entries), the rest of
    the precision Λ = LL', the shift b, the free polynomials' prior precision, and three counts:
    those polynomials, P's band, and a knot's coefficients.
    """
    starts, cells, entries = _part(buffer, slot, 0), _part(buffer, slot, 1), _part(buffer, slot, 2)
    rest, shift, trend = _part(buffer, slot, 3), _part(buffer, slot, 4), _part(buffer, slot, 5)
    free, band = int(_part(buffer, slot, 6)[0]), int(_part(buffer, slot, 6)[1])
    size, stride = shift.size, int(_part(buffer, slot, 6)[2])
    work = np.zeros(2 * size * size + size)
    flat, pull = work[: size * size], work[2 * size * size :]
    for b in range(log_stiffness.size):
        stiffness = 1 / (np.exp(-log_stiffness[b]) + 1 / MOST_STIFFNESS)
        for k in range(int(starts[b]), int(starts[b + 1])):
            flat[np.uintp(cells[k])] += stiffness * entries[k]
    for k in range(size * size):
        work[size * size + k] = flat[k] + rest[k]
    penalty = flat.reshape(size, size)
    factor = work[size * size : 2 * size * size].reshape(size, size)
    log_density = -_factor(factor, size)
    half = _solve(factor, shift)
    _add(half, 1.0, raw)
    beta = _solve_transposed(factor, half)

    stiffest = 0
    for i in range(size):
        first = max(i - band, 0)
        pull[i] += _dot(penalty[i, first : i + 1], beta[first:]) + _dot(beta, trend[i * size :])
        _add(pull[first:i], beta[i], penalty[i, first:])
        if i % stride == 0 and penalty[i, i] > penalty[stiffest, stiffest]:
            stiffest = i
    # Adding κ to one knot's diagonal makes the determinant κ^free times P's pseudo-determinant, up
    # to a constant. It keeps P banded, and at the stiffest knot it keeps P well conditioned.
    anchor = penalty[stiffest, stiffest]
    for i in range(stiffest, stiffest + free):
        penalty[i, i] += anchor
    log_density += _factor(penalty, band) - 0.5 * (free * np.log(anchor) + _dot(beta, pull))
    return beta, np.full(1, log_density), work


@_loop
def _inverse_band(factor: Floats, band: int) -> Floats:
    """The band of (LL')⁻¹ for a banded L, by Takahashi's recursion."""
    size = len(factor)
    inverse, column = np.zeros((size, size)), np.empty(band)
    for j in range(size - 1, -1, -1):
        end = min(j + band + 1, size)
        for i in range(j + 1, end):
            column[i - j - 1] = factor[i, j] / factor[j, j]
        for i in range(j + 1, end):
            inverse[i, j] = inverse[j, i] = -_dot(inverse[i, j + 1 : end], column)
        inverse[j, j] = factor[j, j] ** -2 - _dot(inverse[j, j + 1 : end], column)
    return inverse


@_loop
def curve_back(
    buffer: Floats,
    slot: int,
    log_stiffness: Floats,
    raw: Floats,
    beta: Floats,
    work: Floats,
    beta_slope: Floats,
    density_slope: Floats,
) -> tuple[Floats, Floats]:
    """The slopes in `curve`'s inputs, given those in its outputs."""
    starts, cells, entries = _part(buffer, slot, 0), _part(buffer, slot, 1), _part(buffer, slot, 2)
    band, size, weight = int(_part(buffer, slot, 6)[1]), raw.size, density_slope[0]
    factor = work[size * size : 2 * size * size].reshape(size, size)
    total = beta_slope.copy()
    _add(total, -weight, work[2 * size * size :])
    raw_slope = _solve(factor, total)
    mean = _solve_transposed(factor, _solve(factor, _part(buffer, slot, 4)))

    # With V = L⁻¹ and u = `raw_slope`, the slope in Λ is −V'(S V + u mean'), where S is the lower
    # triangle of raw u' with its diagonal halved, plus weight / 2 on the diagonal.
    inverse, right, running = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    for i in range(size):
        inverse[i, i] = 1 / factor[i, i]
        for j in range(i):
            _add(inverse[i], -factor[i, j] / factor[i, i], inverse[j])
        _add(right[i], raw[i], running)
        _add(right[i], 0.5 * (raw[i] * raw_slope[i] + weight), inverse[i])
        _add(right[i], raw_slope[i], mean)
        _add(running, raw_slope[i], inverse[i])
    product = np.dot(inverse.T, right)
    slope = _inverse_band(work[: size * size].reshape(size, size), band)
    for i in range(size):
        for j in range(max(i - band, 0), i + 1):
            slope[i, j] = weight * (slope[i, j] - beta[i] * beta[j]) - product[i, j] - product[j, i]
        slope[i, i] /= 2

    flat, stiffness_slope = slope.reshape(size * size), np.empty(log_stiffness.size)
    for b in range(log_stiffness.size):
        suppleness, along = np.exp(-log_stiffness[b]), 0.0
        for k in range(int(starts[b]), int(starts[b + 1])):
            along += flat[np.uintp(cells[k])] * entries[k]
        stiffness_slope[b] = along * suppleness / (suppleness + 1 / MOST_STIFFNESS) ** 2
    return stiffness_slope, raw_slope
