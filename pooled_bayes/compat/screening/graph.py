"""One prevalence for everyone as a PyMC graph, on the counts of the pools' outcomes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.inference.nuts.operations import given, keep, linear, pm, pt
from pooled_bayes.inference.nuts.tensors import TensorMembers
from pooled_bayes.model.links import Logit
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.any_positive import AnyPositive
from pooled_bayes.screening.cells import TINY, Cells
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.screening.quadrature import Quadrature


def constant_model(quadrature: Quadrature) -> Any:
    """It keeps `_log_odds` and `_errors`."""
    likelihood = quadrature.maximum.likelihood
    mean, covariance = _guess(quadrature)
    with pm.Model() as model:
        logits = _uniform_logits(mean, covariance)
        log_odds = keep("_log_odds", logits[:1], 1)
        errors = _errors(likelihood, logits[1], logits[2])
        _observe(likelihood, log_odds, errors)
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
    """Add the tests, with one pool for each outcome that was seen, and the validation counts."""
    pools, rates = _outcomes(likelihood.tally.cells), pt.concatenate([1 - errors, errors])
    members = Members(np.zeros(pools.n_rows, np.intp), pools.pool_index, pools.share, pools.count)
    # Any counts make the observation take both accuracies as parameters.
    tests = AnyPositive(Logit(), pools, members, sensitivity=(1, 1), specificity=(1, 1))
    log_rates, ops = pt.log(rates), TensorMembers.of(tests.members)
    values = {
        "logit_sensitivity": log_rates[0] - log_rates[2],
        "logit_specificity": log_rates[1] - log_rates[3],
    }
    each = tests.log_likelihood(ops, tests.summarise(ops, log_odds, 0.0, values), values)
    powers = np.r_[likelihood.right[1:], likelihood.wrong[1:]]
    # The Jacobian of 1 − Se as a share of Sp.
    powers[1] += likelihood.sensitivity.value is None
    count = likelihood.tally.count[tests.tested_pool]
    pm.Potential("test_likelihood", pt.sum(given(count) * each) + pt.sum(given(powers) * log_rates))


def _outcomes(cells: Cells) -> Pools:
    """The outcomes as a study, each of whose rows is a pool."""
    index, result, never = np.arange(cells.size.size), cells.positive.astype(float), cells.size < 0
    return Pools(
        table=pd.DataFrame(index=index),
        person=index,
        count=cells.size,
        pool_index=index,
        share=1 / cells.size,
        weight=None,
        pool_labels=index,
        pool_size=cells.size,
        pool_value=result,
        pool_measurements=result[:, None],
        pool_below_limit=never,
        pool_above_limit=never,
        n_pools_dropped=0,
        names={},
        retests=cells.members[:2].T.astype(np.intp),
    )
