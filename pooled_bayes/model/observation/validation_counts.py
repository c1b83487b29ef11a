"""The prior that a validation study gives a test's sensitivity or specificity."""

from typing import Any

import numpy as np
from scipy.special import digamma, polygamma

from pooled_bayes.data.accuracy import Known
from pooled_bayes.model.priors import Gaussian


def logit_prior(known: Known) -> Gaussian:
    """The normal distribution with the mean and variance of the logit of Beta(1 + right, 1 +
    wrong)."""
    shapes = np.array([1 + known.right, 1 + known.wrong])
    sd = np.sqrt(polygamma(1, shapes).sum())
    return Gaussian.independent(float(digamma(shapes) @ [1, -1]), float(sd))


def log_correction(known: Known, ops: Any, logit: Any) -> Any:
    """What turns the log density of `logit_prior` into that of the beta distribution itself."""
    prior, given = logit_prior(known), ops.given
    beta = given(1 + known.right) * logit - given(2 + known.tested) * ops.math.logaddexp(0.0, logit)
    return beta + given(prior.precision.item() / 2) * (logit - given(prior.mean.item())) ** 2
