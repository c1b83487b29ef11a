"""Products of a design matrix that may be dense, or sparse with sorted columns."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing import dense
from pooled_bayes.smoothing.compiled import compiled

# A multiplication in a sparse loop takes about as long as this many in BLAS.
_SPARSE_COST = 10
# Where the rows start, and the columns and values of their entries.
_Sparse = tuple[Ints, Ints, Floats]


def gram_cost(design: Any) -> float:
    """That of `add_gram`, in the multiplications of BLAS."""
    if isinstance(design, np.ndarray):
        return design.size * design.shape[1] / 2
    return sparse_gram_cost(np.diff(design.indptr))


def sparse_gram_cost(lengths: Ints) -> float:
    """The same for sparse rows with so many entries."""
    return _SPARSE_COST * float(np.sum(lengths**2.0)) / 2


def add_gram(gram: Floats, design: Any, weights: Floats, sign: float = 1.0) -> Floats:
    """Add ± the lower triangle of M'WM to a matrix in Fortran order, in place."""
    if isinstance(design, np.ndarray):
        return dense.add_gram(gram, design, weights, sign)
    _add_gram(gram.T, design.indptr, design.indices, design.data, sign * weights)
    return gram


def quadratic_forms(design: Any, matrix: Floats) -> Floats:
    """m'Cm for each row m."""
    if isinstance(design, np.ndarray):
        return np.einsum("ij,ij->i", design @ matrix, design)
    forms = np.zeros(design.shape[0])
    _add_forms(forms, design.indptr, design.indices, design.data, np.ascontiguousarray(matrix))
    return forms


def dense_product(left: csr_array, right: csr_array) -> Floats:
    """That of two sparse matrices. SciPy would make a sparse one first."""
    product = np.zeros((left.shape[0], right.shape[1]))
    parts: Any = ((each.indptr, each.indices, each.data) for each in (left, right))
    _add_product(product, *parts)
    return product


def scaled_rows(design: Any, factors: Floats) -> Any:
    if isinstance(design, np.ndarray):
        return design * factors[:, None]
    values = design.data * np.repeat(factors, np.diff(design.indptr))
    return csr_array((values, design.indices, design.indptr), design.shape)


def beside(design: Any, columns: Floats) -> Any:
    """With further columns."""
    if isinstance(design, np.ndarray):
        return np.hstack([design, columns])
    return csr_array(hstack([design, csr_array(columns)], "csr")).sorted_indices()


@compiled(fastmath=True, _nrt=False)
def _add_product(out: Floats, left: _Sparse, right: _Sparse) -> None:
    (starts, middles, factors), (firsts, columns, values) = left, right
    for row in range(len(out)):
        line = out[row]
        for i in range(starts[row], starts[row + 1]):
            for j in range(np.uintp(firsts[middles[i]]), np.uintp(firsts[middles[i] + 1])):
                line[np.uintp(columns[j])] += factors[i] * values[j]


@compiled(fastmath=True, _nrt=False)
def _add_gram(upper: Floats, starts: Ints, columns: Ints, values: Floats, weights: Floats) -> None:
    for row in range(weights.size):
        for i in range(starts[row], starts[row + 1]):
            line, scaled = upper[columns[i]], weights[row] * values[i]
            for j in range(i, starts[row + 1]):
                line[np.uintp(columns[j])] += scaled * values[j]


@compiled(fastmath=True, _nrt=False)
def _add_forms(forms: Floats, starts: Ints, columns: Ints, values: Floats, matrix: Floats) -> None:
    for row in range(forms.size):
        for i in range(starts[row], starts[row + 1]):
            line = matrix[columns[i]]
            total = line[columns[i]] * values[i] / 2
            for j in range(starts[row], i):
                total += line[np.uintp(columns[j])] * values[j]
            forms[row] += 2 * values[i] * total
