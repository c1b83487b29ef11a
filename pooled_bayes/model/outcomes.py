"""The likelihood of the outcomes, given each person's linear predictor and one scalar."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import expit

from pooled_bayes._types import Floats


class Outcomes(ABC):
    def __init__(self, values: Floats) -> None:
        self.values = values

    @abstractmethod
    def log_density(self, ops: Any, predictor: Any, scalar: Any) -> Any:
        """Each person's term of the log-likelihood."""

    @abstractmethod
    def curvature(self, predictor: Floats, scalar: Any) -> Floats:
        """Minus its second derivative in each person's own predictor."""


class NormalOutcomes(Outcomes):
    """The scalar is the log variance."""

    def log_density(self, ops: Any, predictor: Any, scalar: Any) -> Any:
        squares = (predictor - ops.given(self.values)) ** 2
        return -0.5 * (squares * ops.math.exp(-scalar) + (scalar + np.log(2 * np.pi)))

    def curvature(self, predictor: Floats, scalar: Any) -> Floats:
        return np.exp(-scalar) + 0 * predictor


class BinaryOutcomes(Outcomes):
    """The scalar is δ; see `Joint`. The total over exposures and outcomes is not included."""

    def log_density(self, ops: Any, predictor: Any, scalar: Any) -> Any:
        return ops.given(self.values) * predictor - ops.softplus(predictor - scalar)

    def curvature(self, predictor: Floats, scalar: Any) -> Floats:
        risk = expit(predictor - scalar)
        return risk * (1 - risk)
