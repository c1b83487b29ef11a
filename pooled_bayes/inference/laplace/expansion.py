"""The Laplace approximation for any likelihood that has a gradient.

A pool's likelihood usually depends on θ through one number, and `Evidence` makes use of that. Where
it does not, the curvature is found from differences of the gradient.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic
from pooled_bayes.inference.laplace.marginal import Marginal
from pooled_bayes.inference.laplace.mode import Mode, climb
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.model.hierarchy import Hierarchy
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

_MOST_ROUNDS, _MOST_HALVINGS = 40, 12
# In standard units: the step of the differences, and the longest of the search.
_STEP, _LONGEST = 1e-3, 0.7
# In posterior sds. The search ends at a step under the first. The curvature is found anew after
# the second, and the likelihood may adapt itself after the third.
_CONVERGED, _BENT, _MOVED = 0.15, 1.0, 2.0


class Expansion(Marginal):
    """A log-likelihood that is one quadratic in θ, whatever φ is."""

    is_joint = True

    def __init__(self, hierarchy: Hierarchy, data: Quadratic) -> None:
        self.spec, self.dense_size, self._data = hierarchy, hierarchy.size, data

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

    `adapted` gives a `Likelihood` that is accurate near a θ.
    """
    bent, moved, length = np.inf, np.inf, np.inf
    with small_matrices(), progress_bar("Finding the mode", _MOST_ROUNDS, progress) as advance:
        likelihood = adapted(theta)
        for done in range(_MOST_ROUNDS):
            advance(1)
            if done and moved > _MOVED:
                likelihood, moved = adapted(theta), 0.0
            if bent > _BENT and (length < 3 * _BENT or done % 2 == 0):
                curvature, bent = _curvature(likelihood, theta), 0.0
            value, gradient, _ = (each[0] for each in likelihood.gradient(theta[None], phi[None]))
            expansion = Expansion(likelihood.spec, _quadratic(theta, value, gradient, curvature))
            if phi.size:
                phi = climb(expansion, phi, np.zeros((0, 0)), 0.01)
            fit = expansion.conditional(phi)
            step = fit.mean - theta
            if (length := float(np.linalg.norm(step @ fit.factor))) < _CONVERGED:
                break
            share = _line_search(likelihood, theta, phi, step)
            theta, bent, moved = theta + share * step, bent + share * length, moved + share * length
            bent += _BENT * (share < 1) / 2
        likelihood = adapted(theta) if moved > _BENT else likelihood
        expansion = Expansion(likelihood.spec, _averaged(likelihood, fit) or fit.data)
        phi = climb(expansion, phi, np.zeros((0, 0)), 0.01) if phi.size else phi
        return Mode(expansion, phi, length < 1), likelihood


def _averaged(likelihood: Any, fit: Conditional) -> Quadratic | None:
    """The gradient and the curvature averaged over `fit`, by three Gauss-Hermite nodes along each
    of its axes. That centres the approximation at the mean of a skewed posterior."""
    size = fit.mean.size
    points = fit.draw(np.sqrt(3) * np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)])
    values, gradients, _ = likelihood.gradient(points, points[:, :0])
    if not np.isfinite(gradients).all():
        return None
    middle, up, down = np.split(gradients, [1, 1 + size])
    change = fit.factor @ (down - up) / (2 * np.sqrt(3))
    gradient = middle[0] + np.sum(up + down - 2 * middle, axis=0) / 6
    # Where the posterior is far from normal, that mean is no guide beyond about an sd.
    pull = np.linalg.norm(fit.whiten(gradient - middle[0]))
    gradient = middle[0] + (gradient - middle[0]) / max(pull, 1.0)
    return _quadratic(fit.mean, values[0], gradient, _concave(change))


def _curvature(likelihood: Any, theta: Floats) -> Floats:
    """Minus the Hessian."""
    points = theta + _STEP * np.eye(theta.size + 1, theta.size, k=-1)
    gradients = likelihood.gradient(points, np.zeros((len(points), 0)))[1]
    return _concave((gradients[0] - gradients[1:]) / _STEP)


def _concave(change: Floats) -> Floats:
    """That matrix made symmetric, with any negative eigenvalue mirrored."""
    scale = np.sqrt(np.abs(change.diagonal()) + 1.0)
    values, vectors = np.linalg.eigh((change + change.T) / 2 / np.outer(scale, scale))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)


def _quadratic(theta: Floats, value: float, gradient: Floats, curvature: Floats) -> Quadratic:
    shift = gradient + curvature @ theta
    constant, lower = value - theta @ (gradient + shift) / 2, np.asfortranarray(np.tril(curvature))
    return Quadratic(float(constant), shift, lower, np.zeros((0, theta.size)), np.zeros(0))


def _line_search(likelihood: Any, theta: Floats, phi: Floats, step: Floats) -> float:
    """The first of ever shorter shares of a step that raises the posterior."""
    precision = np.zeros((theta.size,) * 2, order="F")
    ThetaPrior.at(likelihood.spec, phi).add_to(precision, theta.size)

    def height(share: float) -> float:
        point = theta + share * step
        return float(likelihood(point[None], phi[None])[0] - point @ precision @ point / 2)

    share, here = min(_LONGEST / np.abs(step).max(), 1.0), height(0.0)
    for _ in range(_MOST_HALVINGS):
        if height(share) > here:
            break
        share /= 2
    return share
