"""The Laplace approximation for any likelihood that has a gradient.

A pool's likelihood usually depends on θ through one number, and `Evidence` makes use of that. Where
it does not, the curvature is found from differences of the gradient. Nested effects share no term
of the log-likelihood, so one difference serves them all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Quadratic
from pooled_bayes.inference.laplace.marginal import Marginal
from pooled_bayes.inference.laplace.mode import Mode, climb
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.model.hierarchy import Hierarchy
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices, symmetric

_MOST_ROUNDS, _MOST_HALVINGS = 40, 12
# In standard units: the step of the differences, and the longest of the search.
_STEP, _LONGEST = 1e-3, 0.7
# In posterior sds. The search ends at a step under the first. The curvature is found anew after
# the second, and the likelihood may adapt itself after the third.
_CONVERGED, _BENT, _MOVED = 0.15, 1.0, 2.0
# One pool can bend the wrong way. A nested effect keeps at least this share of the usual curvature.
_LEAST_SHARE = 0.2


class Expansion(Marginal):
    """A log-likelihood that is one quadratic in θ, whatever φ is."""

    is_joint = True

    def __init__(self, hierarchy: Hierarchy, data: Quadratic) -> None:
        self.spec, self.dense_size, self._data = hierarchy, len(data.dense), data

    def quadratic(self, phi: Floats) -> Quadratic:
        return self._data

    def in_both(self, phi: Floats) -> Quadratic:
        return self._data


def expanded_mode(
    adapted: Callable[[Floats], Any],
    theta: Floats,
    phi: Floats,
    progress: bool | None = False,
) -> tuple[Mode, Any]:
    """Newton's method from these values. Returns the mode, and the likelihood that suits it.

    `adapted` gives a `Likelihood` that is accurate near a θ. Its `spec` has `n_nested`.
    """
    bent, moved, length = np.inf, np.inf, np.inf
    with small_matrices(), progress_bar("Finding the mode", _MOST_ROUNDS, progress) as advance:
        likelihood = adapted(theta)
        for done in range(_MOST_ROUNDS):
            advance(1)
            if done and moved > _MOVED:
                likelihood, moved = adapted(theta), 0.0
            if bent > _BENT and (length < 3 * _BENT or done % 2 == 0):
                offsets = _offsets(likelihood, theta, phi)
                curvature, bent = _curvature(likelihood, theta, phi, offsets), 0.0
            (value,), (gradient,) = _gradients(likelihood, theta[None], phi, offsets)
            expansion = Expansion(likelihood.spec, _around(theta, value, gradient, curvature))
            if phi.size:
                phi = climb(expansion, phi, np.zeros((0, 0)), 0.01)
            fit = expansion.conditional(phi)
            step = fit.mean - theta
            if (length := float(np.linalg.norm(fit.standardised(theta)))) < _CONVERGED:
                break
            share = _line_search(likelihood, theta, phi, step, offsets)
            theta, bent, moved = theta + share * step, bent + share * length, moved + share * length
            bent += _BENT * (share < 1) / 2
        return Mode(expansion, phi, length < 1), adapted(theta) if moved > _BENT else likelihood


def centred(mode: Mode, likelihood: Any) -> Mode:
    """With an expansion around the posterior's mean."""
    with small_matrices():
        data = _averaged(likelihood, mode) or mode.conditional.data
        expansion, phi = Expansion(likelihood.spec, data), mode.phi
        phi = climb(expansion, phi, np.zeros((0, 0)), 0.01) if phi.size else phi
    return Mode(expansion, phi, mode.converged)


def _offsets(likelihood: Any, theta: Floats, phi: Floats) -> Floats:
    """From θ to the points at which the search averages the log-likelihood: one sd to each side in
    the nested effects. At the joint mode they would follow their pools' noise, which biases
    the other unknowns."""
    if not (spec := likelihood.spec).n_nested:
        return np.zeros((1, spec.size))
    size = spec.size - spec.n_nested
    here, there = likelihood.gradient(theta + np.outer([0, _STEP], _axes(spec)[-1]), phi[None])[1]
    precision = ThetaPrior.at(spec, phi).diagonal[size:] + _floored((here - there)[size:] / _STEP)
    return np.outer([1, -1], np.r_[np.zeros(size), precision**-0.5])


def _gradients(likelihood: Any, points: Floats, phi: Floats, offsets: Floats) -> list[Floats]:
    """The log-likelihood and its gradient at each point, averaged over the offsets."""
    found = likelihood.gradient(np.concatenate(points + offsets[:, None]), phi[None])
    return [np.mean(np.split(each, len(offsets)), axis=0) for each in found[:2]]


