"""The density of the hyperparameters φ, with θ integrated out of a quadratic log-likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic, solve
from pooled_bayes.inference.laplace.prior import ThetaPrior


class Marginal(ABC):
    """A subclass gives the quadratic.

    Attributes
    ----------
    spec : Hierarchy
    dense_size : int
        The number of entries of θ before any nested effects.
    cost : float
        About the multiplications that a new `quadratic` takes.
    is_joint : bool
        Whether the log-likelihood is quadratic in θ and in its own part of φ jointly.
    """

    spec: Any
    dense_size: int
    cost = 0.0
    is_joint = False
    _solved: tuple[ThetaPrior, Conditional] | None = None

    @abstractmethod
    def quadratic(self, phi: Floats) -> Quadratic:
        """The log-likelihood at φ."""

    @abstractmethod
    def in_both(self, phi: Floats) -> Quadratic:
        """The log-likelihood near this φ, as one quadratic: in θ's dense part, then in its own part
        of φ less that part's prior mean, and then in the nested effects."""

    def _quadratics(self, phi: Floats) -> Iterator[Quadratic]:
        return map(self.quadratic, phi)

    def conditional(self, phi: Floats) -> Conditional:
        """θ's posterior given φ. Raises LinAlgError at a φ too extreme for double precision."""
        return self._with_prior(phi)[1]

    def _with_prior(self, phi: Floats) -> tuple[ThetaPrior, Conditional]:
        """The search asks for the same φ several times in a row."""
        if (last := self._solved) is None or not np.array_equal(last[0].phi, phi):
            prior = ThetaPrior.at(self.spec, phi.copy())
            self._solved = last = prior, solve(self.quadratic(phi), prior)
        return last

    def conditionals(self, phi: Floats) -> Iterator[Conditional | None]:
        """`conditional` for each row of φ, or None where it fails."""
        for data, prior in zip(self._quadratics(phi), ThetaPrior.each(self.spec, phi), strict=True):
            try:
                yield solve(data, prior)
            except np.linalg.LinAlgError:
                yield None

    def gradient(self, phi: Floats) -> tuple[float, Floats]:
        """φ's log posterior density and its gradient."""
        prior, fit = self._with_prior(phi)
        gradient = prior.gradient(fit.mean, *fit.covariance)
        if count := self.spec.n_likelihood:
            gradient[:count] += self._likelihood_gradient(phi, fit)
        return fit.log_density, gradient

    def prior_information(self, phi: Floats) -> Floats:
        """Roughly that on the hyperparameters of θ's prior. Only random effects can have much."""
        if not self.spec.learnt_diagonals:
            return np.zeros((phi.size,) * 2)
        prior, fit = self._with_prior(phi)
        return prior.information(np.r_[fit.covariance[0].diagonal(), fit.covariance[1]])

    def _likelihood_gradient(self, phi: Floats, fit: Conditional) -> Floats:
        """That in the likelihood's part of φ, averaged over `fit`."""
        return np.zeros(self.spec.n_likelihood)
