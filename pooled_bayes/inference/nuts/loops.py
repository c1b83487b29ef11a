"""Compiled loops behind the graph's operations, with their gradients.

All of a model's arrays lie in one buffer. Entry `slot` of it says where a record starts; a record
is a run of arrays, each preceded by its length.
"""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.model.hierarchy import MOST_SMOOTHING
from pooled_bayes.smoothing.compiled import compiled

# Reordering sums lets the loops vectorise. NaN must survive, as it rejects a step of the sampler.
_loop = compiled(fastmath={"reassoc", "contract"}, error_model="numpy")
# These allocate nothing, and counting references to their slices would take most of their time.
_inner = compiled(fastmath={"reassoc", "contract"}, _nrt=False)


@_loop
def part(buffer: Floats, slot: int, number: int) -> Floats:
    at = int(buffer[slot])
    for _ in range(number):
        at += int(buffer[at]) + 1
    return buffer[at + 1 : at + 1 + int(buffer[at])]


@_loop
def vector(buffer: Floats, slot: int) -> Floats:
    return part(buffer, slot, 0).copy()


@_loop
def _scatter(out: Floats, to: Floats, entries: Floats, values: Floats, source: Floats) -> Floats:
    for k in range(entries.size):
        out[np.uintp(to[k])] += entries[k] * values[np.uintp(source[k])]
    return out


@_inner
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(one.size):
        total += one[k] * other[k]
    return total


@_inner
def _add(target: Floats, factor: float, source: Floats) -> None:
    for k in range(target.size):
        target[k] += factor * source[k]


@_inner
def _along_runs(out: Floats, runs: Floats, entries: Floats, values: Floats, back: bool) -> None:
    at = 0
    for k in range(0, runs.size, 3):
        row, first, length = int(runs[k]), int(runs[k + 1]), int(runs[k + 2])
        if back:
            _add(out[first : first + length], values[row], entries[at:])
        else:
            out[row] += _dot(entries[at : at + length], values[first:])
        at += length


@_loop
def linear(buffer: Floats, slot: int, values: Floats) -> Floats:
    """offset + A values. The record holds A's scattered entries (rows, columns, values), the
    offset, A's width, and its runs along a row (row, first column and length of each; values)."""
    if values.size != part(buffer, slot, 4)[0]:
        raise ValueError("the vector does not have the length that the matrix expects")
    rows, columns, entries = part(buffer, slot, 0), part(buffer, slot, 1), part(buffer, slot, 2)
    out = _scatter(part(buffer, slot, 3).copy(), rows, entries, values, columns)
    _along_runs(out, part(buffer, slot, 5), part(buffer, slot, 6), values, False)
    return out


@_loop
def linear_back(buffer: Floats, slot: int, slope: Floats) -> Floats:
    rows, columns, entries = part(buffer, slot, 0), part(buffer, slot, 1), part(buffer, slot, 2)
    out = _scatter(np.zeros(int(part(buffer, slot, 4)[0])), columns, entries, slope, rows)
    _along_runs(out, part(buffer, slot, 5), part(buffer, slot, 6), slope, True)
    return out


@_inner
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
    starts, cells, entries = part(buffer, slot, 0), part(buffer, slot, 1), part(buffer, slot, 2)
    rest, shift, trend = part(buffer, slot, 3), part(buffer, slot, 4), part(buffer, slot, 5)
    free, band = int(part(buffer, slot, 6)[0]), int(part(buffer, slot, 6)[1])
    size, stride = shift.size, int(part(buffer, slot, 6)[2])
    work = np.zeros(2 * size * size + size)
    flat, pull = work[: size * size], work[2 * size * size :]
    for b in range(log_stiffness.size):
        stiffness = 1 / (np.exp(-log_stiffness[b]) + 1 / MOST_SMOOTHING)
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
    starts, cells, entries = part(buffer, slot, 0), part(buffer, slot, 1), part(buffer, slot, 2)
    band, size, weight = int(part(buffer, slot, 6)[1]), raw.size, density_slope[0]
    factor = work[size * size : 2 * size * size].reshape(size, size)
    total = beta_slope.copy()
    _add(total, -weight, work[2 * size * size :])
    raw_slope = _solve(factor, total)
    mean = _solve_transposed(factor, _solve(factor, part(buffer, slot, 4)))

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
        stiffness_slope[b] = along * suppleness / (suppleness + 1 / MOST_SMOOTHING) ** 2
    return stiffness_slope, raw_slope


