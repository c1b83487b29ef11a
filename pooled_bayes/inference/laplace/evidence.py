"""The pools' log-likelihood as a quadratic in θ, and its derivatives in φ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, starmap
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic, solve
from pooled_bayes.inference.laplace.design import PoolDesign
from pooled_bayes.inference.laplace.marginal import Marginal
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.specification import Specification
from pooled_bayes.smoothing.matrices import beside

# Differences in a log dispersion or a scalar parameter are taken over this step.
_STEP = 1e-3
# Rows times settings of φ in one array.
_AT_ONCE = 60_000
# The least and the greatest step in a pool's location, in standard units. Past the greatest, a
# parabola would say little of the likelihood anywhere.
_LOCATION_STEPS = (1e-3, 2.0)
# The joint quadratic stays concave, by this margin, with θ's prior precision so much smaller.
_MARGIN, _LOOSER = 1.1, 1e-6


def node_step(spec: Specification, variances: Floats) -> Floats:
    """The distance between three Gauss-Hermite nodes, within `_LOCATION_STEPS`."""
    return np.clip(np.sqrt(3 * variances), *spec.units.scale * np.array(_LOCATION_STEPS))


class Evidence(Marginal):
    """The log-likelihood as a parabola in each pool's location, around the coefficients `theta`.

    For normal pools that is exact. Otherwise the parabola passes through three Gauss-Hermite nodes
    of the location's posterior. Its gradient and curvature are then
    posterior averages, so the approximation sits at the mean of a skewed posterior, not its mode.

    One evaluation costs O(J D² + N) for J pools, N people and D entries of θ, or O(D³) when the
    likelihood's part of φ is the same as in the last one.
    """

    spec: Specification
    _at_once = True

    def __init__(
        self,
        spec: Specification,
        theta: Floats,
        predictor: Floats,
        design: PoolDesign,
        step: Floats,
    ) -> None:
        """`predictor` is each row's at `theta`, and `step` the distance between a pool's nodes."""
        self.spec, self.observation = spec, spec.observation
        self.theta, self.predictor, self.design, self.step = theta, predictor, design, step
        self.dense_size, self.cost = design.size, design.cost
        self._last: tuple[Floats, Quadratic] | None = None

    @staticmethod
    def around(
        spec: Specification,
        theta: Floats,
        phi: Floats,
        step: Floats | None = None,
        design: PoolDesign | None = None,
    ) -> "Evidence":
        """An earlier `design` is kept if it still holds, as it does for pools of like members."""
        predictor, law = spec.mean(spec.mean.coefficients(theta)), spec.log_dispersion(phi)
        jacobian = spec.observation.jacobians(predictor, law, spec.values(phi))[0]
        if design is None or not design.has(jacobian):
            design = PoolDesign(spec, jacobian)
        step = node_step(spec, np.zeros(spec.powers.size)) if step is None else step
        return Evidence(spec, theta, predictor, design, step)

    @cached_property
    def _origin(self) -> Floats:
        return self.design.dot(self.theta)

    def jacobians(self, phi: Floats) -> tuple[csr_array, csr_array]:
        spec = self.spec
        return self.observation.jacobians(
            self.predictor, spec.log_dispersion(phi), spec.values(phi)
        )

    def summary(self, phi: Floats) -> Summary:
        spec, ops = self.spec, self.observation.members
        return self.observation.summarise(
            ops, self.predictor, spec.log_dispersion(phi), spec.values(phi)
        )

    def quadratic(self, phi: Floats) -> Quadratic:
        key = phi[: self.spec.n_likelihood]
        if self._last is None or not np.array_equal(self._last[0], key):
            self._last = key.copy(), self._quadratic(phi)
        return self._last[1]

    def _quadratic(self, phi: Floats) -> Quadratic:
        return self.design.quadratic(*self._parabolas(phi))

    def _parabolas(self, phi: Floats) -> tuple[Any, Floats, Floats]:
        """The arguments of `PoolDesign.quadratic`, for φ on the last axis."""
        values, origin, powers = self.spec.values(phi), self._origin, self.spec.powers
        pool, shape = self.summary(phi), (*phi.shape[:-1], origin.size)
        pool = pool._replace(location=np.broadcast_to(pool.location, shape))
        height, gradient, curvature = self.observation.expand(pool, values, self.step)
        linear = gradient + curvature * origin
        constant = (height - origin * (gradient + linear) / 2) @ powers
        other = self.observation.auxiliary(self.observation.members, values)
        return constant + np.sum(np.atleast_1d(other), -1), powers * linear, powers * curvature

    def _quadratics(self, phi: Floats) -> Iterator[Quadratic]:
        """`quadratic` for each row of φ. The pools' parabolas are found for many rows at once."""
        if not (self.spec.n_likelihood and self._at_once):
            yield from map(self.quadratic, phi)
            return
        step = _AT_ONCE // (len(self.spec.rows) + self.step.size) + 1
        for part in np.split(phi, range(step, len(phi), step)):
            yield from starmap(self.design.quadratic, zip(*self._parabolas(part), strict=True))

    def in_both(self, phi: Floats) -> Quadratic:
        return JointEvidence(self, phi).in_both(phi)

    def _likelihood_gradient(self, phi: Floats, fit: Conditional) -> Floats:
        return Sensitivity(self, phi, fit).gradient

    def leverage(self, phi: Floats, variances: Floats) -> float:
        """The effective number of coefficients for each pool."""
        curvature = self.observation.expand(self.summary(phi), self.spec.values(phi), self.step)[2]
        return float(np.mean(self.spec.powers * curvature * variances))


