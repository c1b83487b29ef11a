"""Gamma individuals."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammainccinv, gammaincinv, gammaln, log_ndtr, ndtr

from pooled_bayes._types import Floats
from pooled_bayes.model.families.positive import PositiveFamily
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.law import picked


def log_gamma_quantile(score: Floats, shape: Floats) -> Floats:
    """The logarithm of a gamma variable with mean 1, at normal scores."""
    value = np.where(score < 0, gammaincinv(shape, ndtr(score)), gammainccinv(shape, ndtr(-score)))
    # A small shape's low quantiles underflow. There the distribution function is a power.
    power = (log_ndtr(score) + gammaln(shape + 1)) / shape
    return np.where(value > 1e-100, np.log(np.maximum(value, 1e-100)), power) - np.log(shape)


class Gamma(PositiveFamily):
    """Y is gamma with the coefficient of variation σ, so its shape is 1/σ²."""

    name = "gamma"
    law = "a gamma distribution"

    def log_quantile(self, score: Floats, scale: Floats, shape: Floats) -> Floats:
        return log_gamma_quantile(score, scale**-2)

    def log_densities(
        self, ops: Any, at: Floats, rows: csr_array, people: Summary, values: Values
    ) -> Any:
        """In closed form, which is several times as quick as the table."""
        shape = ops.math.exp(-people.log_dispersion)
        constant = -shape * (people.log_dispersion + people.location)
        rate = shape * ops.math.exp(-people.location)
        return (
            picked(ops, rows, constant - ops.special("gammaln", shape))
            + picked(ops, rows, shape) * ops.given(at)
            - picked(ops, rows, rate) * ops.given(np.exp(at))
        )