@_inner
def _invert(inverse: Floats, factor: Floats) -> None:
    """Write L⁻¹ into the zeros of `inverse`."""
    for i in range(len(factor)):
        inverse[i, i] = scale = 1 / factor[i, i]
        for j in range(i):
            _add(inverse[i], -factor[i, j] * scale, inverse[j])


@_loop
def _whiten_block(
    packed: Floats, band: int, grams: Floats, shift: Floats, raw: Floats, out: Floats, work: Floats
) -> float:
    """One block of `whiten`, whose prior precision has the lower band `packed`.

    `work` takes the prior's factor, and each copy's factor and prior precision times its values.
    """
    copies, size = out.shape
    prior, at, total = work[0, :size], 0, 0.0
    for i in range(size):
        for j in range(max(i - band, 0), i + 1):
            prior[i, j] = packed[at]
            at += 1
    for c in range(copies):
        factor, pull = work[c + 1, :size], work[c + 1, size]
        for i in range(size):
            _add(factor[i, : i + 1], 1.0, prior[i])
            _add(factor[i, : i + 1], 1.0, grams[(c * size + i) * size :])
        total -= _factor(factor, size)
        half = _solve(factor, shift[c * size : (c + 1) * size])
        _add(half, 1.0, raw[c * size :])
        _add(out[c], 1.0, _solve_transposed(factor, half))
        for i in range(size):
            first = max(i - band, 0)
            pull[i] += _dot(prior[i, first : i + 1], out[c, first:])
            _add(pull[first:i], out[c, i], prior[i, first:])
        total -= 0.5 * _dot(pull, out[c])
    return total + copies * _factor(prior, band)


@_loop
def _whiten_block_back(
    packed: Floats,
    band: int,
    shift: Floats,
    raw: Floats,
    values: Floats,
    work: Floats,
    slope: Floats,
    weight: float,
    gradients: Floats,
) -> None:
    """Write the gradient in the prior precision into `packed`, and those in `shift` and `raw`
    into the two rows of `gradients`."""
    copies, size = values.shape
    # With V = L⁻¹ and u the gradient in `raw`, the gradient in Λ is −V'(S V + u mean'), where S is
    # the lower triangle of raw u' with its diagonal halved, plus weight / 2 on the diagonal.
    inverse, right = np.zeros((copies * size, size)), np.zeros((copies * size, size))
    for c in range(copies):
        factor, first = work[c + 1, :size], c * size
        total, running = slope[first : first + size].copy(), np.zeros(size)
        _add(total, -weight, work[c + 1, size])
        by_raw = _solve(factor, total)
        by_shift = _solve_transposed(factor, by_raw)
        mean = _solve_transposed(factor, _solve(factor, shift[first : first + size]))
        _invert(inverse[first:], factor)
        for i in range(size):
            row = first + i
            gradients[0, row], gradients[1, row] = by_shift[i], by_raw[i]
            for j in range(size):
                right[row, j] = raw[row] * running[j] + by_raw[i] * mean[j]
                right[row, j] += 0.5 * (raw[row] * by_raw[i] + weight) * inverse[row, j]
                running[j] += by_raw[i] * inverse[row, j]
    product, covariance, at = np.dot(inverse.T, right), _inverse_band(work[0, :size], band), 0
    for i in range(size):
        for j in range(max(i - band, 0), i + 1):
            excess = copies * covariance[i, j]
            for c in range(copies):
                excess -= values[c, i] * values[c, j]
            packed[at] = weight * excess - product[i, j] - product[j, i]
            at += 1
        packed[at - 1] /= 2