@dataclass(eq=False)
class Sensitivity:
    """Derivatives of the log-likelihood in its part of φ, averaged over θ's posterior `fit`.

    A pool feels that part only through its log dispersion and the scalar parameters. Derivatives
    in those few directions are central differences, and the chain rule does the rest.
    """

    evidence: Evidence
    phi: Floats
    fit: Conditional
    at_mean: bool = False  # instead of averaged, which is far quicker

    def __post_init__(self) -> None:
        evidence, spec = self.evidence, self.evidence.spec
        self.variances = np.zeros(1) if self.at_mean else evidence.design.variances(self.fit)
        self._moved = evidence.design.dot(self.fit.mean - evidence.theta)
        self._summary = evidence.summary(self.phi)
        n_pools, first = self._moved.size, spec.dispersion_design.shape[1]
        self._scalars = np.arange(first, spec.n_likelihood)
        # For each direction: the entries of φ that move it, and its derivative in them by pool.
        self._directions: list[tuple[Any, Floats]] = [
            ([k], np.ones((n_pools, 1))) for k in self._scalars
        ]
        if first:
            by_pool = evidence.jacobians(self.phi)[1] @ spec.dispersion_design
            self._directions.append((list(range(first)), by_pool))
        self._steps = _STEP * np.eye(len(self._directions))
        self._sides = [(self._at(step), self._at(-step)) for step in self._steps]

    def _at(self, step: Floats) -> Floats:
        """Each pool's expected log-likelihood, and its gradient in the location, a step away."""
        evidence, phi, pool = self.evidence, self.phi.copy(), self._summary
        observation, n_scalars = evidence.observation, self._scalars.size
        phi[self._scalars] += step[:n_scalars]
        if observation.not_gaussian:
            phi[0] += step[n_scalars:].sum()  # the dispersion's intercept
            pool = evidence.summary(phi)
        else:
            pool = pool._replace(log_dispersion=pool.log_dispersion + step.sum())
        values, moved = evidence.spec.values(phi), self._moved
        height, gradient, curvature = observation.expand(pool, values, evidence.step)
        expected = height + gradient * moved - curvature * (moved**2 + self.variances) / 2
        found = evidence.spec.powers * np.array([expected, gradient - curvature * moved])
        found[0] += np.sum(observation.auxiliary(observation.members, values)) / moved.size
        return found

    @cached_property
    def gradient(self) -> Floats:
        gradient = np.zeros(self.evidence.spec.n_likelihood)
        for (entries, by_pool), (up, down) in zip(self._directions, self._sides, strict=True):
            gradient[entries] = (up[0] - down[0]) / (2 * _STEP) @ by_pool
        return gradient

    @cached_property
    def coupling(self) -> Floats:
        """How the gradient in θ changes with each entry."""
        coupling = np.zeros((self.gradient.size, self.fit.mean.size))
        for (entries, by_pool), (up, down) in zip(self._directions, self._sides, strict=True):
            coupling[entries] = self.evidence.design.transposed(
                by_pool.T * (up[1] - down[1]) / (2 * _STEP)
            )
        return coupling

    @cached_property
    def information(self) -> Floats:
        """Minus the second derivatives, made positive semi-definite."""
        information = np.zeros((self.gradient.size,) * 2)
        if not information.size:
            return information
        middle = self._at(0 * self._steps[0])[0]
        bends = [up[0] + down[0] - 2 * middle for up, down in self._sides]
        pairs = {(k, k): bend for k, bend in enumerate(bends)}
        for i, j in combinations(range(len(bends)), 2):
            step = self._steps[i] + self._steps[j]
            both = self._at(step)[0] + self._at(-step)[0] - 2 * middle
            pairs[i, j] = pairs[j, i] = (both - bends[i] - bends[j]) / 2
        for (i, j), bend in pairs.items():
            (rows, left), (columns, right) = self._directions[i], self._directions[j]
            information[np.ix_(rows, columns)] = -(left.T * bend) @ right / _STEP**2
        values, vectors = np.linalg.eigh(information)
        return (vectors * np.abs(values)) @ vectors.T


