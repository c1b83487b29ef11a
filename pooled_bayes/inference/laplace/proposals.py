"""Draws from the Laplace approximation, as proposals for importance sampling."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.laplace.averaging import WeightedDraws
from pooled_bayes.inference.laplace.weights import resample
from pooled_bayes.inference.likelihood import Likelihood

# Widened proposals have 1 + √(this / dimensions) times the variance. In any number of dimensions
# that costs about a fifth of the effective size.
_WIDENING = 2.5


@dataclass(frozen=True, eq=False)
class Proposals:
    """Each has a row, in random order: its `source` among the `weighted` draws of the outer
    hyperparameters, and the other unknowns `x`.

    Attributes
    ----------
    squares : ndarray
        x's squared distance in sds from its mean given the outer ones.
    means : dict
        That mean, by source.
    variance : float
        That of the second half, over the approximation's.
    """

    weighted: WeightedDraws
    source: Ints
    x: Floats
    squares: Floats
    means: dict[int, Floats]
    variance: float = 1.0

    @classmethod
    def drawn(cls, weighted: WeightedDraws, n: int, rng: np.random.Generator) -> Self:
        counts = resample(weighted.weights, n, rng)
        used = np.flatnonzero(counts)
        samples = [weighted.sample(k, counts[k], rng) for k in used.tolist()]
        means, xs, distances = zip(*samples, strict=True)
        order = rng.permutation(n)
        x, squares = (np.concatenate(each)[order] for each in (xs, distances))
        source = np.repeat(used, counts[used])[order]
        return cls(weighted, source, x, squares, dict(zip(used.tolist(), means, strict=True)))

    @cached_property
    def unknowns(self) -> tuple[Floats, Floats]:
        """θ and φ."""
        return self.weighted.approximation.unknowns(self.x, self.weighted.outer[self.source])

    def gaps(self, likelihood: Likelihood, some: slice) -> Floats:
        """The exact log-likelihood less the approximate one."""
        x, source = self.x[some], self.source[some]
        if self.weighted.approximation.has_one_quadratic:
            source = np.zeros_like(source)
        gaps = likelihood(*(each[some] for each in self.unknowns))
        for k in np.unique(source).tolist():
            gaps[source == k] -= self.weighted.quadratic(k)(x[source == k])
        return np.where(np.isfinite(gaps), gaps, -np.inf)

    def first(self, count: int) -> Self:
        rows = ("source", "x", "squares")
        return replace(self, **{name: getattr(self, name)[:count] for name in rows})

    def widened(self) -> Self:
        """With the second half drawn further out, so that a somewhat longer tail than the
        approximation's gives no large weights (Hesterberg, 1995, defensive mixtures)."""
        half, variance = len(self.x) // 2, 1 + np.sqrt(_WIDENING / self.x.shape[1])
        centres = np.array([self.means[k] for k in self.source[half:].tolist()])
        further = centres + np.sqrt(variance) * (self.x[half:] - centres)
        squares = np.r_[self.squares[:half], variance * self.squares[half:]]
        return replace(self, x=np.r_[self.x[:half], further], squares=squares, variance=variance)

    @property
    def log_excess(self) -> Floats:
        """The log of the density that they were drawn from, over the approximation's."""
        wide = self.squares * (1 - 1 / self.variance) - self.x.shape[1] * np.log(self.variance)
        return np.logaddexp(0, wide / 2) - np.log(2)
