"""θ's normal prior at given hyperparameters φ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotri

from pooled_bayes._types import Floats
from pooled_bayes.model.specification import Specification
from pooled_bayes.smoothing.dense import cholesky, symmetric

# Entries of the precisions that are worked out together.
_AT_ONCE = 250_000


@dataclass(frozen=True, eq=False)
class ThetaPrior:
    """`precisions` has that of one copy of each block: a matrix, or its diagonal."""

    spec: Specification
    phi: Floats
    precisions: list[Floats]

    @classmethod
    def at(cls, spec: Specification, phi: Floats) -> "ThetaPrior":
        return cls(spec, phi, [block.precision(phi) for block in spec.blocks])

    @classmethod
    def each(cls, spec: Specification, phi: Floats) -> Iterator["ThetaPrior"]:
        """The same for each row of φ, and quicker."""
        step = _AT_ONCE // sum(block.penalty.parts.shape[1] for block in spec.blocks) + 1
        for part in np.split(phi, range(step, len(phi), step)):
            precisions = (block.precision(part) for block in spec.blocks)
            for row, *own in zip(part, *precisions, strict=True):
                yield cls(spec, row, own)

    @cached_property
    def _factors(self) -> list[Floats]:
        """Raises LinAlgError at a φ too extreme for double precision."""
        return [np.sqrt(each) if each.ndim == 1 else cholesky(each.T) for each in self.precisions]

    @property
    def log_constant(self) -> float:
        """Half the log determinant of the precision, plus φ's own log prior."""
        hyperprior = self.spec.hyperprior
        departure = self.phi - hyperprior.mean
        total = -departure @ hyperprior.precision @ departure / 2
        for block, factor in zip(self.spec.blocks, self._factors, strict=True):
            diagonal = factor if factor.ndim == 1 else factor.diagonal()
            total += block.penalty.copies * np.log(diagonal).sum()
        return float(total)

    def precision(self, size: int, spare: int = 0) -> tuple[Floats, Floats]:
        """A matrix for the first `size` coefficients, with so many `spare` rows and columns of
        zeros, and the diagonal for the rest."""
        dense, diagonal = np.zeros((size + spare,) * 2, order="F"), np.zeros(self.spec.mean.size)
        for block, precision in zip(self.spec.blocks, self.precisions, strict=True):
            width = block.penalty.size
            if precision.ndim == 1:
                diagonal[block.where].reshape(-1, width)[:] = precision
                continue
            for start in range(block.where.start, block.where.stop, width):
                dense[start : start + width, start : start + width] = precision.T
        dense.ravel("K")[:: size + spare + 1][:size] += diagonal[:size]
        return dense, diagonal[size:]

    def gradient(self, mean: Floats, covariance: Floats, nested: Floats) -> Floats:
        """That in φ of the log prior of θ and φ, averaged over a posterior of θ: its `mean`, the
        dense part's `covariance` and the `nested` effects' variances."""
        spec, squares = self.spec, np.concatenate([covariance.diagonal(), nested]) + mean**2
        gradient = -spec.hyperprior.precision @ (self.phi - spec.hyperprior.mean)
        for block, factor in zip(spec.blocks, self._factors, strict=True):
            size, copies = block.penalty.size, block.penalty.copies
            if block.penalty.diagonal:
                by_entry = copies / factor**2 - squares[block.where].reshape(copies, size).sum(0)
            else:
                means = mean[block.where].reshape(copies, size)
                by_entry = copies * symmetric(dpotri(factor, lower=True)[0]) - means.T @ means
                for start in range(block.where.start, block.where.stop, size):
                    by_entry -= covariance[start : start + size, start : start + size]
            gradient += block.gradient(self.phi, by_entry) / 2
        return gradient
