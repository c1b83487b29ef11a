"""What the families of two parts share: each person is in an upper part or in a lower one."""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.families.base import Measured
from pooled_bayes.model.families.dispersion import OddsOfLowerPart
from pooled_bayes.model.families.positive import PositiveFamily
from pooled_bayes.model.links import Log
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.law import Part, TwoPartLaw, log_sigmoid
from pooled_bayes.model.observation.two_part_mean import TwoPartMean
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import Statement

# With a slope of 0, covariates multiply everyone's value. With 1, they mostly move people between
# the parts.
SHARE_SLOPE = Gaussian.independent(0.5, 0.6)
UPPER_DISPERSION = Gaussian.independent(-0.7, 1.2)
_FEW_ZEROS = 3


class TwoParts(Measured, TwoPartLaw):
    """The linear predictor η is the logarithm of a person's mean, over both parts.

    The log odds of the upper part are ``share_slope × (η − center) − d``, where d is the predictor
    of `dispersion`. So every term of the formula can move the share, and d holds what does not
    follow the mean. The upper part's own mean is whatever gives the person theirs.
    """

    link = Log()
    dispersion = OddsOfLowerPart()
    priors = replace(
        PositiveFamily.priors, spread_mean=0.0, spread_sd=2.0, spread_step=0.7, group_spread_sd=0.7
    )

    def __init__(self, upper: PositiveFamily) -> None:
        self.upper = upper
        self.parameters = {
            "share_slope": SHARE_SLOPE,
            "log_upper_dispersion": UPPER_DISPERSION,
            **upper.parameters,
        }

    def for_study(self, pools: Pools) -> Self:
        own = copy(self)
        own.center = float(np.log(np.abs(pools.pool_value).mean() or 1.0))
        own.hides_zeros = self.has_zeros and int(np.sum(pools.pool_value == 0)) < _FEW_ZEROS
        return own

    def observe(self, pools: Pools, members: Members, **options: Any) -> TwoPartMean:
        if fault := impossible_readings(pools):
            raise InputError(fault)
        if self.has_zeros and options.get("assay_sd"):
            raise InputError(
                "With an `assay_sd` no pool would read exactly zero. Give `assay_cv` instead, or "
                'use family="normal".'
            )
        return TwoPartMean(self, pools, members, **options)

    def log_odds(self, location: Any, log_dispersion: Any, values: Values) -> Any:
        return values["share_slope"] * (location - self.center) - log_dispersion

    def parts(self, math: Any, people: Summary, values: Values) -> list[Part]:
        log_odds = self.log_odds(people.location, people.log_dispersion, values)
        return self._parts(math, people.location, log_odds, values)

    @abstractmethod
    def _parts(self, math: Any, location: Any, log_odds: Any, values: Values) -> list[Part]: ...

    def _upper_part(self, math: Any, log_total: Any, log_odds: Any, values: Values) -> Part:
        """The one that adds exp(`log_total`) to the mean."""
        log_share = log_sigmoid(math, log_odds)
        law = Summary(log_total - log_share, values["log_upper_dispersion"] + 0 * log_total)
        return Part(self.upper, log_share, law)

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        log_dispersion = values["log_upper_dispersion"]
        return {
            "share_slope": values["share_slope"],
            "sigma": math.exp(log_dispersion / 2),
            **self.upper.reported(math, {**values, "log_dispersion": log_dispersion}),
        }

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        log_dispersion = 2 * math.log(reported["sigma"])
        return {
            "share_slope": reported["share_slope"],
            "log_upper_dispersion": log_dispersion,
            **self.upper.from_reported(math, {**reported, "log_dispersion": log_dispersion}),
        }

    def statements(self) -> list[Statement]:
        return [
            *super().statements(),
            Statement("The log odds of the upper part were linear in the logarithm of the mean"),
        ]


def impossible_readings(pools: Pools) -> str | None:
    """What the pools read that two parts cannot produce, if anything, with the remedy."""
    lowest, highest = (end(pools.pool_measurements, axis=1) for end in (np.nanmin, np.nanmax))
    censored = pools.pool_below_limit | pools.pool_above_limit
    faults = {
        'is negative in the pools {}. Use family="normal".': lowest < 0,
        "is zero in only some replicates of the pools {}, so those are not true zeros. Give the "
        "detection limit as their value, and flag them with `below_limit`.": (lowest == 0)
        & (highest > 0),
        "has a limit of zero in the pools {}. Give the assay's limit as their value.": censored
        & (highest == 0),
    }
    for fault, which in faults.items():
        if which.any():
            return f"{pools.names['response']!r} {fault.format(listing(pools.pool_labels[which]))}"
    return None
