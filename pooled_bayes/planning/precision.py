"""The posterior sd that a design will give, from the closed form and before anything is measured.

Given the hyperparameters φ, the closed form's variance does not depend on the measurements. Which
φ a fit will favour does, but φ's log density is quadratic in them, so its expectation is exact.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.estimators.latent.bands import _mixture_moments
from pooled_bayes.estimators.latent.evidence import (
    Conditional,
    Evidence,
    leverages,
    symmetric,
    weighted_gram,
)
from pooled_bayes.estimators.latent.model import MOST_STIFFNESS, LatentModel, Units, default_basis
from pooled_bayes.estimators.latent.priors import Priors
from pooled_bayes.planning.guess import Guess


class ExpectedEvidence(Evidence):
    """The evidence, averaged over independent pool values with a given mean and variance.

    With M the design, W the model's precision of each pool and V the true variance, the values'
    scatter adds S = M'WVWM to the square of M'WZ, and VW to the squared standardised residuals.
    """

    def __init__(self, model: LatentModel, mean: Floats, variance: Floats, noise: Floats) -> None:
        super().__init__(model, mean, noise=noise)
        self.true_variance = variance
        self._scattered: tuple[Floats | None, Floats] = (None, np.empty(0))

    def _scatter(self, modelled: Floats) -> Floats:
        """S, where the model gives the pools the variances `modelled`."""
        if self._scattered[0] is not modelled:
            gram = weighted_gram(self.design, self.true_variance / modelled**2)
            self._scattered = modelled, symmetric(gram)
        return self._scattered[1]

    def _gain(self, phi: Floats, fit: Conditional) -> float:
        """What the scatter adds to φ's log density."""
        modelled = self.information(phi).variance
        explained = np.trace(_solve(fit, self._scatter(modelled)))
        return float(0.5 * (explained - np.sum(self.true_variance / modelled)))

    def _wobble(self, fit: Conditional, modelled: Floats) -> Floats:
        """The covariance of θ's posterior mean over repeated studies."""
        return _solve(fit, _solve(fit, self._scatter(modelled)).T)

    def conditional(self, phi: Floats) -> Conditional:
        fit = super().conditional(phi)
        return replace(fit, log_density=fit.log_density + self._gain(phi, fit))

    def gradient(self, phi: Floats, *, with_spread: bool = True) -> tuple[float, Floats]:
        slope, fit = super().gradient(phi, with_spread=False)[1], self.conditional(phi)
        modelled = self.information(phi).variance
        wobble, (unit, matrix) = self._wobble(fit, modelled), self.model.stiffness_map
        stiffness = self._prior(phi)[0]
        rate = stiffness * (1 - stiffness / (unit * MOST_STIFFNESS))
        slope -= 0.5 * (rate * (self.model.roughness.bins @ wobble.ravel())) @ matrix
        if with_spread:
            leverage = leverages(self.design, fit.factor)
            squares = (
                self.expected_squares(fit)
                + self.true_variance * (1 - 2 * leverage / modelled)
                + np.sum(self.design @ wobble * self.design, axis=1)
            )
            per_pool = 0.5 * (squares / modelled - 1) / modelled
            per_person = per_pool[self.model.data.pool_index] * self._person_variance(phi)
            slope[: self.n_spread] += per_person @ self.model.spread_design
        return fit.log_density, slope


def _solve(fit: Conditional, matrix: Floats) -> Floats:
    return cho_solve((fit.factor, True), matrix, check_finite=False)


def expected_sd(x: Floats, pool: Ints, guess: Guess, grid: Floats) -> Floats:
    """The posterior sd of the curve on `grid` to expect from these pools, with equal shares."""
    data = PooledData(x, pool, np.zeros(x.size))
    mean, variance, noise = guess.of_pools(data)
    # A fit takes its units from the values, whose spread includes their scatter.
    scatter = np.sqrt(variance + noise)
    units = Units.of(data, np.r_[mean - scatter, mean + scatter])
    model = LatentModel(data, default_basis(x), Priors())
    evidence = ExpectedEvidence(
        model, units.standardise(mean), (scatter / units.scale) ** 2, noise / units.scale**2
    )
    return units.scale * np.sqrt(_mixture_moments(evidence, model.basis(grid))[1])
