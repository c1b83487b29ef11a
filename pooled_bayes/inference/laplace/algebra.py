"""The linear algebra of a Gaussian likelihood for θ and its normal prior.

θ has two parts: a dense one, and then the effects of a nested term, of which no pool has more than
one. Their precision is diagonal, so they are integrated out exactly, level by level.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.blas import dsymm, dsyrk, dtrmm
from scipy.linalg.lapack import dpotri, dtrtri, dtrtrs
from scipy.sparse import csr_array, hstack

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.specification import Specification
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.dense import cholesky, leverages, symmetric, weighted_gram

# Past this many numbers, the pools' design stays sparse.
_MOST_DENSE = 6_000_000
# With this many pools, and no more than this share of it filled, a sparse one takes half the time.
_TALL, _THIN = 5000, 0.2


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood as constant + θ'shift − θ'Gθ / 2.

    G is in three parts: the lower triangle of the `dense` one, a row of `cross` for each nested
    effect, and their `diagonal`.
    """

    constant: float
    shift: Floats
    dense: Floats
    cross: Floats
    diagonal: Floats

    def times(self, theta: Floats) -> Floats:
        """Gθ, for θ on the last axis."""
        head, tail = np.split(theta, [len(self.dense)], axis=-1)
        top = dsymm(1.0, self.dense, np.atleast_2d(head).T, lower=True).T.reshape(head.shape)
        top += tail @ self.cross
        return np.concatenate([top, head @ self.cross.T + tail * self.diagonal], axis=-1)

    def __call__(self, theta: Floats) -> Floats:
        """Its value, for θ on the last axis."""
        return self.constant + np.sum(theta * (self.shift - self.times(theta) / 2), axis=-1)

    def block(self, where: slice) -> Floats:
        """G for a slice of θ within the dense part."""
        return symmetric(self.dense[where, where])

    @property
    def main_diagonal(self) -> Floats:
        return np.r_[self.dense.diagonal(), self.diagonal]


@dataclass(frozen=True, eq=False)
class Conditional:
    """θ given φ, and φ's log posterior density.

    `factor` is the Cholesky factor of the dense part's marginal precision. Given that part, the
    nested effects are independent, with `precision`, and fall by `pull` times it. `data` is the
    log-likelihood that it came from.
    """

    mean: Floats
    factor: Floats
    pull: Floats
    precision: Floats
    log_density: float
    data: Quadratic

    def draw(self, normal: Floats) -> Floats:
        """Turn rows of standard normal numbers into draws of θ."""
        size = len(self.factor)
        head = dtrtrs(self.factor, normal[:, :size].T, lower=True, trans=1)[0].T
        if not self.precision.size:
            return self.mean + head
        tail = normal[:, size:] / np.sqrt(self.precision) - head @ self.pull.T
        return self.mean + np.c_[head, tail]

    def standardised(self, theta: Floats) -> Floats:
        """Undo `draw`, for one θ."""
        head, tail = np.split(theta - self.mean, [len(self.factor)])
        return np.r_[head @ self.factor, np.sqrt(self.precision) * (tail + self.pull @ head)]

    def whiten(self, gradient: Floats) -> Floats:
        """A gradient in θ, as one in the standard normal numbers of `draw`."""
        head, tail = gradient[: len(self.factor)], gradient[len(self.factor) :]
        head = dtrtrs(self.factor, head - tail @ self.pull, lower=True)[0]
        return np.concatenate([head, tail / np.sqrt(self.precision)])

    def variance(self, rows: Floats) -> Floats:
        """The variance of each entry of `rows` @ θ."""
        head, tail = np.split(rows, [len(self.factor)], axis=1)
        return leverages(head - tail @ self.pull, self.factor) + tail**2 @ (1 / self.precision)

    def covariance(self) -> tuple[Floats, Floats]:
        """The dense part's covariance, and the nested effects' variances."""
        dense = symmetric(dpotri(self.factor, lower=True)[0])
        return dense, 1 / self.precision + leverages(self.pull, self.factor)


def solve(data: Quadratic, dense: Floats, nested: Floats, log_prior: float) -> Conditional:
    """The posterior under a prior precision that `dense`, which is overwritten, and `nested` hold.

    `log_prior` is half the prior's log determinant, plus φ's own log prior.
    """
    dense += data.dense
    size, precision = len(dense), nested + data.diagonal
    head, tail = data.shift[:size], data.shift[size:] / precision
    pull = data.cross / precision[:, None]
    if nested.size:
        rooted = data.cross / np.sqrt(precision)[:, None]
        dense = dsyrk(-1.0, rooted.T, beta=1.0, c=dense, lower=True, overwrite_c=True)
        head = head - tail @ data.cross
    factor = cholesky(dense)
    half = dtrtrs(factor, head, lower=True)[0]
    log_density = data.constant + log_prior + half @ half / 2 - np.log(factor.diagonal()).sum()
    log_density += (tail @ data.shift[size:] - np.log(precision).sum()) / 2
    if not np.isfinite(log_density):
        raise np.linalg.LinAlgError("the log density overflowed")
    mean = dtrtrs(factor, half, lower=True, trans=1)[0]
    mean = np.concatenate([mean, tail - pull @ mean])
    return Conditional(mean, factor, pull, precision, float(log_density), data)


