"""θ's normal prior at given hyperparameters φ."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from pooled_bayes._types import Floats
from pooled_bayes.model.hierarchy import Block, Hierarchy
from pooled_bayes.smoothing.dense import cholesky, symmetric

# Entries of the precisions that are worked out together, so that they stay in the cache.
_AT_ONCE = 100_000


class ThetaPrior(NamedTuple):
    """Attributes
    ----------
    diagonal : ndarray
        The precision of each coefficient whose block is diagonal, and 0 for the others.
    matrices : list
        Each other block, with the precision of one of its copies.
    log_constant : float
        Half the log determinant of the precision, plus φ's own log prior. It is NaN at a φ too
        extreme for double precision.
    """

    spec: Hierarchy
    phi: Floats
    diagonal: Floats
    matrices: list[tuple[Block, Floats]]
    log_constant: float

    @classmethod
    def at(cls, spec: Hierarchy, phi: Floats) -> "ThetaPrior":
        return next(cls._together(spec, phi[None]))

    @classmethod
    def each(cls, spec: Hierarchy, phi: Floats) -> Iterator["ThetaPrior"]:
        """The same for each row of φ, and quicker."""
        step = _AT_ONCE // sum(block.penalty.parts.shape[1] for block in spec.blocks) + 1
        for first in range(0, len(phi), step):
            yield from cls._together(spec, phi[first : first + step])

    @classmethod
    def _together(cls, spec: Hierarchy, phi: Floats) -> Iterator["ThetaPrior"]:
        departures = phi - spec.hyperprior.mean
        log_constants = -np.sum(departures @ spec.hyperprior.precision * departures, axis=1) / 2
        diagonals, stacks = np.zeros((len(phi), spec.size)), []
        for block in spec.blocks:
            precisions, copies = block.precision(phi), block.penalty.copies
            if block.penalty.diagonal:
                diagonals[:, block.where] = np.tile(precisions, copies)
                log_constants += copies * np.log(precisions).sum(axis=1) / 2
            else:
                stacks.append((block, precisions))
                log_constants += copies * _half_log_determinants(precisions)
        for k, row in enumerate(phi):
            matrices = [(block, stack[k]) for block, stack in stacks]
            yield cls(spec, row, diagonals[k], matrices, log_constants[k])

    def scaled(self, factor: float) -> "ThetaPrior":
        """With its precision multiplied. Its constant no longer holds."""
        matrices = [(block, factor * precision) for block, precision in self.matrices]
        return self._replace(diagonal=factor * self.diagonal, matrices=matrices)

    def add_to(self, dense: Floats, size: int) -> Floats:
        """Add the precision of the first `size` coefficients to a matrix in Fortran order. Returns
        the diagonal for the rest."""
        for block, precision in self.matrices:
            width = len(precision)
            for start in range(block.where.start, block.where.stop, width):
                dense[start : start + width, start : start + width] += precision.T
        dense.ravel("K")[:: len(dense) + 1][:size] += self.diagonal[:size]
        return self.diagonal[size:]

    def gradient(self, mean: Floats, covariance: Floats, nested: Floats) -> Floats:
        """That in φ of the log prior of θ and φ, averaged over a posterior of θ: its `mean`, the
        dense part's `covariance` and the `nested` effects' variances."""
        spec, squares = self.spec, np.concatenate([covariance.diagonal(), nested]) + mean**2
        gradient = -spec.hyperprior.precision @ (self.phi - spec.hyperprior.mean)
        for block in spec.blocks:
            if block.penalty.diagonal and block.design.any():
                gaps = 1 / self.diagonal[block.where] - squares[block.where]
                by_entry = gaps.reshape(block.penalty.copies, -1).sum(axis=0)
                gradient += block.gradient(self.phi, by_entry) / 2
        for block, precision in self.matrices:
            size, copies = block.penalty.size, block.penalty.copies
            means = mean[block.where].reshape(copies, size)
            inverse = symmetric(dpotri(cholesky(precision.T), lower=True)[0])
            by_entry = copies * inverse - means.T @ means
            for start in range(block.where.start, block.where.stop, size):
                by_entry -= covariance[start : start + size, start : start + size]
            gradient += block.gradient(self.phi, by_entry) / 2
        return gradient


def _half_log_determinants(matrices: Floats) -> Floats:
    """NumPy's Cholesky factorisation of a stack would fail for all where one fails."""
    factors = matrices.copy()
    failed = [dpotrf(each.T, lower=True, clean=False, overwrite_a=True)[1] for each in factors]
    return np.where(failed, np.nan, np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1))