class JointEvidence(Evidence):
    """The same with the log-likelihood quadratic in θ and its part of φ jointly, around `phi`.

    With many pools to each coefficient that is accurate, and an evaluation costs O(D³).
    """

    is_joint, _at_once = True, False

    def __init__(self, evidence: Evidence, phi: Floats) -> None:
        super().__init__(
            evidence.spec, evidence.theta, evidence.predictor, evidence.design, evidence.step
        )
        self._base, fit = evidence.quadratic(phi), evidence.conditional(phi)
        self.sensitivity, self._mean = Sensitivity(evidence, phi, fit), fit.mean
        self._centre, self._solved = phi[: self.spec.n_likelihood].copy(), evidence._solved
        # θ's mean moves with φ, which takes back some information. It must not take back all, also
        # where the smoothing is far less, or the quadratic would rise without bound.
        loose = solve(self._base, ThetaPrior.at(self.spec, phi).scaled(_LOOSER))
        taken = np.array([loose.whiten(row) for row in self.sensitivity.coupling])
        taken = _MARGIN * taken @ taken.T if taken.size else np.zeros((0, 0))
        values, vectors = np.linalg.eigh(self.sensitivity.information - taken)
        self._information = taken + (vectors * np.maximum(values, 0)) @ vectors.T

    def _quadratic(self, phi: Floats) -> Quadratic:
        base, offset = self._base, phi[: self._centre.size] - self._centre
        pushed = offset @ self.sensitivity.coupling
        gain = offset @ (self.sensitivity.gradient - self._information @ offset / 2)
        gain -= pushed @ self._mean
        return replace(base, constant=base.constant + float(gain), shift=base.shift + pushed)

    def in_both(self, phi: Floats) -> Quadratic:
        size, count = self.design.size, self._centre.size
        at_prior, (head, tail) = (
            self.spec.hyperprior.mean,
            np.split(self.sensitivity.coupling, [size], axis=1),
        )
        base = self._quadratic(at_prior)
        gradient = self.sensitivity.gradient - self.sensitivity.coupling @ self._mean
        gradient -= self._information @ (at_prior[:count] - self._centre)
        dense = np.block(
            [[base.dense, np.zeros((size, count))], [-head, np.tril(self._information)]]
        )
        shift = np.r_[base.shift[:size], gradient, base.shift[size:]]
        return Quadratic(base.constant, shift, dense, beside(base.cross, -tail.T), base.diagonal)

    def _likelihood_gradient(self, phi: Floats, fit: Conditional) -> Floats:
        offset, moved = phi[: self._centre.size] - self._centre, fit.mean - self._mean
        gradient = self.sensitivity.gradient + self.sensitivity.coupling @ moved
        return gradient - self._information @ offset
