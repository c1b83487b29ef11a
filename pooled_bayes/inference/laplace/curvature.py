"""A log-likelihood's curvature, from differences of its gradient.

Nested effects share no term of the log-likelihood, so one difference serves them all. The data say
nothing of most of a smooth's basis, so there a guess serves (Cui and others, 2014,
Likelihood-informed dimension reduction).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic

# In posterior sds.
_STEP = 1e-3
# A direction in which the data give under this share of the precision keeps its guess, unless
# there are only so many directions in all.
_INFORMED, _FEW = 0.02, 20
# One pool can bend the wrong way. A nested effect keeps at least this share of the usual curvature.
_LEAST_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Differences:
    """They are taken along the axes of a normal approximation, `fit`.

    Attributes
    ----------
    likelihood : Likelihood
        Its `spec` has `n_nested`, `scalars` and `dispersion_terms`.
    measured, guessed : ndarray
        Steps of one sd in θ's dense part, which together span it. Along the second kind, the
        curvature stays that of `fit`.
    nested : ndarray
        One such step in all the nested effects at once, or no row.
    offsets : ndarray
        From a θ to the points over which the log-likelihood is averaged: that step to each side.
        At the joint mode the effects would follow their pools' noise, which biases the rest.
    """

    likelihood: Any
    phi: Floats
    fit: Conditional
    measured: Floats
    guessed: Floats
    nested: Floats
    offsets: Floats

    @classmethod
    def along(cls, likelihood: Any, phi: Floats, fit: Conditional) -> Self:
        spec, size = likelihood.spec, len(fit.factor)
        steps = fit.draw(_axes(spec)) - fit.mean
        (dense, nested), count = np.split(steps, [size]), size
        if size > _FEW:
            scalars = dense[:, spec.scalars] / np.linalg.norm(dense[:, spec.scalars], axis=0)
            shares, turn = np.linalg.eigh(dense @ fit.data.times(dense).T + scalars @ scalars.T)
            dense, count = turn.T[::-1] @ dense, max(int(np.sum(shares > _INFORMED)), _FEW)
        offsets = np.r_[nested, -nested] if spec.n_nested else np.zeros((1, size))
        return cls(likelihood, phi, fit, dense[:count], dense[count:], nested, offsets)

    def _gradients(self, points: Floats) -> list[Floats]:
        """The log-likelihood and its gradient at each point, averaged over the offsets."""
        every = np.concatenate(points + self.offsets[:, None])
        found = self.likelihood.gradient(every, self.phi[None])
        return [np.mean(np.split(each, len(self.offsets)), axis=0) for each in found[:2]]

    def at(self, theta: Floats) -> Quadratic:
        """The expansion around θ."""
        steps = _STEP * np.r_[self.measured, self.nested]
        values, gradients = self._gradients(np.r_[theta[None], theta + steps])
        curvature = self._solved((gradients[0] - gradients[1:]) / _STEP)
        return self._around(theta, values[0], gradients[0], curvature)

    def moved(self, theta: Floats) -> Quadratic:
        """The same with the curvature of `fit`."""
        (value,), (gradient,) = self._gradients(theta[None])
        return self._around(theta, value, gradient, self.fit.data)

    def averaged(self) -> Quadratic | None:
        """The gradient and the curvature averaged over `fit`, by three Gauss-Hermite nodes along
        each axis. That centres it at the mean of a skewed posterior.

        Where the posterior is far from normal, that mean is no guide beyond one sd.
        """
        lengths = np.repeat([np.sqrt(3), _STEP], [len(self.measured), len(self.nested)])[:, None]
        mean, steps = self.fit.mean, lengths * np.r_[self.measured, self.nested]
        values, gradients = self._gradients(mean + np.r_[0 * steps[:1], steps, -steps])
        if not np.isfinite(gradients).all():
            return None
        middle, up, down = np.split(gradients, [1, 1 + len(steps)])
        curvature = self._solved((down - up) / (2 * lengths))
        shift = np.sum(up + down - 2 * middle, axis=0) / 6
        pull = np.linalg.norm(self.fit.whiten(shift))
        return self._around(mean, values[0], middle[0] + shift / max(pull, 1.0), curvature)

    def _around(self, theta: Floats, value: Any, gradient: Floats, like: Quadratic) -> Quadratic:
        """The quadratic with that curvature, and this average value and gradient at θ."""
        shift = gradient + like.times(theta)
        value += np.sum(like.diagonal * self.nested[:, len(like.dense) :] ** 2) / 2
        return replace(like, constant=float(value - theta @ (gradient + shift) / 2), shift=shift)

    def _solved(self, falls: Floats) -> Quadratic:
        steps = np.r_[self.guessed, self.measured, self.nested]
        guesses = self._guesses(falls[: len(self.measured)]) if self.guessed.size else self.guessed
        return _solved(self.likelihood.spec, steps, np.r_[guesses, falls])

    def _guesses(self, falls: Floats) -> Floats:
        """The falls along the `guessed` steps. The guess is added to what the measured ones imply,
        since a direction that lost its curvature would draw a smooth into false wiggles."""
        guesses, steps = self.fit.data.times(self.guessed), np.r_[self.guessed, self.measured]
        across, within = np.split(falls @ steps.T, [len(guesses)], axis=1)
        within = _concave(within) + _INFORMED * np.eye(len(within))
        implied = across.T @ np.linalg.solve(within, across)
        lacking = np.c_[implied, across.T - guesses @ self.measured.T]
        guesses[:, : len(steps)] += np.linalg.solve(steps[:, : len(steps)], lacking.T).T
        return guesses


def curvature_of(spec: Any, times: Callable[[Floats], Floats]) -> Quadratic:
    """That by which `times` multiplies rows of θ."""
    return _solved(spec, _axes(spec), times(_axes(spec)))


def _axes(spec: Any) -> Floats:
    """A row for each entry of θ's dense part, and one for all the nested effects together."""
    size = spec.size - spec.n_nested
    axes = np.eye(size + (spec.n_nested > 0), spec.size)
    axes[size:, size:] = 1
    return axes


def _solved(spec: Any, steps: Floats, falls: Floats) -> Quadratic:
    """The curvature with which the gradient `falls` so over these steps, made concave. They span
    θ's dense part, and then any last one moves the nested effects alone."""
    size = spec.size - spec.n_nested
    (head, tail), (by_head, by_tail) = (np.split(v[:size], [size], axis=1) for v in (steps, falls))
    diagonal = np.ravel(falls[size:, size:] / steps[size:, size:])
    cross = np.linalg.solve(head, by_tail - tail * diagonal).T
    dense = np.linalg.solve(head, by_head - tail @ cross)
    if diagonal.size:
        diagonal = np.maximum(diagonal, _LEAST_SHARE * np.median(np.abs(diagonal)))
        # A group's effect takes one pool's worth of information from the dispersion's terms. The
        # joint curvature would take two, and leave groups of two pools a false mode.
        cross[:, spec.dispersion_terms] /= np.sqrt(2)
    taken = cross.T / diagonal @ cross
    lower = np.asfortranarray(np.tril(taken + _concave(dense - taken)))
    return Quadratic(0.0, np.zeros(steps.shape[1]), lower, cross, diagonal)


def _concave(change: Floats) -> Floats:
    """That matrix made symmetric, with any negative eigenvalue mirrored."""
    scale = np.sqrt(np.abs(change.diagonal()) + 1.0)
    values, vectors = np.linalg.eigh((change + change.T) / 2 / np.outer(scale, scale))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)
