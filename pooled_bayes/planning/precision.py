"""The posterior sd that a design will give, from the closed form and before anything is measured.

Given the hyperparameters φ, the closed form's variance does not depend on the measurements. Which
φ a fit will favour does, but φ's log density is quadratic in them, so its expectation is exact.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import softmax

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.estimators.latent.averaging import MANY_POOLS, find_mode, laplace, small_matrices
from pooled_bayes.estimators.latent.evidence import (
    Conditional,
    Evidence,
    leverages,
    symmetric,
    weighted_gram,
)
from pooled_bayes.estimators.latent.model import LatentModel, Units, default_basis
from pooled_bayes.model.priors import Gaussian, Priors
from pooled_bayes.planning.guess import Guess

_NODES = 200
_SUPPLE = -3
# A φ that understates the pools' variance so many times has no density, and rounding hides that.
_MOST_UNDERSTATED = 1000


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
        ratio = self.true_variance / modelled
        if ratio.mean() > _MOST_UNDERSTATED:
            raise np.linalg.LinAlgError("the spread is too small for double precision")
        return float(0.5 * (np.trace(_solve(fit, self._scatter(modelled))) - ratio.sum()))

    def _wobble(self, fit: Conditional, modelled: Floats) -> Floats:
        """The covariance of θ's posterior mean over repeated studies."""
        return _solve(fit, _solve(fit, self._scatter(modelled)).T)

    def conditional(self, phi: Floats) -> Conditional:
        fit = super().conditional(phi)
        return replace(fit, log_density=fit.log_density + self._gain(phi, fit))

    def gradient(self, phi: Floats, *, with_spread: bool = True) -> tuple[float, Floats]:
        slope, fit = super().gradient(phi, with_spread=False)[1], self.conditional(phi)
        modelled = self.information(phi).variance
        wobble = self._wobble(fit, modelled)
        slope -= 0.5 * self.model.through_penalty(phi, wobble)
        if with_spread:
            leverage = leverages(self.design, fit.factor)
            squares = (
                self.expected_squares(fit)
                + self.true_variance * (1 - 2 * leverage / modelled)
                + np.sum(self.design @ wobble * self.design, axis=1)
            )
            slope[: self.n_spread] += self.spread_slope(phi, squares)
        return fit.log_density, slope


def _solve(fit: Conditional, matrix: Floats) -> Floats:
    return cho_solve((fit.factor, True), matrix, check_finite=False)


def expected_sd(x: Floats, pool: Ints, guess: Guess, grid: Floats) -> Floats:
    """The posterior sd of the curve on `grid` to expect from these pools, with equal shares."""
    data = PooledData(x, pool, np.zeros(x.size))
    model, each = LatentModel(data, default_basis(x), Priors()), []
    for curve in guess.alternatives or [guess.curve]:
        mean, variance, noise = replace(guess, curve=curve).of_pools(data)
        # A fit takes its units from the values, whose spread includes their scatter.
        scatter = np.sqrt(variance + noise)
        units = Units.of(data, np.r_[mean - scatter, mean + scatter])
        evidence = ExpectedEvidence(
            model, units.standardise(mean), (scatter / units.scale) ** 2, noise / units.scale**2
        )
        with small_matrices():
            each.append(units.scale * _averaged_sd(evidence, model.basis(grid)))
    return np.mean(each, axis=0)


def _averaged_sd(evidence: ExpectedEvidence, rows: Floats) -> Floats:
    """The sd of `rows` @ θ, with φ weighed at fixed draws from its Laplace approximation."""
    model = evidence.model
    # The values hold no scatter, so their residuals would start the search at no spread at all.
    start = model.hyperprior.mean.copy()
    start[model.where["stiffness"]], start[model.where["spread"]] = _SUPPLE, 0
    ratio = np.mean(evidence.true_variance / evidence.pool_variance(start))
    start[model.where["spread"]] = np.log(ratio)
    near = laplace(evidence, find_mode(evidence, start))

    free = slice(evidence.n_spread if model.data.n_pools > MANY_POOLS else 0, None)
    root = Gaussian(near.mean[free], near.precision[free, free]).root
    normal = np.random.default_rng(0).normal(size=(_NODES // 2, len(root)))
    log_weights, means, variances = [], [], []
    for step in np.r_[normal, -normal]:
        phi = near.mean.copy()
        phi[free] += root @ step
        with suppress(np.linalg.LinAlgError):
            fit = evidence.conditional(phi)
            log_weights.append(fit.log_density + 0.5 * step @ step)
            means.append(rows @ fit.mean)
            variances.append(fit.variance(rows))
    weights = np.minimum(softmax(log_weights), _NODES**-0.5)
    weights /= weights.sum()
    return np.sqrt(weights @ (variances + (means - weights @ means) ** 2))
