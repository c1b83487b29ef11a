"""Link functions, which turn a mean into a linear predictor."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit

_ENDS = {"": "estimate", "_lower": "lower", "_upper": "upper"}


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

    def interpret(self, bands: xr.Dataset, per_unit: xr.DataArray) -> dict[str, Any]:
        """Other ways to state coefficients, with limits. `per_unit` marks the slopes of columns."""
        if self.ratio is None:
            return {}
        return {
            f"{self.ratio}{end}": np.exp(bands[name].where(~(bands[name] > 700), np.inf))
            for end, name in _ENDS.items()
        }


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

    def interpret(self, bands: xr.Dataset, per_unit: xr.DataArray) -> dict[str, Any]:
        found = super().interpret(bands, per_unit)
        found |= {f"percent_change{end}": 100 * (found[f"ratio{end}"] - 1) for end in _ENDS}
        falls = per_unit & (bands["estimate"] < 0)
        for end, name in _ENDS.items():
            rate = -bands[name]
            found[f"half_life{end}"] = (
                (np.log(2) / rate.where(rate > 0)).fillna(np.inf).where(falls)
            )
        return found


class Logit(Link):
    """A person's `hazard` is −log P(not infected), which adds up over independent people."""

    name = "logit"
    ratio = "odds_ratio"
    lowest = 0.0

    def __call__(self, mean: Any) -> Any:
        return logit(mean)

    def inverse(self, predictor: Any, math: Any = np) -> Any:
        return expit(predictor) if math is np else math.sigmoid(predictor)

    def hazard(self, predictor: Any, math: Any = np) -> Any:
        return math.log1p(math.exp(math.minimum(predictor, 100.0)))

    def hazard_gradient(self, predictor: Any) -> Any:
        return expit(predictor)


class ComplementaryLogLog(Logit):
    name = "cloglog"
    ratio = "hazard_ratio"

    def __call__(self, mean: Any) -> Any:
        return np.log(-np.log1p(-mean))

    def inverse(self, predictor: Any, math: Any = np) -> Any:
        return -math.expm1(-self.hazard(predictor, math))

    def hazard(self, predictor: Any, math: Any = np) -> Any:
        # Infection is certain to double precision well before this, and nothing overflows.
        return math.exp(math.minimum(predictor, 5.0))

    def hazard_gradient(self, predictor: Any) -> Any:
        return self.hazard(predictor)
