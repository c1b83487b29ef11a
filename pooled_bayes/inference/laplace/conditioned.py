"""Laplace approximations given one unknown whose posterior is far from normal.

The likelihood levels off in a prevalence or a shape, and the other unknowns follow them along a
curve. So that one is drawn with the hyperparameters, and the likelihood is expanded at several of
its values (as in Rue, Martino and Chopin, 2009, integrated nested Laplace approximations).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic, solve
from pooled_bayes.inference.laplace.approximation import Approximation
from pooled_bayes.inference.laplace.curvature import Differences
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.smoothing.dense import small_matrices

# The expansions lie so many of the normal approximation's sds apart, with at most so many to each
# side. They end where the log density has fallen as far as a normal one's at three sds.
_APART, _MOST, _FALL = 1.25, 8, 4.5
# A tail is long if so many sds out, its log density exceeds the normal one by so much.
_OUT, _EXCESS = 2.5, 1.0


def has_long_tail(mode: Mode, likelihood: Any, held: int) -> bool:
    """Whether that entry of θ has one. It lies along a curve that draws from the normal
    approximation miss, so their weights need not show it."""
    fit, prior, excess = mode.conditional, ThetaPrior.at(likelihood.spec, mode.phi), []
    with small_matrices():
        differences = Differences.along(likelihood, mode.phi, fit)
        for value in fit.mean[held] + _sd(fit, held) * np.array([0, -_OUT, _OUT]):
            normal = solve(fit.data.held(held, value), prior)
            normal.mean[held] = value
            try:
                exact = solve(differences.moved(normal.mean).held(held, value), prior)
            except np.linalg.LinAlgError:
                return False
            excess.append(exact.log_density - normal.log_density)
    return max(excess) > excess[0] + _EXCESS


def _sd(fit: Conditional, entry: int) -> float:
    return float(np.sqrt(fit.variance(np.eye(1, fit.mean.size, entry))[0]))


class ConditionedApproximation(Approximation):
    """The outer unknowns are φ and then the entry `held` of θ, which must have a prior of its own.
    In x that entry is idle. Between two expansions the log-likelihood is a blend of them."""

    def __init__(self, mode: Mode, likelihood: Any, held: int) -> None:
        super().__init__(mode)
        fit, prior = mode.conditional, ThetaPrior.at(self.spec, mode.phi)
        self.outer, self.has_one_quadratic = np.arange(mode.phi.size + 1), False
        self._held, size = held, len(fit.factor)
        self._precision = prior.added_to(np.zeros((size, size)), size)[held, held]
        self._sd = _sd(fit, held)
        with small_matrices():
            found = self._expansions(Differences.along(likelihood, mode.phi, fit), prior)
        self._values = np.array(sorted(found))
        self._quadratics = [found[value] for value in self._values]

    def _expansions(self, differences: Differences, prior: ThetaPrior) -> dict[float, Quadratic]:
        """By the held entry's value. Each is made where its neighbour puts the other unknowns."""
        middle = differences.fit.mean[self._held]
        found = {middle: differences.at(differences.fit.mean)}
        top = self._given(found[middle], middle, prior).log_density
        for step in (_APART * self._sd, -_APART * self._sd):
            last = found[middle]
            for value in middle + step * np.arange(1, _MOST + 1):
                theta = self._given(last, value, prior).mean
                theta[self._held] = value
                try:
                    last = differences.at(theta)
                    height = self._given(last, value, prior).log_density
                except np.linalg.LinAlgError:
                    break
                found[value], top = last, max(top, height)
                if height < top - _FALL:
                    break
        return found

    def _given(self, data: Quadratic, value: float, prior: ThetaPrior) -> Conditional:
        fit = solve(data.held(self._held, value), prior)
        return replace(fit, log_density=fit.log_density - self._precision * value**2 / 2)

    def _blend(self, value: float) -> Quadratic:
        place = np.interp(value, self._values, np.arange(self._values.size))
        below, above = self._quadratics[int(place)], self._quadratics[int(np.ceil(place))]
        return below.towards(above, float(place % 1))

    @cached_property
    def first(self) -> Gaussian:
        """The held entry's spans the expansions, so that a shoulder of its posterior is drawn."""
        own = Gaussian.independent(self._values.mean(), max(np.ptp(self._values) / 4, self._sd))
        return Gaussian.joined([self.mode.normal, own])

    @cached_property
    def by_term(self) -> list[Ints]:
        return [*self.spec.hyperparameters_by_term, self.outer[-1:]]

    def quadratic(self, outer: Floats) -> Quadratic:
        return self._blend(outer[-1]).held(self._held, outer[-1])

    def conditionals(self, outer: Floats) -> Iterator[Conditional | None]:
        priors = ThetaPrior.each(self.spec, outer[:, :-1])
        for value, prior in zip(outer[:, -1], priors, strict=True):
            try:
                yield self._given(self._blend(value), value, prior)
            except np.linalg.LinAlgError:
                yield None

    def unknowns(self, x: Floats, outer: Floats) -> tuple[Floats, Floats]:
        return np.where(np.arange(x.shape[1]) == self._held, outer[:, -1:], x), outer[:, :-1]
