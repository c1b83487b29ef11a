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
        matrix[j, j], scale = pivot, 1 / pivot
        total += np.log(pivot)
        for i in range(j + 1, min(j + band + 1, len(matrix))):
            matrix[i, j] = (matrix[i, j] - _dot(matrix[i, first:j], row)) * scale
    return total


@_inner
def _solve(values: Floats, factor: Floats) -> None:
    """Multiply `values` by L⁻¹."""
    for i in range(values.size):
        values[i] = (values[i] - _dot(factor[i, :i], values)) / factor[i, i]


@_inner
def _solve_transposed(values: Floats, factor: Floats) -> None:
    """Multiply `values` by L⁻ᵀ."""
    for i in range(values.size - 1, -1, -1):
        values[i] /= factor[i, i]
        _add(values[:i], -values[i], factor[i])


@_inner
def _invert_band(inverse: Floats, column: Floats, factor: Floats, band: int) -> None:
    """Write the band of (LL')⁻¹ for a banded L, by Takahashi's recursion. `column` is for work."""
    size = len(factor)
    for j in range(size - 1, -1, -1):
        end = min(j + band + 1, size)
        for i in range(j + 1, end):
            column[i - j - 1] = factor[i, j] / factor[j, j]
        for i in range(j + 1, end):
            inverse[i, j] = inverse[j, i] = -_dot(inverse[i, j + 1 : end], column)
        inverse[j, j] = factor[j, j] ** -2 - _dot(inverse[j, j + 1 : end], column)


@_inner
def _invert(inverse: Floats, factor: Floats) -> None:
    """Write L⁻¹ into the zeros of `inverse`. The rows are short, so four are added at a time."""
    for i in range(len(factor)):
        row, own = inverse[i], factor[i]
        row[i] = scale = 1 / own[i]
        for j in range(0, i - 3, 4):
            a, b, c, d = inverse[j], inverse[j + 1], inverse[j + 2], inverse[j + 3]
            p, q, r, s = own[j], own[j + 1], own[j + 2], own[j + 3]
            for k in range(row.size):
                row[k] -= scale * (p * a[k] + q * b[k] + r * c[k] + s * d[k])
        for j in range(i - i % 4, i):
            _add(row, -own[j] * scale, inverse[j])


@_inner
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
        _add(out[c], 1.0, shift[c * size :])
        _solve(out[c], factor)
        _add(out[c], 1.0, raw[c * size :])
        _solve_transposed(out[c], factor)
        for i in range(size):
            first = max(i - band, 0)
            pull[i] += _dot(prior[i, first : i + 1], out[c, first:])
            _add(pull[first:i], out[c, i], prior[i, first:])
        total -= 0.5 * _dot(pull, out[c])
    return total + copies * _factor(prior, band)


@_inner
def _through_factor(
    inverse: Floats, right: Floats, vectors: Floats, factor: Floats, raw: Floats, weight: float
) -> None:
    """Write V = L⁻¹ and `right`, so that the gradient in Λ is −V' `right`.

    That is S V + u mean', where u is the gradient in `raw`, and S is the lower triangle of raw u'
    with its diagonal halved, plus weight / 2 on the diagonal. `vectors` holds u, the shift and
    zeros.
    """
    by_raw, mean, running = vectors[0], vectors[1], vectors[2]
    _solve(mean, factor)
    _solve_transposed(mean, factor)
    _invert(inverse, factor)
    for i in range(mean.size):
        own, halved = by_raw[i], 0.5 * (raw[i] * by_raw[i] + weight)
        for j in range(mean.size):
            right[i, j] = raw[i] * running[j] + own * mean[j] + halved * inverse[i, j]
            running[j] += own * inverse[i, j]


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
    by_shift: Floats,
    by_raw: Floats,
) -> None:
    """Write the gradient in the prior precision into `packed`, and those in `shift` and `raw`
    into the zeros of `by_shift` and `by_raw`."""
    copies, size = values.shape
    inverse, right = np.zeros((copies * size, size)), np.empty((copies * size, size))
    for c in range(copies):
        factor, first, vectors = work[c + 1, :size], c * size, np.zeros((3, size))
        own, of_shift = vectors[0], by_shift[first : first + size]
        _add(own, 1.0, slope[first:])
        _add(own, -weight, work[c + 1, size])
        _solve(own, factor)
        _add(by_raw[first : first + size], 1.0, own)
        _add(of_shift, 1.0, own)
        _solve_transposed(of_shift, factor)
        _add(vectors[1], 1.0, shift[first:])
        _through_factor(inverse[first:], right[first:], vectors, factor, raw[first:], weight)
    product, covariance, at = np.dot(inverse.T, right), np.empty((size, size)), 0
    _invert_band(covariance, np.empty(band), work[0, :size], band)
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
    block's size, copies and band, which is 0 for a diagonal Λ; each b, with the first cell and the
    length of P_b among the blocks' lower bands; their entries; the data's precisions; and the
    number of cells and the size of the work.
    """
    blocks, runs, entries = part(buffer, slot, 0), part(buffer, slot, 1), part(buffer, slot, 2)
    grams, sizes = part(buffer, slot, 3), part(buffer, slot, 4)
    theta, work, total = np.zeros(raw.size), np.zeros(int(sizes[1])), 0.0
    multipliers = np.empty(log_multipliers.size)
    for b in range(multipliers.size):
        multipliers[b] = 1 / (np.exp(-log_multipliers[b]) + 1 / MOST_SMOOTHING)
    _along_runs(work, runs, entries, multipliers, True)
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
            given = shift[start:], raw[start:], values, own, slope[start:]
            _whiten_block_back(
                by_cell[cell:], band, *given, weight, by_shift[start:], by_raw[start:]
            )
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
    by_log = np.zeros(log_multipliers.size)
    _along_runs(by_log, runs, entries, by_cell, False)
    for b in range(by_log.size):
        inverse = np.exp(-log_multipliers[b])
        by_log[b] *= inverse / (inverse + 1 / MOST_SMOOTHING) ** 2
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
