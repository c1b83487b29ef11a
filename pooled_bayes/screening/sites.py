"""Plan a survey of sites, at each of which some pools are tested.

A site's log odds of infection are normal. The number of its pools that are positive then has a
binomial mixture, whose Fisher information gives the precision of the mean prevalence over sites.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtri
from scipy.stats import binom

from pooled_bayes._types import Floats
from pooled_bayes.data.accuracy import check_informative, check_probability
from pooled_bayes.errors import InputError
from pooled_bayes.limits import MOST_POOL_SIZE
from pooled_bayes.validation import check_integer, check_level, check_positive

_NODES, _WEIGHTS = hermegauss(81)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# The sd of the log of the sites' sd under a model's prior. One pool a site says nothing of it.
_PRIOR_SD = 1.25
# Fewer sites hardly show how sites differ, so the expected information would mislead.
_FEWEST_SITES, _MOST_SITES, _MOST_POOLS = 5, 1_000_000, 1000
_STEP = 1e-4


class Sites(NamedTuple):
    """The mean and sd of the sites' log odds, and the test's accuracy."""

    centre: float
    sd: float
    sensitivity: float
    specificity: float

    @property
    def each(self) -> Floats:
        """The prevalence at each node."""
        return expit(self.centre + self.sd * _NODES)

    def counts(self, size: int, n_pools: int) -> Floats:
        """The chance of each number of positive pools at a site."""
        clear = (1 - self.each) ** size
        positive = self.sensitivity * (1 - clear) + (1 - self.specificity) * clear
        return binom.pmf(np.arange(n_pools + 1)[:, None], n_pools, positive) @ _WEIGHTS

    def gradient(self, function: Callable[["Sites"], Floats]) -> Floats:
        """In the centre and in the log of the sd."""
        moved = [
            self._replace(centre=self.centre + a, sd=self.sd * np.exp(b))
            for a, b in _STEP * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        ]
        up, down = np.split(np.array([function(each) for each in moved]), 2)
        return (up - down) / (2 * _STEP)


class Survey:
    """What so many sites would show, with `n_pools` of this `size` at each."""

    def __init__(self, sites: Sites, size: int, n_pools: int, level: float) -> None:
        self._log_odds, self._z = logit(sites.each @ _WEIGHTS), ndtri(0.5 + level / 2)
        self._aim = sites.gradient(lambda own: logit(own.each @ _WEIGHTS))
        change = sites.gradient(lambda own: own.counts(size, n_pools))
        self._information = change / np.maximum(sites.counts(size, n_pools), 1e-200) @ change.T
        self._missed = sites._replace(specificity=1.0).counts(size, n_pools)[0]

    def width(self, n_sites: int) -> float:
        precision = n_sites * self._information + np.diag([1e-9, _PRIOR_SD**-2])
        sd = np.sqrt(self._aim @ np.linalg.solve(precision, self._aim))
        return float(np.ptp(expit(self._log_odds + self._z * sd * np.array([-1, 1]))))

    def detection(self, n_sites: int) -> float:
        return float(1 - self._missed**n_sites)


@dataclass(frozen=True, kw_only=True, eq=False)
class SitePlan:
    """The cheapest survey that meets a goal.

    Attributes
    ----------
    n_sites, pools_per_site, size : int
    cost : float
    width : float
        That of the interval for the mean prevalence over all such sites.
    detection : float
        The chance that some pool holds an infected member and tests positive.
    comparison : DataFrame
        The same for each design that was tried, from the cheapest.
    """

    n_sites: int
    pools_per_site: int
    size: int
    cost: float
    width: float
    detection: float
    comparison: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Sample {self.n_sites:,} sites, and test {self.pools_per_site:,} × {self.size:,} "
            f"(pools × members) at each, at a cost of {self.cost:,.0f}.\n"
            f"  The prevalence's interval would be about {self.width:.2g} wide.\n"
            f"  The chance of detecting any infection would be {self.detection:.1%}."
        )


def plan_sites(
    prevalence: float,
    site_sd: float,
    *,
    width: float | None = None,
    detection: float | None = None,
    sizes: int | Sequence[int] = (5, 10, 25, 50),
    pools_per_site: int | Sequence[int] = (2, 4, 8, 16),
    site_cost: float = 10.0,
    assay_cost: float = 1.0,
    person_cost: float = 0.0,
    sensitivity: float = 1.0,
    specificity: float = 1.0,
    level: float = 0.95,
) -> SitePlan:
    """How many sites to sample, and how many pools of what size to test at each.

    Parameters
    ----------
    prevalence : float
        The expected mean over sites.
    site_sd : float
        The sd of the sites' log odds: the `group_sd` of an earlier fit with (1 | site). At 0.5,
        nine sites in ten lie within a factor of 2.3 of the typical one.
    width : float, optional
        The widest that the interval for the prevalence may be.
    detection : float, optional
        The least chance of finding any infection. Give this, `width` or both.
    sizes, pools_per_site : int or list of int
        Those to choose among. Every combination is tried.
    site_cost, assay_cost, person_cost : float
        Of visiting a site, of testing a pool, and of each of its members.
    sensitivity, specificity : float
    level : float
        The probability inside the interval.

    Examples
    --------
    >>> plan_sites(0.001, 0.0, detection=0.95, sizes=25, pools_per_site=4).n_sites
    30
    """
    if width is None and detection is None:
        raise InputError("Give a goal: the interval's `width`, a chance of `detection`, or both.")
    widest = np.inf if width is None else check_probability("width", width, ends=False)
    least = 0.0 if detection is None else check_probability("detection", detection, ends=False)
    sites, level = _sites(prevalence, site_sd, sensitivity, specificity), check_level(level)
    costs = {"site_cost": site_cost, "assay_cost": assay_cost, "person_cost": person_cost}
    prices = np.array([check_positive(name, cost, or_zero=True) for name, cost in costs.items()])
    rows = []
    for size, n_pools in product(
        _whole("sizes", sizes, MOST_POOL_SIZE),
        _whole("pools_per_site", pools_per_site, _MOST_POOLS),
    ):
        survey = Survey(sites, size, n_pools, level)
        if count := _fewest_sites(survey, widest, least):
            cost = float(count * prices @ [1, n_pools, n_pools * size])
            rows.append((count, n_pools, size, cost, survey.width(count), survey.detection(count)))
    if not rows:
        raise InputError(
            f"No design meets that goal with up to {_MOST_SITES:,} sites. Ask for less, or for a "
            "high prevalence try smaller `sizes`."
        )
    names = ["n_sites", "pools_per_site", "size", "cost", "width", "detection"]
    table = pd.DataFrame(rows, columns=names).sort_values(["cost", "width"], ignore_index=True)
    return SitePlan(**{name: table[name].iloc[0].item() for name in names}, comparison=table)


def _sites(prevalence: float, site_sd: float, sensitivity: float, specificity: float) -> Sites:
    mean = check_probability("prevalence", prevalence, ends=False)
    if (sd := check_positive("site_sd", site_sd, or_zero=True)) > 3:
        raise InputError(f"`site_sd` is in log odds, and may be up to 3; got {site_sd!r}.")
    accuracy = (
        check_probability("sensitivity", sensitivity),
        check_probability("specificity", specificity),
    )
    check_informative(*accuracy)
    centre = brentq(lambda at: float(Sites(at, sd, 1, 1).each @ _WEIGHTS) - mean, -750, 50)
    return Sites(centre, sd, *accuracy)


def _whole(name: str, given: int | Sequence[int], most: int) -> list[int]:
    if not (values := np.ravel(np.array(given, dtype=object)).tolist()):
        raise InputError(f"`{name}` is empty. Give some whole numbers, or leave it out.")
    return [check_integer(name, value, 1, most) for value in dict.fromkeys(values)]


def _fewest_sites(survey: Survey, widest: float, least: float) -> int | None:
    def suffices(count: int) -> bool:
        return survey.width(count) <= widest and survey.detection(count) >= least

    counts = range(_FEWEST_SITES if widest < 1 else 1, _MOST_SITES + 1)
    place = bisect_left(counts, True, key=suffices)
    return counts[place] if place < len(counts) else None
