"""Leave-one-pool-out cross-validation of the bandwidth."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes.data.pooled import PooledData, check_pooled
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.kernel_fit import KERNEL_METHODS, POOL_METHODS, KernelEstimator
from pooled_bayes.estimators.options import check_method, make_estimator
from pooled_bayes.smoothing.holdout import Holdout
from pooled_bayes.smoothing.sample import Sample, individual_sample
from pooled_bayes.smoothing.search import (
    LARGE_SAMPLE,
    TRIM,
    BandwidthChoice,
    Criterion,
    binned_guess,
    central,
    check_candidates,
    holdout_error,
    search_bandwidth,
    squared_error,
    warn_on_edge,
)

# Errors count in proportion to pool size, and a huge pool leaves a huge gap when it is left out.
# One this many times the median size would choose the bandwidth that bridges its gap, for everyone.
_HUGE_POOL = 100


def select_bandwidth(
    data: PooledData,
    *,
    method: str = "auto",
    degree: int | None = None,
    kernel: str = "epanechnikov",
    trim: float = TRIM,
    candidates: ArrayLike | None = None,
) -> BandwidthChoice:
    """Choose a bandwidth as `smooth` does, and keep the criterion's curve.

    The criteria are (14) to (16) of [1]_, as means: the error in predicting each pool's value from
    the other pools (average and product), or each person's pseudo response (the other methods).

    Parameters
    ----------
    data, method, degree, kernel
        As in `smooth`. The latent method is not cross-validated.
    trim : float
        The errors of this share of the people at each end of x do not count, nor those of their
        pools, because the sparse ends would dictate the bandwidth. They still enter the fits.
    candidates : array_like, optional
        The only bandwidths to try. By default the search covers all that are usable.

    Returns
    -------
    BandwidthChoice
        With `bandwidth`, `criterion` (over the bandwidths tried), `on_edge` and `plot()`.

    References
    ----------
    .. [1] Wang, Mou, Li and Huang (2020). Local polynomial regression for pooled response data,
       Section 5. :doi:`10.1080/10485252.2020.1834104`

    Examples
    --------
    >>> from pooled_bayes import simulate
    >>> select_bandwidth(simulate("D2", seed=1).data, candidates=[0.1, 1.0, 10.0])
    <Bandwidth 1, best of 3>
    """
    data = check_pooled(data)
    estimator = make_estimator(data, check_method(data, method, KERNEL_METHODS), degree, kernel)
    if not (isinstance(trim, Real) and 0 <= float(trim) < 0.5):
        raise InputError(f"`trim` must be at least 0 and below 0.5, such as 0.025; got {trim!r}.")
    widths = check_candidates(candidates)
    choice = cross_validate(estimator, trim, widths, screen=False)
    if widths is None or len(widths) > 2:
        warn_on_edge(choice)
    return choice


def cross_validate(
    estimator: KernelEstimator,
    trim: float = TRIM,
    candidates: list[float] | None = None,
    *,
    screen: bool = True,
) -> BandwidthChoice:
    """Search the criterion that suits the estimator.

    With `screen`, a large sample is scanned in bins, and the exact criterion descends from there.
    """
    x, index, share, value, _, homogeneous = estimator.pools
    options: dict[str, Any] = {"kernel": estimator.kernel, "degree": estimator.degree}
    screen &= x.size >= LARGE_SAMPLE

    def search_people(sample: Sample, candidates: list[float] | None) -> BandwidthChoice:
        criterion = holdout_error(sample, counted=central(sample.x, trim), **options)
        guess = binned_guess(sample, trim=trim, **options) if screen else None
        return search_bandwidth(criterion, x, candidates=candidates, guess=guess)

    if estimator.method not in POOL_METHODS:
        sample = estimator.sample
        if estimator.method == "two-stage":
            sample = estimator.centred_rows(search_people(sample, None).bandwidth).sample
        return search_people(sample, candidates)
    guess = None
    if screen and homogeneous:
        means = individual_sample(
            np.bincount(index, share * x), value, weight=estimator.pool_weight
        )
        guess = binned_guess(means, trim=trim, **options)
    return search_bandwidth(_pool_error(estimator, trim), x, candidates=candidates, guess=guess)


def _pool_error(estimator: KernelEstimator, trim: float) -> Criterion:
    pools, sample = estimator.pools, estimator.sample
    holdout = Holdout(sample, kernel=estimator.kernel, degree=estimator.degree)
    share, value = pools.share[sample.order], pools.value.copy()
    counted = np.bincount(holdout.group, ~central(holdout.x, trim)) == 0
    if counted.mean() < 0.5:  # Large random pools nearly all have a member at one end.
        counted[:] = True
    counted &= estimator.size <= _HUGE_POOL * np.median(estimator.size)
    importance = estimator.size * estimator.pool_weight * counted
    needed = counted[holdout.group]

    def criterion(bandwidth: float) -> float:
        predicted = np.bincount(holdout.group, share * holdout.predict(bandwidth, needed))
        return squared_error(value, predicted, importance)

    return criterion
