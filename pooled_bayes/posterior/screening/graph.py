"""One prevalence for everyone as a PyMC graph, on the counts of the pools' outcomes.

True statuses are summed out, and no option changes its shape.
"""

from typing import Any

import numpy as np
from scipy.special import logit

from pooled_bayes._types import Floats
from pooled_bayes.inference.nuts.operations import given, keep, linear, pm, pt
from pooled_bayes.screening.cells import TINY
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.screening.quadrature import Quadrature

# The order of the assay's four rates: sensitivity, specificity, and one less each of them.
_SE, _SP, _MISS, _FALSE = np.eye(4)


def constant_model(quadrature: Quadrature) -> Any:
    """It keeps `_log_odds` and `_errors`."""
    likelihood = quadrature.maximum.likelihood
    mean, covariance = _guess(quadrature)
    with pm.Model() as model:
        logits = _uniform_logits(mean, covariance)
        log_odds = keep("_log_odds", logits[:1], 1)
        errors = _errors(likelihood, logits[1], logits[2])
        _observe(likelihood, linear(np.ones((3, 1)))(log_odds), errors)
    return model


def _uniform_logits(mean: Floats, covariance: Floats) -> Any:
    """The logits of uniform numbers, sampled in coordinates that this guess makes round."""
    logits = linear(np.linalg.cholesky(covariance), mean)(pm.Flat("_logits_raw", shape=mean.size))
    pm.Potential("_logits_prior", pt.sum(logits - 2 * pt.softplus(logits)))
    return logits


def _errors(likelihood: Likelihood, miss_logit: Any, false_logit: Any) -> Any:
    """1 − Se and 1 − Sp. A free one is a share of the most that leaves Se + Sp at 1."""
    se, sp = likelihood.sensitivity.value, likelihood.specificity.value
    fixed = [TINY if value is None else max(1 - value, TINY) for value in (se, sp)]
    numbers = given([*fixed, se is None, (se or 1) * (sp is None)])
    false = numbers[1] + numbers[3] * pt.sigmoid(false_logit)
    miss = numbers[0] + numbers[2] * (1 - false) * pt.sigmoid(miss_logit)
    return keep("_errors", pt.stack([miss, false]), 2)


def _guess(quadrature: Quadrature) -> tuple[Floats, Floats]:
    """The mean and covariance of the three logits. That of a fixed accuracy is idle."""
    likelihood, weights = quadrature.maximum.likelihood, quadrature.weights
    logits, idle = np.zeros((weights.size, 3)), np.full(3, 3.0)
    logits[:, likelihood.free] = logit(
        np.clip(likelihood.shares(quadrature.theta), 1e-15, 1 - 1e-15)
    )
    idle[likelihood.free] = 1e-12
    return weights @ logits, np.cov(logits.T, aweights=weights, bias=True) + np.diag(idle)


def _observe(likelihood: Likelihood, log_odds: Any, errors: Any) -> None:
    """Add the retests, the pools' results given the retests, and the validation counts."""
    rates = pt.concatenate([1 - errors, errors])
    log_rates = pt.log(rates)
    cells, count = likelihood.tally.cells, likelihood.tally.count
    people = cells.members @ count
    # For those who retested positive, those who retested negative, and the rest.
    if_infected, if_clean = np.array([[_SE, _MISS, np.zeros(4)], [_FALSE, _SP, np.zeros(4)]])
    # Minus the log chance, given the retests, that a person is not infected, and that no member is.
    hazard = pt.softplus(log_odds + linear(if_infected - if_clean)(log_rates))
    pooled = linear(cells.members.T)(hazard)
    positive = cells.positive[:, None]
    if_some = linear(np.where(positive, _SE, _MISS))(rates)
    if_none = linear(np.where(positive, _FALSE, _SP))(rates)
    result = if_none * pt.exp(-pooled) - if_some * pt.expm1(-pooled)
    # The last term is the Jacobian of 1 − Se as a share of Sp.
    powers = people @ if_clean + np.r_[likelihood.right[1:], likelihood.wrong[1:]]
    powers += _SP * (likelihood.sensitivity.value is None)
    pm.Potential(
        "test_likelihood",
        pt.sum(given(people) * (hazard - pt.softplus(log_odds)))
        + pt.sum(given(count) * pt.log(result))
        + pt.sum(given(powers) * log_rates),
    )
