"""θ's normal prior at given hyperparameters φ."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpbtrf, dpotri

from pooled_bayes._types import Floats
from pooled_bayes.model.hierarchy import Block, Hierarchy
from pooled_bayes.smoothing.dense import by_diagonals, from_band

# Entries of the precisions that are worked out together, so that they stay in the cache.
_AT_ONCE = 300_000


class ThetaPrior(NamedTuple):
    """Attributes
    ----------
    diagonal : ndarray
        The precision of each coefficient whose block is diagonal, and 0 for the others.
    bands : list
        Each other block, with the `Block.band` of one of its copies.
    log_constant : float
        Half the log determinant of the precision, plus φ's own log prior. It is NaN at a φ too
        extreme for double precision.
    """

    spec: Hierarchy
    phi: Floats
    diagonal: Floats
    bands: list[tuple[Block, Floats]]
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
            bands, copies = block.band(phi), block.penalty.copies
            if block.penalty.diagonal:
                diagonals[:, block.where] = np.tile(bands[..., 0], copies)
                log_constants += copies * np.log(bands).sum(axis=(1, 2)) / 2
            else:
                stacks.append((block, bands))
                log_constants += copies * _half_log_determinants(bands)
        for k, row in enumerate(phi):
            own = [(block, stack[k]) for block, stack in stacks]
            yield cls(spec, row, diagonals[k], own, log_constants[k])

    def scaled(self, factor: float) -> "ThetaPrior":
        """With its precision multiplied. Its constant no longer holds."""
        bands = [(block, factor * band) for block, band in self.bands]
        return self._replace(diagonal=factor * self.diagonal, bands=bands)

    def added_to(self, lower: Floats, size: int) -> Floats:
        """A lower triangle plus the precision of the first `size` coefficients."""
        total, diagonals = by_diagonals(lower)
        for block, band in self.bands:
            for start in range(block.where.start, block.where.stop, len(band)):
                diagonals[start : start + len(band), : band.shape[1]] += band
        diagonals[:size, 0] += self.diagonal[:size]
        return total

    def gradient(self, mean: Floats, covariance: Floats, nested: Floats) -> Floats:
        """That in φ of the log prior of θ and φ, averaged over a posterior of θ: its `mean`, the
        dense part's `covariance` and the `nested` effects' variances."""
        spec, squares = self.spec, np.concatenate([covariance.diagonal(), nested]) + mean**2
        gradient = -spec.hyperprior.precision @ (self.phi - spec.hyperprior.mean)
        for block in spec.learnt_diagonals:
            gaps = 1 / self.diagonal[block.where] - squares[block.where]
            by_entry = gaps.reshape(block.penalty.copies, -1).sum(axis=0)
            gradient += block.gradient(self.phi, by_entry) / 2
        for block, band in self.bands:
            size, copies = block.penalty.size, block.penalty.copies
            means = mean[block.where].reshape(copies, size)
            factor = from_band(dpbtrf(band.T, lower=True)[0].T)
            by_entry = copies * dpotri(factor, lower=True, overwrite_c=True)[0]
            by_entry = dsyrk(-1.0, means.T, beta=1.0, c=by_entry, lower=True, overwrite_c=True)
            for start in range(block.where.start, block.where.stop, size):
                by_entry -= covariance[start : start + size, start : start + size]
            gradient += block.gradient(self.phi, by_entry) / 2
        return gradient

    def information(self, variances: Floats) -> Floats:
        """About the information on φ in the blocks that are diagonal, given θ's posterior
        `variances`. An effect that the data settle gives a half for its log variance."""
        information = np.zeros((self.phi.size,) * 2)
        for block in self.spec.learnt_diagonals:
            precision, copies = self.diagonal[block.where], block.penalty.copies
            settled = 1 - variances[block.where] * precision
            parts = block.penalty.parts.T @ (block.multipliers(self.phi)[:, None] * block.design)
            rates = np.tile(parts, (copies, 1)) * (settled / precision)[:, None]
            information += rates.T @ rates / 2
        return information


def _half_log_determinants(bands: Floats) -> Floats:
    """NaN for a matrix that is not positive definite."""
    factors = bands.copy()
    failed = [dpbtrf(each.T, lower=True, overwrite_ab=True)[1] for each in factors]
    return np.where(failed, np.nan, np.log(factors[..., 0]).sum(axis=1))
