"""Maximum likelihood estimates of prevalence, accuracy and the operating characteristics."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import betaincinv, ndtri

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, warn
from pooled_bayes.results.bands import make_bands
from pooled_bayes.screening.cautions import cautions
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.characteristics import QUANTITIES, quantities
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.screening.goodness import GoodnessOfFit, assess
from pooled_bayes.screening.likelihood import Asked, Likelihood, with_gradient
from pooled_bayes.screening.maximum import Maximum, drop_for
from pooled_bayes.validation import check_choice, check_level


def estimate(
    tests: PoolTests,
    sensitivity: Asked = None,
    specificity: Asked = None,
    level: float = 0.95,
    *,
    interval: str = "profile",
) -> xr.Dataset:
    """Estimate the prevalence and the assay's accuracy by maximum likelihood.

    It warns when an estimate is on the boundary, when the counts of positives do not fit
    the model, and when the specificity is implausibly low. `report` then shows more.

    Parameters
    ----------
    tests : PoolTests
    sensitivity, specificity : float, (int, int) or "estimate", optional
        A number fixes it. Counts (correct, tested) from a validation study join the likelihood.
        By default it is estimated from the retests, among assays that are better than chance.
        Without retests it is taken to be 1, with a warning; "estimate" learns it from pool sizes.
    level : float
    interval : {"profile", "wald", "exact"}
        Profile-likelihood limits stay within each quantity's range; Wald limits may not. Exact
        limits need pools of one size and both accuracies fixed, and use the pools' results alone.

    Returns
    -------
    Dataset
        `estimate`, `sd`, `lower` and `upper` over `parameter`: prevalence, sensitivity,
        specificity, and then tests_per_person, accuracy, ppv and npv, which describe two-stage
        testing with these pool sizes. `attrs` holds `boundary`, the names of the estimates at 0
        or 1, and `fit_p_value` and `clustering_p_value` from `goodness_of_fit`.

    References
    ----------
    .. [1] Mou (2019). Estimation Problems for Pooled Data, Section 4.2.

    Examples
    --------
    >>> tests = PoolTests(size=10, positive=[1] + [0] * 14)
    >>> found = estimate(tests, sensitivity=1, specificity=1).sel(parameter="prevalence")
    >>> print(f"{found.estimate:.4f} ({found.lower:.4f} to {found.upper:.4f})")
    0.0069 (0.0004 to 0.0299)
    """
    analysis = Analysis(Likelihood.as_asked(tests, sensitivity, specificity), level, interval)
    for note in analysis.notes:
        warn(note)
    return analysis.bands


class Analysis:
    """One likelihood's estimates, its test of fit, and what a reader must be told about them."""

    def __init__(self, likelihood: Likelihood, level: float, interval: str = "profile") -> None:
        self.level = check_level(level)
        self.interval = check_choice("interval", interval, ("profile", "wald", "exact"))
        self._notes: list[str] = []
        if interval == "exact":
            likelihood = self._pool_results_only(likelihood)
        self.likelihood, self.maximum = likelihood, Maximum(likelihood)

    @cached_property
    def goodness(self) -> GoodnessOfFit:
        return assess(self.maximum)

    @cached_property
    def notes(self) -> list[str]:
        return [*self._notes, *cautions(self.maximum, self.goodness, self.interval)]

    @cached_property
    def bands(self) -> xr.Dataset:
        value, gradient = with_gradient(self._quantities, self.maximum.theta)
        covariance, slope = self.maximum.covariance, gradient[self.likelihood.free]
        regular, sd = covariance is not None, np.zeros(value.size)
        covariance = covariance if regular else self.maximum.interior_covariance
        if covariance is not None:
            sd = np.sqrt(np.maximum(np.sum(slope * (covariance @ slope), axis=0), 0))
        if not regular:
            # Where the information is infinite or singular, Wald limits span the profile's.
            spanning = np.abs(self._profile - value).max(axis=0) / ndtri(0.5 + self.level / 2)
            sd = np.where(sd > 1e-12, sd, spanning)
        limits = None
        if self.interval != "wald":
            lower, upper = self._profile if self.interval == "profile" else self._exact()
            limits = np.minimum(lower, value), np.maximum(upper, value)
        return make_bands(
            {"parameter": QUANTITIES},
            estimate=value,
            sd=sd,
            level=self.level,
            limits=limits,
            attrs={
                "method": "maximum likelihood",
                "interval": self.interval,
                "boundary": ", ".join(PARAMETERS[k] for k in self.maximum.boundary),
                "log_likelihood": self.maximum.height,
                "fit_p_value": self.goodness.p_value,
                "clustering_p_value": self.goodness.clustering_p_value,
                **self.likelihood.attrs,
            },
        )

    def _quantities(self, theta: Any) -> Any:
        return quantities(theta, *self.likelihood.tally.sizes)

    @cached_property
    def _profile(self) -> Floats:
        def limits(k: int) -> tuple[float, float]:
            def quantity(theta: Any) -> Any:
                return (theta if k < len(PARAMETERS) else self._quantities(theta))[..., k]

            return self.maximum.limits(quantity, drop_for(self.level))

        return np.transpose([limits(k) for k in range(len(QUANTITIES))])

    def _pool_results_only(self, likelihood: Likelihood) -> Likelihood:
        tests, sizes = likelihood.tests, likelihood.tally.sizes[0]
        if sizes.size > 1 or len(likelihood.free) > 1:
            cause = (
                f"there are {sizes.size} sizes" if sizes.size > 1 else "an accuracy is not fixed"
            )
            raise InputError(
                "Exact intervals need pools of one size, and numbers for `sensitivity` and "
                f'`specificity`; {cause}. Use interval="profile".'
            )
        if tests.retest_positives is not None:
            self._notes.append(
                "Exact intervals use the pools' results alone, so the retests were left out. "
                'interval="profile" uses them.'
            )
            likelihood = Likelihood(PoolTests(tests.size, tests.positive), **likelihood.options)
        low, high = _clopper_pearson(likelihood.tests, self.level)
        _, se, sp = likelihood.complete(np.zeros(1))
        if high <= 1 - sp or low >= se:
            raise InputError(
                f"{tests.positive.mean():.1%} of the pools are positive, but this accuracy makes "
                f"it {1 - sp:.1%} to {se:.1%} at any prevalence, so the exact interval is empty. "
                "Check `sensitivity` and `specificity`."
            )
        return likelihood

    def _exact(self) -> Floats:
        """Each quantity's range over the prevalences that the count of positive pools allows."""
        tests, (_, se, sp) = self.likelihood.tests, self.maximum.theta
        clean = np.clip((se - _clopper_pearson(tests, self.level)) / (se + sp - 1), 0, 1)
        low, high = 1 - clean ** (1 / tests.size[0])
        found = self._quantities(self.likelihood.complete(np.linspace(low, high, 2001)[:, None]))
        return np.array([found.min(axis=0), found.max(axis=0)])


def _clopper_pearson(tests: PoolTests, level: float) -> Floats:
    positive, tail = int(tests.positive.sum()), (1 - level) / 2
    negative = tests.n_pools - positive
    low = betaincinv(positive, negative + 1, tail) if positive else 0.0
    return np.array([low, betaincinv(positive + 1, negative, 1 - tail) if negative else 1.0])
