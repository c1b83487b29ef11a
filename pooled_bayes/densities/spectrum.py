"""The characteristic function of an individual's response at each x, from those of pools."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Bools, Floats
from pooled_bayes.densities.assay import LOG_FLOOR, AssayError, Complexes, continuous_log
from pooled_bayes.densities.study import Study
from pooled_bayes.densities.weights import Cells

# A characteristic function is trusted while its square exceeds its variance this many times for
# each member of a pool. Larger pools leave more to be continued, from values that must be surer.
# This constant and the next were set for least squared error on normal, gamma, lognormal,
# exponential and two-mode laws.
_TRUSTED = 5.0
# However few the pools, a square above this is trusted, or a small study would have no frequencies.
_ALWAYS_TRUSTED = 0.3
# Entries in one block of the table of waves: 4 MB, so that memory does not grow with the study.
BLOCK = 2**18
# Newton's method converges in a few steps where there is signal. This ends it where there is none.
_NEWTON_STEPS = 25


class Spectrum(NamedTuple):
    """An estimated characteristic function, of shape (n_points, n_frequencies)."""

    values: Complexes
    #: The squared modulus below which a value is taken for noise.
    floor: Floats
    #: False where a root was taken of noise, so that its branch is unknown from there on.
    rooted: Bools
    #: For each point, one over the sum of the pools' squared weights.
    effective_pools: Floats


def waves(totals: Floats, t: Floats) -> Complexes:
    """exp(it × total) for each total, at frequencies evenly spaced from 0, by repeated products."""
    table = np.ones((totals.size, t.size), dtype=complex)
    table[:, 1:] = np.exp(1j * t[1] * totals)[:, None]
    return np.cumprod(table, axis=1, out=table)


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """Mou's estimators, for any local fit's `influence` on the cells."""

    study: Study
    cells: Cells
    assay: AssayError

    def spectrum(self, influence: Floats, t: Floats, mass: float = 1.0) -> Spectrum:
        """`mass` is what the fit gives for a constant 1: 1, or 0 for a derivative."""
        size, repeats, _ = self.study.kinds
        error = np.array(
            [r * self.assay.log(t * c / r) for c, r in zip(size, repeats, strict=True)]
        )
        sums = self._sums(influence, t)
        noise = np.minimum(
            _TRUSTED * self.study.effective_size.mean() * sums.squares, _ALWAYS_TRUSTED
        )
        if self.study.homogeneous:
            return _homogeneous(sums, size, error, noise, t)
        return _random(sums, size, error, noise, mass)

    def _sums(self, influence: Floats, t: Floats) -> "_Sums":
        """One pass over the pools, a block at a time, as products of matrices."""
        size, _, kind = self.study.kinds
        averaging, n_points = self.cells.averaging(), len(influence)
        sums = _Sums(
            local=np.zeros((size.size, n_points, t.size), dtype=complex),
            overall=np.zeros((size.size, t.size), dtype=complex),
            squares=np.zeros(n_points),
            centre=np.zeros(n_points),
        )
        by_cell, length = np.ascontiguousarray(influence.T), BLOCK // max(t.size, n_points) + 1
        for k in range(size.size):
            alike = np.flatnonzero(kind == k)
            for pools in np.split(alike, range(length, alike.size, length)):
                weight, table = (averaging[pools] @ by_cell).T, waves(self.study.totals[pools], t)
                sums.local[k] += (weight @ table.view(float)).view(complex)
                sums.overall[k] += table.sum(axis=0)
                sums.squares[:] += np.einsum("ij,ij->i", weight, weight)
                sums.centre[:] += weight @ self.study.totals[pools] / size[k]
        return sums


class _Sums(NamedTuple):
    """Sums of exp(it × total) by kind of pool: `local` by each point's weights, and `overall`."""

    local: Complexes
    overall: Complexes
    squares: Floats
    centre: Floats


def _random(sums: _Sums, size: Floats, error: Complexes, noise: Floats, mass: float) -> Spectrum:
    """Divide out the other members and the assay: (2.7) to (2.9).

    Pools of several sizes are combined by least squares, frequency by frequency, so the larger
    ones drop out as their signal fades. With one size that is the plain quotient.
    """
    count = sums.overall[:, 0].real
    pooled = sums.overall.sum(axis=0, keepdims=True) / count.sum()
    log, solved = _root(pooled, count[:, None] / count.sum(), size, error)
    exponent = (size[:, None] - 1) * log + error
    others = np.exp(np.clip(exponent.real, LOG_FLOOR, -LOG_FLOOR) + 1j * exponent.imag)[:, None]
    gain = np.tensordot(count * size / (count @ size), np.abs(others) ** 2, 1)
    if size.size == 1:
        values = sums.local[0] / others[0]
    else:
        marginal = np.exp(log)
        surprise = sums.local - sums.local[..., :1] * others * marginal
        values = mass * marginal + np.sum(others.conj() * surprise, axis=0) / gain
    clear = np.abs(pooled) ** 2 > min(_TRUSTED / count.sum(), _ALWAYS_TRUSTED)
    rooted = np.broadcast_to((clear & solved) | (size.max() == 1), values.shape)
    return Spectrum(values, noise[:, None] / gain, rooted, 1 / sums.squares)


def _homogeneous(sums: _Sums, size: Floats, error: Complexes, noise: Floats, t: Floats) -> Spectrum:
    """Take the root of the local characteristic function of the totals: (3.2)."""
    # About the local mean, pools of different sizes have nearly one phase and do not cancel.
    turn = 1j * np.outer(sums.centre, t)
    pooled = np.sum(sums.local * np.exp(-size[:, None, None] * turn), axis=0)
    log, solved = _root(pooled, sums.local[..., 0].real, size, error)
    rooted = solved & (np.abs(pooled) ** 2 > noise[:, None])
    values = np.where(solved, np.exp(log + turn), 0)
    return Spectrum(values, np.zeros(values.shape), rooted, 1 / sums.squares)


def _root(
    pooled: Complexes, share: Floats, size: Floats, error: Complexes
) -> tuple[Complexes, Bools]:
    """The continuous u(t) with Σ_k share_k exp(size_k u + error_k) = pooled, and where it is found.

    The log of the left side is linear in u for one size and nearly so for several, which suits
    Newton's method. `pooled` is by point and frequency, and `share` by kind of pool and point.
    """
    target, usual = continuous_log(pooled), np.argmax(share, axis=0)
    c, base = size[usual, None], error[usual]
    log = (target - base) / c
    solved = np.ones(log.shape, dtype=bool)
    for _ in range(_NEWTON_STEPS if size.size > 1 else 0):
        with np.errstate(all="ignore"):  # past the last usable frequency, anything can happen
            terms = share[..., None] * np.exp(
                (size[:, None, None] - c) * log + error[:, None] - base
            )
            total: Complexes = np.asarray(terms.sum(axis=0), dtype=complex)
            miss = np.nan_to_num(c * log + base + continuous_log(total) - target, nan=1.0)
            solved = np.abs(miss) < 1e-9
            if solved.all():
                break
            step = np.nan_to_num(miss * total / np.tensordot(size, terms, 1))
            log -= step / np.maximum(np.abs(step), 1)
    return log, solved
