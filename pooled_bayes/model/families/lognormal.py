"""Lognormal individuals."""

from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.model.families.positive import PositiveFamily
from pooled_bayes.model.observation.base import Summary, Values


class LogNormal(PositiveFamily):
    """log Y ~ N(log mean − σ²/2, σ²)."""

    name = "lognormal"
    law = "a lognormal distribution"

    def log_quantile(self, score: Floats, scale: Floats, shape: Floats) -> Floats:
        return scale * score - scale**2 / 2

    def log_density(self, ops: Any, at: Any, people: Summary, values: Values) -> Any:
        variance = ops.math.exp(people.log_dispersion)
        squares = (at - people.location + variance / 2) ** 2 / variance
        return -0.5 * (squares + people.log_dispersion + np.log(2 * np.pi))