def _averaged(likelihood: Any, mode: Mode) -> Quadratic | None:
    """The gradient and the curvature averaged over the normal approximation, by three
    Gauss-Hermite nodes along each of its axes. That centres it at the mean of a skewed posterior.

    Where the posterior is far from normal, that mean is no guide beyond one sd.
    """
    fit, axes = mode.conditional, np.sqrt(3) * _axes(likelihood.spec)
    axes[len(fit.factor) :] *= _STEP  # the offsets average over the nested effects
    offsets = _offsets(likelihood, fit.mean, mode.phi)
    points = fit.draw(np.r_[0 * axes[:1], axes, -axes])
    values, gradients = _gradients(likelihood, points, mode.phi, offsets)
    if not np.isfinite(gradients).all():
        return None
    middle, up, down = np.split(gradients, [1, 1 + len(axes)])
    curvature = _solved(likelihood.spec, points[1 : 1 + len(axes)] - fit.mean, (down - up) / 2)
    shift = np.sum(up + down - 2 * middle, axis=0) / 6
    pull = np.linalg.norm(fit.whiten(shift))
    return _around(fit.mean, values[0], middle[0] + shift / max(pull, 1.0), curvature)


def _curvature(likelihood: Any, theta: Floats, phi: Floats, offsets: Floats) -> Quadratic:
    """Minus the Hessian."""
    steps, spec = _STEP * _axes(likelihood.spec), likelihood.spec
    points = np.r_[theta[None], theta + steps]
    gradients = _gradients(likelihood, points, phi, offsets)[1]
    return _solved(spec, steps, gradients[0] - gradients[1:])


def _axes(spec: Any) -> Floats:
    """A row for each entry of θ's dense part, and one for all the nested effects together."""
    size = spec.size - spec.n_nested
    axes = np.eye(size + (spec.n_nested > 0), spec.size)
    axes[size:, size:] = 1
    return axes


def _solved(spec: Any, steps: Floats, falls: Floats) -> Quadratic:
    """The curvature with which the gradient `falls` so over these steps, made concave. There is
    one for each of `_axes`."""
    size = spec.size - spec.n_nested
    (head, tail), (by_head, by_tail) = (np.split(v[:size], [size], axis=1) for v in (steps, falls))
    diagonal = np.ravel(falls[size:, size:] / steps[size:, size:])
    cross = np.linalg.solve(head, by_tail - tail * diagonal).T
    dense = np.linalg.solve(head, by_head - tail @ cross)
    diagonal = _floored(diagonal) if diagonal.size else diagonal
    taken = cross.T / diagonal @ cross
    lower = np.asfortranarray(np.tril(taken + _concave(dense - taken)))
    return Quadratic(0.0, np.zeros(steps.shape[1]), lower, cross, diagonal)


def _floored(curvatures: Floats) -> Floats:
    return np.maximum(curvatures, _LEAST_SHARE * np.median(np.abs(curvatures)))


def _concave(change: Floats) -> Floats:
    """That matrix made symmetric, with any negative eigenvalue mirrored."""
    scale = np.sqrt(np.abs(change.diagonal()) + 1.0)
    values, vectors = np.linalg.eigh((change + change.T) / 2 / np.outer(scale, scale))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)


def _around(theta: Floats, value: float, gradient: Floats, curvature: Quadratic) -> Quadratic:
    """The quadratic that has this value and gradient at θ."""
    shift = gradient + curvature.times(theta)
    return replace(curvature, constant=float(value - theta @ (gradient + shift) / 2), shift=shift)


def _line_search(
    likelihood: Any, theta: Floats, phi: Floats, step: Floats, offsets: Floats
) -> float:
    """The first of ever shorter shares of a step that raises the posterior."""
    prior, size = ThetaPrior.at(likelihood.spec, phi), theta.size - likelihood.spec.n_nested
    precision = symmetric(prior.added_to(np.zeros((size, size)), size))

    def height(share: float) -> float:
        point = theta + share * step
        squares = (
            point[:size] @ precision @ point[:size] + prior.diagonal[size:] @ point[size:] ** 2
        )
        return float(likelihood(point + offsets, phi[None]).mean() - squares / 2)

    share, here = min(_LONGEST / np.abs(step).max(), 1.0), height(0.0)
    for _ in range(_MOST_HALVINGS):
        if height(share) > here:
            break
        share /= 2
    return share
