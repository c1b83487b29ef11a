"""A screening posterior against quadrature, and against the likelihood estimate."""

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.estimators.latent.model import smooth_modes
from pooled_bayes.posterior.check import Part, check_exactness, critical_value, not_checked
from pooled_bayes.posterior.screening.curve import LogOdds
from pooled_bayes.posterior.screening.members import Members
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.screening.maximum import Maximum
from pooled_bayes.screening.quadrature import Quadrature

_CURVE_DRAWS = 400
# Moves of the curve, in sds of its draws: close together near the draw, and reaching far.
_MOVES = np.sinh(np.linspace(-5.5, 5.5, 61)) / 15


def exactness(likelihood: Likelihood, theta: Floats) -> Part:
    """Draws of shape (chain, draw, 3) are uniform under their true distribution functions."""
    quadrature, free = Quadrature(Maximum(likelihood.with_prior())), likelihood.free
    ranks = np.dstack([quadrature.cdf(n, theta[..., k]) for n, k in enumerate(free)])
    return check_exactness(_normal_scores(ranks), "quadrature")


def curve_exactness(curve: LogOdds, members: Members, beta: Floats, accuracy: Floats) -> Part:
    """The same for the curve's level and its tilt, each given everything else in a draw."""
    every = max(beta[..., 0].size // _CURVE_DRAWS, 1)
    along = beta @ curve.roughness.projection[:2].T
    shapes = (curve.basis.sparse(members.x) @ smooth_modes(curve.roughness)[0][:, :2]).T
    steps = along.std(axis=(0, 1))[:, None] * _MOVES
    beta, accuracy, along = beta[:, ::every], accuracy[:, ::every], along[:, ::every]
    ranks = np.empty(along.shape)
    for chain, draw, k in np.ndindex(ranks.shape):
        moved = curve(members.x, beta[chain, draw, None]) + np.outer(steps[k], shapes[k])
        height = members.log_likelihood(moved, accuracy[chain, draw, None])
        height -= 0.5 * ((along[chain, draw, k] + steps[k]) / curve.priors.polynomial_sd) ** 2
        mass = np.exp(height - height.max()) * np.gradient(_MOVES)
        ranks[chain, draw, k] = mass @ (1 - np.sign(_MOVES.round(12))) / (2 * mass.sum())
    return check_exactness(_normal_scores(ranks), "quadrature along the curve's level and tilt")


def agreement(maximum: Maximum, theta: Floats) -> Part:
    """The posterior medians against the likelihood estimate, in units of its profile limits."""
    tests, free = maximum.likelihood.tests, maximum.likelihood.free
    if not tests._random:
        return not_checked(
            "Agreement", f"The likelihood estimate is biased in pools formed by {tests.names['x']}."
        )
    allowed = critical_value(len(free))
    top, middle = maximum.theta[free], np.median(theta, axis=(0, 1))[free]
    low, high = maximum.parameter_limits(allowed**2 / 2).T
    reach = np.where(middle > top, high - top, top - low)
    errors = allowed * np.abs(middle - top) / np.maximum(reach, 1e-300)
    worst = int(errors.argmax())
    return Part(
        name="Agreement",
        passed=bool(errors[worst] <= allowed),
        finding=f"The likelihood estimate is furthest for the {PARAMETERS[free[worst]]}: "
        f"{top[worst]:.4g} against a posterior median of {middle[worst]:.4g}, or "
        f"{errors[worst]:.1f} standard errors ({allowed:.1f} allowed).",
        advice="The prior outweighs the tests. Give the accuracy as validation counts.",
        figures={"errors": float(errors[worst]), "allowed": allowed},
    )


def _normal_scores(ranks: Floats) -> Floats:
    return ndtri(np.clip(ranks, 1e-6, 1 - 1e-6))
