"""Individuals of two kinds that no column tells apart, such as smokers and others."""

from typing import Any, Self

import numpy as np

from pooled_bayes.data.pools import Pools
from pooled_bayes.model.families.positive import PositiveFamily
from pooled_bayes.model.families.two_parts import TwoParts
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.law import Part, log_sigmoid
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import PRENTICE

_LOWER_PARAMETERS = {
    # With probability 0.95, the upper part's mean is from 2.5 to 200,000 times the lower's.
    "log_separation": Gaussian.independent(1.2, 0.66),
    "separation_slope": Gaussian.independent(0.3, 0.5),
    "log_lower_dispersion": Gaussian.independent(0.0, 0.6),
}
_ZERO_SHARE = Gaussian.independent(0.0, 1.5)


class Mixture(TwoParts):
    """The logarithm of the upper part's mean over the lower part's is
    ``separation + separation_slope × (η − center)``.

    If some pool is zero, a share of the lower part is.
    """

    name = "mixture"
    law = "a mixture of a lognormal lower part and a generalised gamma upper part"
    references = (PRENTICE,)
    one_part = "gengamma"
    lower: PositiveFamily
    starts = {"log_separation": (0.7, 1.2, 1.6, 2.0)}  # noqa: RUF012

    def __init__(self, upper: PositiveFamily, lower: PositiveFamily) -> None:
        super().__init__(upper)
        self.lower, self.parameters = lower, {**self.parameters, **_LOWER_PARAMETERS}

    def for_study(self, pools: Pools) -> Self:
        own = super().for_study(pools)
        if np.any(pools.pool_value == 0):
            own.has_zeros, own.one_part = True, "normal"
            own.parameters = {**self.parameters, "logit_zero_share": _ZERO_SHARE}
        return own

    def separation(self, math: Any, location: Any, values: Values) -> Any:
        slope = values["separation_slope"]
        return math.exp(values["log_separation"]) + slope * (location - self.center)

    def _parts(self, math: Any, location: Any, log_odds: Any, values: Values) -> list[Part]:
        of_totals = log_odds + self.separation(math, location, values)
        log_positive = math.log(-math.expm1(self.log_zero_share(math, values)))
        log_share = log_sigmoid(math, -log_odds) + log_positive
        log_mean = location + log_sigmoid(math, -of_totals) - log_share
        return [
            self._upper_part(math, location + log_sigmoid(math, of_totals), log_odds, values),
            Part(
                self.lower,
                log_share,
                Summary(log_mean, values["log_lower_dispersion"] + 0 * location),
            ),
        ]

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        zeros = (
            {"zero_share": math.exp(self.log_zero_share(math, values))} if self.has_zeros else {}
        )
        return super().reported(math, values) | {
            **zeros,
            "lower_sigma": math.exp(values["log_lower_dispersion"] / 2),
            "separation": math.exp(values["log_separation"]),
            "separation_slope": values["separation_slope"],
        }

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        share = reported.get("zero_share")
        zeros = {} if share is None else {"logit_zero_share": math.log(share / (1 - share))}
        return super().from_reported(math, reported) | {
            **zeros,
            "log_lower_dispersion": 2 * math.log(reported["lower_sigma"]),
            "log_separation": math.log(reported["separation"]),
            "separation_slope": reported["separation_slope"],
        }
