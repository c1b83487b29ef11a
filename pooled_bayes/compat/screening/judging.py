"""A screening posterior against quadrature, and against the likelihood estimate."""

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.checks.parts import Part, check_exactness, critical_value, not_checked
from pooled_bayes.compat.screening.curve import LogOdds
from pooled_bayes.model.terms.smooth import Smooth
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


def curve_exactness(curve: LogOdds, beta: Floats, accuracy: Floats) -> Part:
    """The same for the curve's average level, given everything else in a draw."""
    spec, every = curve.spec, max(beta[..., 0].size // _CURVE_DRAWS, 1)
    observation, smooth = spec.observation, spec.smooth
    assert isinstance(smooth, Smooth)
    average = smooth.roughness.projection[0]
    level = beta @ average / (curve.basis.constant @ average)
    steps = level.std() * _MOVES
    beta, accuracy, level = beta[:, ::every], accuracy[:, ::every], level[:, ::every]
    ranks, ops = np.empty(level.shape), observation.members
    for index in np.ndindex(ranks.shape):
        values, moved = (
            curve.values(accuracy[index][None]),
            curve.at_rows(beta[index][None]) + steps[:, None],
        )
        pools = observation.summarise(ops, moved, 0.0, values)
        height = observation.log_likelihood(ops, pools, values).sum(axis=1)
        height -= 0.5 * ((level[index] + steps) / curve.priors.polynomial_sd) ** 2
        mass = np.exp(height - height.max()) * np.gradient(_MOVES)
        ranks[index] = mass @ (1 - np.sign(_MOVES.round(12))) / (2 * mass.sum())
    return check_exactness(_normal_scores(ranks[..., None]), "quadrature along the curve's level")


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