class PoolDesign:
    """A, the derivative of each pool's location in θ, from that in each row's predictor."""

    def __init__(self, spec: Specification, jacobian: csr_array) -> None:
        mean, n_pools = spec.mean, jacobian.shape[0]
        self.n_nested = spec.nested.width if spec.nested else 0
        width, self.size = mean.width - self.n_nested, mean.size - self.n_nested
        rows: Any = jacobian @ mean.row_design
        self._levels = csr_array((0, n_pools))
        if self.n_nested:
            self._levels = csr_array(mean.units.scale * rows[:, width:].T)
            rows = rows[:, :width]
        transform = mean.transform[:width, : self.size].toarray()
        thin = n_pools >= _TALL and rows.nnz <= _THIN * n_pools * width
        self._sparse = thin or n_pools * width > _MOST_DENSE
        self._rows = rows if self._sparse else rows.toarray() @ transform
        self._transform = transform if self._sparse else None

    def _from_columns(self, values: Any) -> Floats:
        return values if self._transform is None else values @ self._transform

    def dot(self, theta: Floats) -> Floats:
        head = theta[: self.size]
        head = self._rows @ (head if self._transform is None else self._transform @ head)
        return head + theta[self.size :] @ self._levels if self.n_nested else head

    def transposed(self, values: Floats) -> Floats:
        """A'v, for v on the last axis."""
        head = self._from_columns(values @ self._rows)
        return np.concatenate([head, (self._levels @ values.T).T], -1) if self.n_nested else head

    def quadratic(self, constant: float, linear: Floats, weights: Floats) -> Quadratic:
        """constant + linear'Aθ − Σ weights × (Aθ)² / 2."""
        rows = self._rows
        if self._transform is None:
            dense = weighted_gram(rows, weights)
        else:
            gram = _sparse_gram(rows.indptr, rows.indices, rows.data, weights, rows.shape[1])
            dense = np.asfortranarray(
                np.tril(self._transform.T @ (gram + gram.T) @ self._transform)
            )
        cross, diagonal = np.zeros((0, self.size)), np.zeros(0)
        if self.n_nested:
            weighted = self._levels.copy()
            weighted.data *= weights[weighted.indices]
            cross = weighted @ rows
            cross = self._from_columns(cross.toarray() if self._sparse else cross)
            weighted.data *= self._levels.data
            diagonal = weighted.sum(axis=1)
        return Quadratic(constant, self.transposed(linear), dense, cross, diagonal)

    def variances(self, fit: Conditional) -> Floats:
        """The posterior variance of each pool's location."""
        rows, levels = self._rows, self._levels.T
        own = levels.power(2) @ (1 / fit.precision) if self.n_nested else 0.0
        if self._transform is None:
            return own + leverages(rows - levels @ fit.pull if self.n_nested else rows, fit.factor)
        inverse = dtrtri(fit.factor, lower=True)[0]
        root = dtrmm(1.0, inverse, self._transform.T, lower=True)
        if self.n_nested:
            root, rows = np.c_[root, -inverse @ fit.pull.T], self._with_levels()
        if root.shape[1] ** 2 <= 4 * _MOST_DENSE:
            return own + _sparse_forms(rows.indptr, rows.indices, rows.data, root.T @ root)
        step, root = _MOST_DENSE // len(root) + 1, np.ascontiguousarray(root.T)
        parts = [np.sum((rows[k : k + step] @ root) ** 2, 1) for k in range(0, rows.shape[0], step)]
        return own + np.concatenate(parts)

    def _with_levels(self) -> csr_array:
        return csr_array(hstack([self._rows, self._levels.T], "csr"))


@compiled(fastmath=True)
def _sparse_gram(starts: Ints, columns: Ints, values: Floats, weights: Floats, size: int) -> Floats:
    """A matrix that, added to its transpose, is M'WM."""
    gram = np.zeros((size, size))
    for row in range(weights.size):
        for i in range(starts[row], starts[row + 1]):
            line, scaled = gram[columns[i]], weights[row] * values[i]
            line[columns[i]] += scaled * values[i] / 2
            for j in range(starts[row], i):
                line[np.uintp(columns[j])] += scaled * values[j]
    return gram


@compiled(fastmath=True)
def _sparse_forms(starts: Ints, columns: Ints, values: Floats, matrix: Floats) -> Floats:
    """m'Cm for each row m."""
    forms = np.zeros(starts.size - 1)
    for row in range(forms.size):
        for i in range(starts[row], starts[row + 1]):
            line = matrix[columns[i]]
            total = line[columns[i]] * values[i] / 2
            for j in range(starts[row], i):
                total += line[np.uintp(columns[j])] * values[j]
            forms[row] += 2 * values[i] * total
    return forms
