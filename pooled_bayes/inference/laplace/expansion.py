"""The Laplace approximation for any likelihood that has a gradient.

A pool's likelihood usually depends on θ through one number, and `Evidence` makes use of that. Where
it does not, the curvature is found from differences of the gradient.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Quadratic
from pooled_bayes.inference.laplace.curvature import Differences
from pooled_bayes.inference.laplace.marginal import Marginal
from pooled_bayes.inference.laplace.mode import Mode, climb
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.model.hierarchy import Hierarchy
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices, symmetric

_MOST_ROUNDS, _MOST_HALVINGS = 40, 12
# In standard units, the longest step of the search.
_LONGEST = 0.7
# In posterior sds, the step at which the search ends.
_CONVERGED = 0.15
# A curvature serves for as long as each step is under this share of the last.
_SHRINKING = 0.5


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
    curvature: Quadratic,
    progress: bool | None = False,
) -> tuple[Mode, Any]:
    """Newton's method from these values and a guess of the curvature. Returns the mode, and the
    likelihood that suits it.

    `adapted` gives a `Likelihood` that is accurate within its `reach` of a θ, in posterior sds.
    """
    moved, length, is_stale, change = 0.0, np.inf, True, 0 * phi
    with small_matrices(), progress_bar("Finding the mode", _MOST_ROUNDS, progress) as advance:
        likelihood = adapted(theta)
        fit = Expansion(likelihood.spec, curvature).conditional(phi)
        for _ in range(_MOST_ROUNDS):
            advance(1)
            if moved > likelihood.reach:
                likelihood, moved = adapted(theta), 0.0
            differences = Differences.along(likelihood, phi, fit)
            data = differences.at(theta) if is_stale else differences.moved(theta)
            expansion = Expansion(likelihood.spec, data)
            last_change, change = change, _climbed(expansion, phi) - phi
            # The offsets follow φ, so two expansions can point at each other.
            phi = phi + np.where(change * last_change < 0, change / 2, change)
            fit = expansion.conditional(phi)
            last, length = length, float(np.linalg.norm(fit.standardised(theta)))
            if length < _CONVERGED:
                break
            is_stale = not is_stale and length > _SHRINKING * last
            step = fit.mean - theta
            share = _line_search(likelihood, theta, phi, step, differences.offsets)
            theta, moved = theta + share * step, moved + share * length
        likelihood = adapted(theta) if moved > likelihood.reach / 2 else likelihood
        return Mode(expansion, phi, length < 1), likelihood


def centred(mode: Mode, likelihood: Any) -> Mode:
    """With an expansion around the posterior's mean."""
    with small_matrices():
        fit = mode.conditional
        data = Differences.along(likelihood, mode.phi, fit).averaged() or fit.data
        expansion = Expansion(likelihood.spec, data)
        return Mode(expansion, _climbed(expansion, mode.phi), mode.converged)


def _climbed(expansion: Expansion, phi: Floats) -> Floats:
    return climb(expansion, phi, np.zeros((0, 0)), 0.01) if phi.size else phi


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
