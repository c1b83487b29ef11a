"""Link functions, which turn a mean into a linear predictor."""

from typing import Any

import numpy as np


class Link:
    """The identity. Methods that take `math` serve NumPy arrays and PyTensor tensors alike.

    Attributes
    ----------
    ratio : str or None
        What the exponential of a coefficient is called, if it means anything.
    lowest : float
        Means lie above it.
    """

    name = "identity"
    ratio: str | None = None
    lowest = -np.inf

    def __call__(self, mean: Any) -> Any:
        return mean

    def inverse(self, predictor: Any, math: Any = np) -> Any:
        return predictor

    def log_derivative(self, mean: Any) -> Any:
        """What turns a log density on the link scale into one in the response's units."""
        return 0 * mean

    def error_mean(self, variance: Any) -> Any:
        """The mean of a normal error on the link scale that leaves a value unbiased."""
        return 0.0


class Log(Link):
    name = "log"
    ratio = "ratio"
    lowest = 0.0

    def __call__(self, mean: Any) -> Any:
        return np.log(mean)

    def inverse(self, predictor: Any, math: Any = np) -> Any:
        return math.exp(predictor)

    def log_derivative(self, mean: Any) -> Any:
        return -np.log(mean)

    def error_mean(self, variance: Any) -> Any:
        return -variance / 2
