"""A score test of a further term in the mean, which needs no refit.

Around the fit, the pools' log-likelihood is quadratic in the coefficients. Let u be its gradient in
the new term's coefficients. With the old ones integrated out, u has a known covariance M if the
term is absent. The test is the most powerful one against independent coefficients of a variance τ:
it takes u'(M + I/τ)⁻¹u (Lin, 1997, Variance component testing in generalised linear models).
"""

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array
from scipy.special import chdtrc

from pooled_bayes._types import Floats
from pooled_bayes.checks.candidates import Candidate
from pooled_bayes.inference.laplace.algebra import solve
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.posterior import residuals
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.smoothing.dense import symmetric
from pooled_bayes.smoothing.matrices import add_gram, quadratic_forms, scaled_rows

# A pool pulls no harder than one with this quantile residual, so that it cannot decide a test.
_LARGEST_RESIDUAL = 3.0
# τ is where the expected log Bayes factor is about this, which a test only just detects. It is at
# most one standard unit squared.
_EVIDENCE = 6.0
# Pools times columns in one array.
_AT_ONCE = 1_000_000


class ScoreTest:
    """The pools' gradients and curvatures at the fit, from which any term can be tested."""

    def __init__(self, posterior: Posterior) -> None:
        spec, draws = posterior.spec, posterior.parameters
        theta = spec.mean.free_coefficients(draws.mean.mean(axis=0, keepdims=True))[0]
        phi = np.median(draws.phi, axis=0)
        evidence = Evidence.around(spec, theta, phi)
        self._design, self._unit = evidence.design, spec.units.scale
        self._jacobian, self._tested_pool = evidence.jacobians(phi)[0], spec.observation.tested_pool
        _, gradient, curvature = spec.observation.expand(
            evidence.summary(phi), spec.values(phi), evidence.step
        )
        gradient = spec.powers * gradient * _damping(posterior)
        self._weights = spec.powers * curvature
        linear = gradient + self._weights * self._design.dot(theta)
        data = self._design.quadratic(0.0, linear, self._weights)
        self._fit = solve(data, ThetaPrior.at(spec, phi))
        self._gradient = linear - self._weights * self._design.dot(self._fit.mean)
        # Pools that scatter more than the family says would otherwise seem to show every term.
        expected = self._weights * (1 - self._weights * self._design.variances(self._fit))
        self._dispersion = max(float(self._gradient @ self._gradient / expected.sum()), 1.0)

    def p_value(self, term: Candidate) -> float:
        """NaN if the pools cannot show the term."""
        if term.by_pool:
            pooled = scaled_rows(term.design[self._tested_pool], self._jacobian.sum(axis=1))
        else:
            pooled = csr_array(self._jacobian @ term.design).sorted_indices()
        information, directions = np.linalg.eigh(self._information(pooled) / self._dispersion)
        information = np.maximum(information, 0)
        if (tau := _alternative(information, self._unit**2)) is None:
            return np.nan
        kernel = (directions / (information + 1 / tau)) @ directions.T
        each = self._gradient / self._dispersion
        statistic = each @ pooled @ kernel @ (each @ pooled)
        # Under the null it is a sum of chi-squared variables with these weights. Rare positives
        # and heavy tails add to its variance, through the gradients' fourth cumulants.
        weights = information / (information + 1 / tau)
        cumulants = each**4 - 3 * (self._weights / self._dispersion) ** 2
        added = float(cumulants @ quadratic_forms(pooled, kernel) ** 2)
        variance = 2 * weights @ weights + max(added, 0.0)
        dof = (weights @ weights) ** 3 / np.sum(weights**3) ** 2
        standard = (statistic - weights.sum()) / np.sqrt(variance)
        return float(chdtrc(dof, max(dof + standard * np.sqrt(2 * dof), 0)))

    def _information(self, pooled: csr_array) -> Floats:
        """M: what the pools say of the new coefficients, less what the old ones could take up."""
        size = pooled.shape[1]
        own = symmetric(add_gram(np.zeros((size, size), order="F"), pooled, self._weights))
        weighted = csr_array(pooled.multiply(self._weights[:, None]).T)
        step = _AT_ONCE // pooled.shape[0] + 1
        slices = (weighted[first : first + step].toarray() for first in range(0, size, step))
        taken = np.array([self._fit.whiten(r) for s in slices for r in self._design.transposed(s)])
        return own - taken @ taken.T


def _damping(posterior: Posterior) -> Floats:
    """The factor by which each pool's gradient counts."""
    scores = residuals.scores(posterior)
    assert scores is not None
    sizes = np.maximum(np.abs(np.median(scores, axis=0)), _LARGEST_RESIDUAL)
    return (_LARGEST_RESIDUAL / sizes)[posterior.spec.observation.tested_pool]


def _alternative(information: Floats, largest: float) -> float | None:
    """τ, from the eigenvalues of M. None if even the `largest` would hardly show."""

    def evidence(log_tau: float) -> float:
        ratios = np.exp(log_tau) * information
        return float(np.sum(ratios - np.log1p(ratios)) / 2)

    if (most := evidence(high := np.log(largest))) <= _EVIDENCE:
        return largest if most > _EVIDENCE / 20 else None
    return float(np.exp(brentq(lambda log_tau: evidence(log_tau) - _EVIDENCE, high - 60, high)))