@_loop
def whiten(
    buffer: Floats, slot: int, log_multipliers: Floats, shift: Floats, raw: Floats
) -> tuple[Floats, Floats, Floats]:
    """θ = Λ⁻¹ shift + L⁻ᵀ raw, the log prior density of `raw`, and work that the gradient reuses.

    Block by block, Λ = LL' is the prior precision Σ λ_b P_b plus the data's. The record holds each
    block's size, copies and band, which is 0 for a diagonal Λ; the first cell and the length of
    each P_b among the blocks' lower bands; their entries; the data's precisions; and the number of
    cells and the size of the work.
    """
    blocks, runs, entries = part(buffer, slot, 0), part(buffer, slot, 1), part(buffer, slot, 2)
    grams, sizes = part(buffer, slot, 3), part(buffer, slot, 4)
    theta, work, at, total = np.zeros(raw.size), np.zeros(int(sizes[1])), 0, 0.0
    for b in range(log_multipliers.size):
        first, length = int(runs[2 * b]), int(runs[2 * b + 1])
        multiplier = 1 / (np.exp(-log_multipliers[b]) + 1 / MOST_SMOOTHING)
        _add(work[first : first + length], multiplier, entries[at:])
        at += length
    start, cell, gram, used = 0, 0, 0, int(sizes[0])
    for k in range(0, blocks.size, 3):
        size, copies, band = int(blocks[k]), int(blocks[k + 1]), int(blocks[k + 2])
        end = start + size * copies
        if band:
            out, room = theta[start:end].reshape(copies, size), (copies + 1) * (size + 1) * size
            own = work[used : used + room].reshape(copies + 1, size + 1, size)
            total += _whiten_block(
                work[cell:], band, grams[gram:], shift[start:], raw[start:], out, own
            )
            gram, used = gram + copies * size * size, used + room
        else:
            for i in range(start, end):
                prior = work[cell + (i - start) % size]
                both = prior + grams[gram + i - start]
                theta[i] = shift[i] / both + raw[i] / np.sqrt(both)
                total += 0.5 * (np.log(prior / both) - prior * theta[i] ** 2)
            gram += size * copies
        start, cell = end, cell + (band + 1) * (2 * size - band) // 2
    return theta, np.full(1, total), work


@_loop
def whiten_back(
    buffer: Floats,
    slot: int,
    log_multipliers: Floats,
    shift: Floats,
    raw: Floats,
    theta: Floats,
    work: Floats,
    slope: Floats,
    density_slope: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The gradients in `whiten`'s inputs, given those in its outputs."""
    blocks, runs, entries = part(buffer, slot, 0), part(buffer, slot, 1), part(buffer, slot, 2)
    grams, used, weight = part(buffer, slot, 3), int(part(buffer, slot, 4)[0]), density_slope[0]
    by_cell, by_shift, by_raw = np.zeros(used), np.zeros(raw.size), np.zeros(raw.size)
    start, cell, gram = 0, 0, 0
    for k in range(0, blocks.size, 3):
        size, copies, band = int(blocks[k]), int(blocks[k + 1]), int(blocks[k + 2])
        end = start + size * copies
        if band:
            values, room = theta[start:end].reshape(copies, size), (copies + 1) * (size + 1) * size
            own = work[used : used + room].reshape(copies + 1, size + 1, size)
            found = np.empty((2, end - start))
            given = shift[start:], raw[start:], values, own, slope[start:]
            _whiten_block_back(by_cell[cell:], band, *given, weight, found)
            _add(by_shift[start:end], 1.0, found[0])
            _add(by_raw[start:end], 1.0, found[1])
            gram, used = gram + copies * size * size, used + room
        else:
            for i in range(start, end):
                here = cell + (i - start) % size
                both = work[here] + grams[gram + i - start]
                total = slope[i] - weight * work[here] * theta[i]
                by_shift[i], by_raw[i] = total / both, total / np.sqrt(both)
                by_cell[here] += 0.5 * weight * (1 / work[here] - 1 / both - theta[i] ** 2)
                by_cell[here] -= (by_shift[i] * shift[i] + by_raw[i] * raw[i] / 2) / both
            gram += size * copies
        start, cell = end, cell + (band + 1) * (2 * size - band) // 2
    by_log, at = np.empty(log_multipliers.size), 0
    for b in range(by_log.size):
        first, length, inverse = int(runs[2 * b]), int(runs[2 * b + 1]), np.exp(-log_multipliers[b])
        rate = inverse / (inverse + 1 / MOST_SMOOTHING) ** 2
        by_log[b], at = rate * _dot(by_cell[first : first + length], entries[at:]), at + length
    return by_log, by_shift, by_raw


@_loop
def score_back(
    buffer: Floats, slot: int, jacobian: Floats, by_score: Floats, by_log_derivative: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The chain rule through `lookup.score_and_jacobian`, whose last input is one number."""
    n, out = by_score.size, np.empty((5, by_score.size))
    for k in range(5):
        for j in range(n):
            at = 2 * k * n + j
            out[k, j] = by_score[j] * jacobian[at] + by_log_derivative[j] * jacobian[at + n]
    return out[0], out[1], out[2], out[3], np.full(1, out[4].sum())
