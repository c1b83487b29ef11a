"""Small dense matrices, many times over."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy.linalg.blas import dsyrk, dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri
from threadpoolctl import ThreadpoolController

from pooled_bayes._types import Floats

_CHUNK = 2048


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _reuse_freed_memory() -> None:
    """glibc keeps twice as much freed memory as the largest block that it has released, if that
    was under 32 MB. With less, fetching the pages anew takes up to a third of a gradient's time."""
    np.empty(31 * 2**20, np.uint8)


@contextmanager
def small_matrices() -> Iterator[None]:
    """BLAS threads only slow down thousands of small factorisations. Trial values may overflow."""
    _reuse_freed_memory()
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def cholesky(matrix: Floats, *, overwrite: bool = False) -> Floats:
    """The lower factor, read from the lower triangle."""
    factor, info = dpotrf(matrix, lower=True, clean=True, overwrite_a=overwrite)
    if info:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


def by_diagonals(matrix: Floats) -> tuple[Floats, Floats]:
    """A copy in Fortran order, and a view whose entry (j, k) lies k below the diagonal in column j.
    Where that is past the last row, it wraps into the upper triangle."""
    size = len(matrix)
    flat = np.empty(size * (size + 1))
    copy = flat[: size * size].reshape(size, size).T
    copy[:], flat[size * size :] = matrix, 0
    return copy, flat.reshape(size, size + 1)


def from_band(band: Floats) -> Floats:
    """The lower triangle that has these entries in the view of `by_diagonals`."""
    lower, diagonals = by_diagonals(np.zeros((len(band),) * 2, order="F"))
    diagonals[:, : band.shape[1]] = band
    return lower


def weighted_gram(design: Floats, weights: Floats) -> Floats:
    """The lower triangle of M'WM, summed over slices of rows that stay in the cache."""
    return add_gram(np.zeros((design.shape[1],) * 2, order="F"), design, weights, 1.0)


def add_gram(gram: Floats, design: Floats, weights: Floats, sign: float) -> Floats:
    """Add it with a `sign` to a matrix in Fortran order, in place."""
    for start in range(0, len(design), _CHUNK):
        rows = design[start : start + _CHUNK] * np.sqrt(weights[start : start + _CHUNK, None])
        gram = dsyrk(sign, rows.T, beta=1.0, c=gram, lower=True, overwrite_c=True)
    return gram


def leverages(design: Floats, factor: Floats) -> Floats:
    """m'(LL')⁻¹m for each row m of the design."""
    if not len(design):
        return np.zeros(0)
    inverse, parts = dtrtri(factor, lower=True)[0], []
    for start in range(0, len(design), _CHUNK):
        solved = dtrmm(1.0, inverse, design[start : start + _CHUNK].T, lower=True)
        parts.append(np.einsum("ij,ij->j", solved, solved))
    return np.concatenate(parts)


def symmetric(lower: Floats) -> Floats:
    """The symmetric matrix whose lower triangle this is; the upper one must be zero."""
    whole = lower + lower.T
    np.fill_diagonal(whole, lower.diagonal())
    return whole
