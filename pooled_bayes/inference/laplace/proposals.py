"""Draws from the Laplace approximation, as proposals for importance sampling."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Quadratic
from pooled_bayes.inference.laplace.approximation import Approximation
from pooled_bayes.inference.laplace.averaging import WeightedDraws
from pooled_bayes.inference.laplace.weights import resample
from pooled_bayes.inference.likelihood import Likelihood

# Widened proposals have 1 + √(this / dimensions) times the variance. In any number of dimensions
# that costs about a fifth of the effective size.
_WIDENING = 2.5


@dataclass(frozen=True, eq=False)
class Proposals:
    """Each has a row, in random order: its `outer` hyperparameters, and the other unknowns `x`.

    Attributes
    ----------
    centres, squares : ndarray
        x's mean given the outer ones, and its squared distance from that in sds.
    data : list of Quadratic
        The approximate log-likelihood that each was drawn under.
    variance : float
        That of the second half, over the approximation's.
    """

    approximation: Approximation
    outer: Floats
    x: Floats
    centres: list[Floats]
    squares: Floats
    data: list[Quadratic]
    variance: float = 1.0

    @classmethod
    def drawn(cls, weighted: WeightedDraws, n: int, rng: np.random.Generator) -> Self:
        counts, x, squares, sources = resample(weighted.weights, n, rng), [], [], []
        for k in np.flatnonzero(counts):
            fit = weighted.conditional(k)
            normal = rng.normal(size=(counts[k], fit.mean.size))
            x.append(fit.draw(normal))
            squares.append(np.sum(normal**2, axis=1))
            sources += [(fit.mean, fit.data)] * counts[k]
        order = rng.permutation(n)
        return cls(
            approximation=weighted.approximation,
            outer=np.repeat(weighted.outer, counts, axis=0)[order],
            x=np.concatenate(x)[order],
            centres=[sources[k][0] for k in order],
            squares=np.concatenate(squares)[order],
            data=[sources[k][1] for k in order],
        )

    @cached_property
    def unknowns(self) -> tuple[Floats, Floats]:
        """θ and φ."""
        return self.approximation.unknowns(self.x, self.outer)

    def gaps(self, likelihood: Likelihood, some: slice) -> Floats:
        """The exact log-likelihood less the approximate one."""
        x, data = self.x[some], self.data[some]
        if all(each is data[0] for each in data):
            approximate = data[0](x)
        else:
            approximate = np.array([each(row) for each, row in zip(data, x, strict=True)])
        gaps = likelihood(*(each[some] for each in self.unknowns)) - approximate
        return np.where(np.isfinite(gaps), gaps, -np.inf)

    def first(self, count: int) -> Self:
        rows = ("outer", "x", "centres", "squares", "data")
        return replace(self, **{name: getattr(self, name)[:count] for name in rows})

    def widened(self) -> Self:
        """With the second half drawn further out, so that a somewhat longer tail than the
        approximation's gives no large weights (Hesterberg, 1995, defensive mixtures)."""
        half, variance = len(self.x) // 2, 1 + np.sqrt(_WIDENING / self.x.shape[1])
        centres = np.array(self.centres[half:])
        further = centres + np.sqrt(variance) * (self.x[half:] - centres)
        squares = np.r_[self.squares[:half], variance * self.squares[half:]]
        return replace(self, x=np.r_[self.x[:half], further], squares=squares, variance=variance)

    @property
    def log_excess(self) -> Floats:
        """The log of the density that they were drawn from, over the approximation's."""
        wide = self.squares * (1 - 1 / self.variance) - self.x.shape[1] * np.log(self.variance)
        return np.logaddexp(0, wide / 2) - np.log(2)
