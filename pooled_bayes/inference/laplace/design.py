"""The pools' design: the derivative of each pool's location in θ."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic
from pooled_bayes.model.specification import Specification
from pooled_bayes.smoothing.dense import leverages, symmetric
from pooled_bayes.smoothing.matrices import (
    add_gram,
    dense_product,
    gram_cost,
    quadratic_forms,
    sparse_gram_cost,
)

# Past this many numbers it stays sparse, whatever that costs.
_MOST_DENSE = 6_000_000
# Which form costs less is judged from at most so many pools.
_SAMPLED = 100
# So many pools' rows stay in the processor's cache.
_AT_ONCE = 1024


class PoolDesign:
    """A, from the derivative of each pool's location in each row's predictor.

    Its part for θ's dense entries is held as it is, or if that costs less as sparse `_rows` in the
    terms' own columns. A `_transform` then takes the first entries of θ to the first of those
    columns. The rest are random effects, which need none.

    Attributes
    ----------
    size, n_nested : int
        The numbers of θ's dense entries and of its nested effects.
    cost : float
        About the multiplications in `quadratic`.
    """

    def __init__(self, spec: Specification, jacobian: csr_array) -> None:
        mean, n_pools, self._jacobian = spec.mean, jacobian.shape[0], jacobian
        self.n_nested = spec.nested.width if spec.nested else 0
        width, self.size = mean.width - self.n_nested, mean.size - self.n_nested
        by_row, columns = mean.units.scale * jacobian, mean.row_design
        self._levels = csr_array((0, n_pools))
        if self.n_nested:
            self._levels, columns = csr_array((by_row @ columns[:, width:]).T), columns[:, :width]
        last = [term for term in mean.terms if term.transform is not None][-1]
        transform = mean.transform[: mean.where[last].stop, : mean.free[last].stop].toarray()
        self._transform = transform / mean.units.scale
        filled = np.count_nonzero(dense_product(by_row[:: n_pools // _SAMPLED + 1], columns), 1)
        dense_cost = n_pools * self.size**2 / 2
        self.cost = sparse_gram_cost(filled) * n_pools / filled.size + transform.size * width
        if dense_cost < self.cost and n_pools * self.size <= _MOST_DENSE:
            self._rows: Any = np.empty((n_pools, self.size))
            for part in (slice(k, k + _AT_ONCE) for k in range(0, n_pools, _AT_ONCE)):
                self._rows[part] = self._from_columns(dense_product(by_row[part], columns))
            self._transform, self.cost = np.eye(0), dense_cost
        else:
            self._rows = by_row @ columns
            self._rows.sort_indices()

    def has(self, jacobian: csr_array) -> bool:
        """Whether it was made from this Jacobian."""
        own = self._jacobian
        same_cells = np.array_equal(own.indices, jacobian.indices)
        return same_cells and np.allclose(own.data, jacobian.data, rtol=1e-12, atol=0)

    def _from_columns(self, values: Floats) -> Floats:
        """Values in the columns of `_rows`, on the last axis, times the transform."""
        if not (count := len(self._transform)):
            return values
        head = values[..., :count] @ self._transform
        return (
            head if count == values.shape[-1] else np.concatenate([head, values[..., count:]], -1)
        )

    def _to_columns(self, values: Floats) -> Floats:
        """Values in θ's dense entries, on the last axis, as those of the columns."""
        count = self._transform.shape[1]
        return np.concatenate([values[..., :count] @ self._transform.T, values[..., count:]], -1)

    def dot(self, theta: Floats) -> Floats:
        head = self._rows @ self._to_columns(theta[: self.size])
        return head + theta[self.size :] @ self._levels if self.n_nested else head

    def transposed(self, values: Floats) -> Floats:
        """A'v, for v on the last axis."""
        head = self._from_columns(values @ self._rows)
        return np.concatenate([head, (self._levels @ values.T).T], -1) if self.n_nested else head

    def quadratic(self, constant: float, linear: Floats, weights: Floats) -> Quadratic:
        """constant + linear'Aθ − Σ weights × (Aθ)² / 2."""
        cross, diagonal = np.zeros((0, self.size)), np.zeros(0)
        if self.n_nested:
            weighted = self._levels.copy()
            weighted.data *= weights[weighted.indices]
            cross = self._cross(weighted @ self._rows)
            weighted.data *= self._levels.data
            diagonal = weighted.sum(axis=1)
        return Quadratic(constant, self.transposed(linear), self._gram(weights), cross, diagonal)

    def _gram(self, weights: Floats) -> Floats:
        (count, size), width = self._transform.shape, self._rows.shape[1]
        gram = add_gram(np.zeros((width, width), order="F"), self._rows, weights)
        if not count:
            return gram
        head = self._transform.T @ symmetric(gram[:count, :count]) @ self._transform
        below = gram[count:, :count] @ self._transform
        lower = gram
        if count != size:
            lower = np.zeros((self.size,) * 2, order="F")
            lower[size:, size:] = gram[count:, count:]
        lower[:size, :size], lower[size:, :size] = np.tril(head), below
        return lower

    def _cross(self, by_column: Any) -> Any:
        """It stays sparse where each level meets few of another random effect's."""
        if isinstance(by_column, np.ndarray):
            return by_column
        count = len(self._transform)
        if by_column.shape[1] > count:
            head = csr_array(by_column[:, :count] @ self._transform)
            cross = csr_array(hstack([head, by_column[:, count:]], "csr")).sorted_indices()
            if gram_cost(cross) < self.n_nested * self.size**2 / 2:
                return cross
        return self._from_columns(by_column.toarray())

    def variances(self, fit: Conditional) -> Floats:
        """The posterior variance of each pool's location."""
        rows, levels = self._rows, self._levels.T
        if isinstance(rows, np.ndarray):
            if not self.n_nested:
                return leverages(rows, fit.factor)
            return levels.power(2) @ (1 / fit.precision) + leverages(
                rows - levels @ fit.pull, fit.factor
            )
        covariance, nested = fit.covariance
        by_column = self._to_columns(covariance)
        variances = quadratic_forms(rows, self._to_columns(by_column.T))
        if self.n_nested:
            # Minus the covariance of each level's effect with each column's coefficient.
            opposed = fit.pull @ by_column
            variances += levels.power(2) @ nested - 2 * (self._with_level @ opposed.ravel())
        return variances

    @cached_property
    def _with_level(self) -> csr_array:
        """Each pool's row times its nested effect's entry, in the columns of that effect's row of
        a flattened matrix."""
        rows, own = self._rows, self._levels.tocoo()
        level, factor = np.zeros(rows.shape[0], np.int64), np.zeros(rows.shape[0])
        level[own.col], factor[own.col] = own.row, own.data
        lengths, width = np.diff(rows.indptr), rows.shape[1]
        columns = np.repeat(level * width, lengths) + rows.indices
        entries = np.repeat(factor, lengths) * rows.data, columns, rows.indptr
        return csr_array(entries, (rows.shape[0], self.n_nested * width))
