"""Products of polynomials, cut off at their common length, for many pools and draws at once.

The last axis of each array holds separate products. The innermost loops run along it, so the
processor takes several at a time.
"""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.smoothing.compiled import compiled

# So many products are worked through together, which keeps their factors in the nearest cache.
_BLOCK = 64
_inner = compiled(fastmath={"reassoc", "contract"}, _nrt=False)


def read_products(factors: Floats, readouts: Floats, derivatives: Floats) -> Floats:
    """The inner product of `readouts`, over (power, product), with that of the `factors`, over
    (factor, power, product). Unless it is empty, `derivatives` takes those in the factors."""
    n_factors, n_powers, n_products = factors.shape
    found, work = np.empty(n_products), np.empty((2 * n_factors + 3, n_powers, _BLOCK))
    for first in range(0, n_products, _BLOCK):
        _read_block(found, derivatives, factors, readouts, first, work)
    return found


@_inner
def _read_block(
    found: Floats, derivatives: Floats, factors: Floats, readouts: Floats, first: int, work: Floats
) -> None:
    """`readers[i]` reads out the product of the factors up to i, and `before` is the product of
    those before the present one."""
    n, count = len(factors), min(_BLOCK, found.size - first)
    own, readers, before, after, result = work[:n], work[n : 2 * n], work[-3], work[-2], work[-1]
    for i in range(n):
        _copy(own[i], 0, factors[i], first, count)
    _copy(readers[n - 1], 0, readouts, first, count)
    for i in range(n - 1, 0, -1):
        _combine(readers[i - 1], own[i], readers[i], count, 1)
    _combine(result[:1], own[0], readers[0], count, 1)
    for j in range(count):
        found[first + j] = result[0, j]
    if not len(derivatives):
        return
    _copy(derivatives[0], first, readers[0], 0, count)
    _copy(before, 0, own[0], 0, count)
    for i in range(1, n):
        _combine(result, before, readers[i], count, 1)
        _copy(derivatives[i], first, result, 0, count)
        if i < n - 1:
            _combine(after, before, own[i], count, -1)
            before, after = after, before


@_inner
def _copy(out: Floats, to: int, values: Floats, start: int, count: int) -> None:
    for t in range(len(out)):
        line, source = out[t, to:], values[t, start:]
        for j in range(count):
            line[j] = source[j]


@_inner
def _combine(out: Floats, a: Floats, b: Floats, count: int, sign: int) -> None:
    """out[t] = Σ a[s] b[t + sign × s]: a convolution for the sign −1, and a correlation for 1."""
    for t in range(len(out)):
        line, n_terms = out[t], len(a) - t if sign > 0 else t + 1
        for j in range(count):
            line[j] = 0.0
        for s in range(n_terms % 4):
            one, other = a[s], b[t + sign * s]
            for j in range(count):
                line[j] += one[j] * other[j]
        for s in range(n_terms % 4, n_terms, 4):
            at = t + sign * s
            a0, a1, a2, a3 = a[s], a[s + 1], a[s + 2], a[s + 3]
            b0, b1, b2, b3 = b[at], b[at + sign], b[at + 2 * sign], b[at + 3 * sign]
            for j in range(count):
                line[j] += a0[j] * b0[j] + a1[j] * b1[j] + a2[j] * b2[j] + a3[j] * b3[j]
