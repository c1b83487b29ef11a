"""The posterior to expect of a study before it is measured, for any terms and family.

The pools' log-likelihood is averaged over what they may read. That gives the expected information.
It leaves out the noise that a fit follows, which decides how much it smooths, and so
`ExpectedEvidence` adds the noise's part to the density of the hyperparameters φ.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic
from pooled_bayes.inference.laplace.approximation import Approximation
from pooled_bayes.inference.laplace.averaging import WeightedDraws, importance_draws
from pooled_bayes.inference.laplace.evidence import Evidence, JointEvidence
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.inference.laplace.weights import resample
from pooled_bayes.model.observation.base import Observation, Summary, Values
from pooled_bayes.model.specification import Specification
from pooled_bayes.smoothing.dense import small_matrices, symmetric

# A plan can bear an error of 1% in an sd, so it takes the fast joint approximation sooner than a
# fit does. That error is about half the effective number of coefficients for each pool.
_MANY_POOLS, _MOST_LEVERAGE = 300, 0.02


@dataclass(frozen=True, eq=False)
class Truth:
    """Each person's linear predictor and log dispersion, and scalar parameters by name.

    People who are alike in the model's variables must be alike here. A scalar parameter that is not
    named is at the centre of its prior.
    """

    predictor: Floats
    log_dispersion: Floats
    values: Values = field(default_factory=dict)

    def of_pools(self, spec: Specification) -> tuple[Summary, Values]:
        """The law of each pool, with the scalar parameters."""
        observation, one = spec.observation, np.unique(spec.row, return_index=True)[1]
        values = {n: self.values.get(n, prior.mean) for n, prior in observation.parameters.items()}
        rows = self.predictor[one], self.log_dispersion[one]
        return observation.summarise(observation.members, *rows, values), values

    def simulate(self, spec: Specification) -> Floats:
        """What the pools read in one study, which is the same at every call."""
        return spec.observation.replicate(np.random.default_rng(0), *self.of_pools(spec))


class ExpectedObservation:
    """An `Observation` whose log-likelihood is the mean over the readings that may come."""

    def __init__(self, observation: Observation, pool: Summary, values: Values) -> None:
        self._probability, self._each = observation.outcomes(pool, values)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._each, name)

    def _stacked(self, pool: Summary) -> Summary:
        return pool._replace(location=np.broadcast_to(pool.location, self._probability.shape))

    def _mean(self, values: Floats) -> Floats:
        return np.sum(self._probability * values, axis=0)

    def log_likelihood(self, ops: Any, pool: Summary, values: Values) -> Floats:
        return self._mean(self._each.log_likelihood(ops, self._stacked(pool), values))

    def expand(self, pool: Summary, values: Values, step: Floats) -> tuple[Floats, ...]:
        """It leaves in `scatter` the variance of each pool's gradient over its readings."""
        height, gradient, curvature = self._each.expand(self._stacked(pool), values, step)
        mean = self._mean(gradient)
        self.scatter = self._mean((gradient - mean) ** 2)
        return self._mean(height), mean, self._mean(curvature)


class ExpectedEvidence(Evidence):
    """φ's log density, averaged over studies. It is exact for normal pools.

    With C the posterior covariance of θ and S the covariance over studies of the gradient in θ, the
    noise adds tr(CS) / 2. Only `conditional` includes it.
    """

    _at_once = False

    def __init__(self, plain: Evidence, phi: Floats) -> None:
        super().__init__(plain.spec, plain.theta, plain.predictor, plain.design, plain.step)
        self._plain = plain
        self.observation.expand(self.summary(phi), self.spec.values(phi), self.step)
        self._scatter = self._last_scatter()

    def _last_scatter(self) -> Quadratic:
        scatter = self.observation.scatter  # type: ignore[attr-defined]
        return self.design.quadratic(0.0, 0 * scatter, scatter)

    def _quadratic(self, phi: Floats) -> Quadratic:
        found = self._plain._quadratic(phi)
        if not self._plain.is_joint:
            self._scatter = self._last_scatter()
        return found

    def conditional(self, phi: Floats) -> Conditional:
        fit = super().conditional(phi)
        (dense, nested), scatter = fit.covariance, self._scatter
        trace = np.sum(dense * symmetric(scatter.dense)) + nested @ scatter.diagonal
        trace -= 2 * (scatter.cross * (fit.pull @ dense)).sum()
        return replace(fit, log_density=fit.log_density + float(trace) / 2)


def expected_spec(spec: Specification, truth: Truth) -> Specification:
    """`spec` with the expected log-likelihood in place of that of its own values."""
    expected: Any = copy.copy(spec)
    expected.observation = ExpectedObservation(spec.observation, *truth.of_pools(spec))
    return expected


def expected_posterior(spec: Specification, truth: Truth) -> WeightedDraws:
    """Importance draws of φ under its expected density. They are the same at every call."""
    plain = find_mode(expected_spec(spec, truth))
    evidence, phi = cast(Evidence, plain.evidence), plain.phi
    if spec.n_likelihood and spec.pools.n_pools >= _MANY_POOLS and not evidence.is_joint:
        leverage = evidence.leverage(phi, evidence.design.variances(plain.conditional))
        evidence = JointEvidence(evidence, phi) if leverage < _MOST_LEVERAGE else evidence
    mode = Mode(ExpectedEvidence(evidence, phi), phi, plain.converged)
    vars(mode)["normal"] = Mode(evidence, phi, plain.converged).normal
    return importance_draws(Approximation(mode), np.random.default_rng(0))


def mixture(draws: WeightedDraws, n: int) -> Iterator[tuple[int, Floats, Conditional]]:
    """How many of n equal shares go to each φ, with θ's posterior there."""
    counts = resample(draws.weights, n, np.random.default_rng(0))
    with small_matrices():
        for k in np.flatnonzero(counts):
            yield int(counts[k]), draws.outer[k], draws.conditional(k)
