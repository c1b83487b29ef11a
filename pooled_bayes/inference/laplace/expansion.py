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
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic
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
# The likelihood's own parameters keep this share of their coupling with the nested effects. With
# all of it, the quadratic would promise a vast gain from large effects and no dispersion.
_COUPLING = 0.7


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

    `adapted` gives a `Likelihood` that is accurate near a θ. Its `spec` has `n_nested`, and
    `scalars`, which are the places in θ of the parameters that are no coefficients.
    """
    bent, moved, length = np.inf, np.inf, np.inf
    with small_matrices(), progress_bar("Finding the mode", _MOST_ROUNDS, progress) as advance:
        likelihood = adapted(theta)
        if likelihood.spec.n_nested:
            return _with_nested_effects(adapted, likelihood, theta, phi, advance)
        for done in range(_MOST_ROUNDS):
            advance(1)
            if done and moved > _MOVED:
                likelihood, moved = adapted(theta), 0.0
            if bent > _BENT and (length < 3 * _BENT or done % 2 == 0):
                curvature, bent = _curvature(likelihood, theta), 0.0
            value, gradient, _ = (each[0] for each in likelihood.gradient(theta[None], phi[None]))
            expansion = Expansion(likelihood.spec, _around(theta, value, gradient, curvature))
            if phi.size:
                phi = climb(expansion, phi, np.zeros((0, 0)), 0.01)
            fit = expansion.conditional(phi)
            step = fit.mean - theta
            if (length := float(np.linalg.norm(fit.standardised(theta)))) < _CONVERGED:
                break
            share = _line_search(likelihood, theta, phi, step)
            theta, bent, moved = theta + share * step, bent + share * length, moved + share * length
            bent += _BENT * (share < 1) / 2
        return Mode(expansion, phi, length < 1), adapted(theta) if moved > _BENT else likelihood


def centred(mode: Mode, likelihood: Any) -> Mode:
    """With an expansion around the posterior's mean, as one with nested effects has already."""
    if likelihood.spec.n_nested:
        return mode
    with small_matrices():
        data = _averaged(likelihood, mode.conditional, most_shift=1.0) or mode.conditional.data
        expansion, phi = Expansion(likelihood.spec, data), mode.phi
        phi = climb(expansion, phi, np.zeros((0, 0)), 0.01) if phi.size else phi
    return Mode(expansion, phi, mode.converged)


def _with_nested_effects(
    adapted: Callable[[Floats], Any],
    likelihood: Any,
    theta: Floats,
    phi: Floats,
    advance: Callable[[int], None],
) -> tuple[Mode, Any]:
    """At the joint mode many effects would follow their pools' noise, and leave too small a
    dispersion. So every step takes the gradient averaged over an approximation."""
    moved, length, gain, last = 0.0, np.inf, 1.0, np.zeros(theta.size)
    for _ in range(_MOST_ROUNDS):
        advance(1)
        if moved > _MOVED:
            likelihood, moved = adapted(theta), 0.0
        here = Expansion(likelihood.spec, _curvature(likelihood, theta)).conditional(phi)
        if (data := _averaged(likelihood, replace(here, mean=theta))) is None:
            raise np.linalg.LinAlgError("the likelihood has no gradient near the mode")
        expansion = Expansion(likelihood.spec, data)
        found = climb(expansion, phi, np.zeros((0, 0)), 0.01)
        fit, dense = expansion.conditional(found), slice(expansion.dense_size)
        if (length := float(np.linalg.norm(fit.standardised(theta)[dense]))) < _CONVERGED:
            break
        step = fit.mean - theta
        gain *= 0.6 if step[dense] @ last[dense] < 0 else 1  # two expansions point at each other
        share = min(_LONGEST / np.abs(np.r_[step[dense], found - phi]).max(), gain)
        theta, phi, last = theta + share * step, phi + share * (found - phi), step
        moved += share * length
    return Mode(expansion, found, length < 1), likelihood


def _averaged(likelihood: Any, fit: Conditional, most_shift: float = np.inf) -> Quadratic | None:
    """The gradient and the curvature averaged over `fit`, by three Gauss-Hermite nodes along each
    of its axes. That centres the approximation at the mean of a skewed posterior.

    Where the posterior is far from normal, that mean is no guide beyond `most_shift` sds.
    """
    axes = np.sqrt(3) * _axes(likelihood.spec)
    points = fit.draw(np.r_[0 * axes[:1], axes, -axes])
    values, gradients, _ = likelihood.gradient(points, points[:, :0])
    if not np.isfinite(gradients).all():
        return None
    middle, up, down = np.split(gradients, [1, 1 + len(axes)])
    curvature = _solved(likelihood.spec, points[1 : 1 + len(axes)] - fit.mean, (down - up) / 2)
    shift = np.sum(up + down - 2 * middle, axis=0) / 6
    pull = np.linalg.norm(fit.whiten(shift)) / most_shift
    return _around(fit.mean, values[0], middle[0] + shift / max(pull, 1.0), curvature)


def _curvature(likelihood: Any, theta: Floats) -> Quadratic:
    """Minus the Hessian."""
    steps, spec = _STEP * _axes(likelihood.spec), likelihood.spec
    points = np.r_[theta[None], theta + steps]
    gradients = likelihood.gradient(points, points[:, :0])[1]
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
    if diagonal.size:
        diagonal = np.maximum(diagonal, _LEAST_SHARE * np.median(np.abs(diagonal)))
    cross[:, spec.scalars] *= _COUPLING
    taken = cross.T / diagonal @ cross
    lower = np.asfortranarray(np.tril(taken + _concave(dense - taken)))
    return Quadratic(0.0, np.zeros(steps.shape[1]), lower, cross, diagonal)


def _concave(change: Floats) -> Floats:
    """That matrix made symmetric, with any negative eigenvalue mirrored."""
    scale = np.sqrt(np.abs(change.diagonal()) + 1.0)
    values, vectors = np.linalg.eigh((change + change.T) / 2 / np.outer(scale, scale))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)


def _around(theta: Floats, value: float, gradient: Floats, curvature: Quadratic) -> Quadratic:
    """The quadratic that has this value and gradient at θ."""
    shift = gradient + curvature.times(theta)
    return replace(curvature, constant=float(value - theta @ (gradient + shift) / 2), shift=shift)


def _line_search(likelihood: Any, theta: Floats, phi: Floats, step: Floats) -> float:
    """The first of ever shorter shares of a step that raises the posterior."""
    prior = ThetaPrior.at(likelihood.spec, phi)
    precision = symmetric(prior.added_to(np.zeros((theta.size,) * 2), theta.size))

    def height(share: float) -> float:
        point = theta + share * step
        return float(likelihood(point[None], phi[None])[0] - point @ precision @ point / 2)

    share, here = min(_LONGEST / np.abs(step).max(), 1.0), height(0.0)
    for _ in range(_MOST_HALVINGS):
        if height(share) > here:
            break
        share /= 2
    return share
