"""The prior of a model's unknowns, in the form that the solver reads."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.terms.base import Penalty, Term

# A smoothing parameter levels off here. A curve is by then a polynomial to four digits, and the
# penalty's rounding errors would soon outweigh the data.
MOST_SMOOTHING = float(np.exp(22))


@dataclass(frozen=True, eq=False)
class Block:
    """A term's penalty in its place: log λ is ``penalty.offset + design @ φ``."""

    term: Term
    penalty: Penalty
    where: slice
    design: Floats

    def multipliers(self, phi: Floats) -> Floats:
        """λ, for φ on the last axis."""
        return 1 / (np.exp(-self.penalty.offset - phi @ self.design.T) + 1 / MOST_SMOOTHING)

    def precision(self, phi: Floats) -> Floats:
        """The prior precision of one copy, for φ on the last axis: a matrix, or its diagonal."""
        flat, size = self.multipliers(phi) @ self.penalty.parts, self.penalty.size
        return flat if self.penalty.diagonal else flat.reshape(*phi.shape[:-1], size, size)

    def band(self, phi: Floats) -> Floats:
        """The same in LAPACK's band storage, transposed: entry (j, k) lies k below the diagonal in
        column j. Only neighbouring knots meet in a smooth's penalty, so this is far smaller."""
        flat = self.multipliers(phi) @ self._bands
        return flat.reshape(*phi.shape[:-1], self.penalty.size, -1)

    @cached_property
    def _bands(self) -> Floats:
        """That of each part, flattened."""
        parts, size = self.penalty.parts.tocoo(), self.penalty.size
        if self.penalty.diagonal:
            return parts.toarray()
        column, row = np.divmod(parts.col, size)
        lower = row >= column
        bands = np.zeros((parts.shape[0], size, np.max(row - column, initial=0) + 1))
        np.add.at(
            bands, (parts.row[lower], column[lower], (row - column)[lower]), parts.data[lower]
        )
        return bands.reshape(len(bands), -1)

    @cached_property
    def _lower(self) -> tuple[Ints, Floats]:
        """Where a part has entries in the lower triangle, flattened in Fortran's order, and each
        part's values there. Those below the diagonal stand for two."""
        if self.penalty.diagonal:
            return np.arange(self.penalty.size), self._bands
        filled = np.flatnonzero(self._bands.any(axis=0))
        column, below = np.divmod(filled, self._bands.shape[1] // self.penalty.size)
        values = self._bands[:, filled] * np.where(below, 2, 1)
        return column * (self.penalty.size + 1) + below, values

    def gradient(self, phi: Floats, by_entry: Floats) -> Floats:
        """Turn a function's gradient in each entry of `precision` into its gradient in φ. Only the
        lower triangle is read."""
        multipliers, (where, values) = self.multipliers(phi), self._lower
        rate = multipliers * (1 - multipliers / MOST_SMOOTHING)
        return (rate * (values @ by_entry.ravel("F")[where])) @ self.design


class Hierarchy(ABC):
    """The unknowns are coefficients θ and hyperparameters φ. Given φ, θ has a normal prior, block
    by block. φ has one too, and the likelihood takes its first `n_likelihood` entries."""

    @property
    @abstractmethod
    def size(self) -> int:
        """That of θ."""

    @property
    @abstractmethod
    def blocks(self) -> list[Block]: ...

    @cached_property
    def learnt_diagonals(self) -> list[Block]:
        """The blocks of independent effects whose variance φ holds."""
        return [block for block in self.blocks if block.penalty.diagonal and block.design.any()]

    @property
    @abstractmethod
    def hyperprior(self) -> Gaussian: ...

    @property
    @abstractmethod
    def n_likelihood(self) -> int: ...

    @property
    @abstractmethod
    def hyperparameters_by_term(self) -> list[Ints]:
        """Their positions in φ, for each term that has any."""

    @abstractmethod
    def judged(self, theta: Floats) -> Floats:
        """The quantities by which a sampler is judged, for rows of θ."""
