"""Bandwidths for clustered data: the rule of thumb, cross-validation and the normal reference."""

from functools import partial
from math import pi
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes._types import Bools, Floats
from pooled_bayes.clustered.data import ClusteredData, check_clustered
from pooled_bayes.clustered.local import Smoother
from pooled_bayes.clustered.quartic import fit_quartic
from pooled_bayes.errors import InputError
from pooled_bayes.smoothing.kernels import Kernel, check_kernel
from pooled_bayes.smoothing.search import (
    LARGE_SAMPLE,
    TRIM,
    BandwidthChoice,
    binned_guess,
    central,
    check_candidates,
    holdout_error,
    search_bandwidth,
    squared_error,
    warn_on_edge,
)
from pooled_bayes.validation import check_integer, check_positive

# With several regressors a prediction costs a pass over its window, so only so many rows times
# predictions are afforded, and never fewer predictions than the second figure.
_BUDGET, _LEAST_PREDICTED = 10_000_000, 1000


def select_bandwidth(
    data: ClusteredData,
    *,
    degree: int = 1,
    kernel: str = "epanechnikov",
    window: ArrayLike | None = None,
    clustered: bool = True,
    candidates: ArrayLike | None = None,
) -> BandwidthChoice:
    """Choose one regressor's bandwidth by leaving out a cluster at a time: (33) and (38) of [1]_.

    Parameters
    ----------
    data, degree, kernel
        As in `smooth`.
    window : (low, high), optional
        Only the errors of rows inside count; all rows enter the fits. By default the central 95%.
    clustered : bool
        If False, leave out one row at a time, as for independent data.
    candidates : array_like, optional
        The only bandwidths to try. By default the search covers all that are usable.

    Returns
    -------
    BandwidthChoice
        With `bandwidth`, `criterion` (the mean squared error inside the window, over the
        bandwidths tried) and `on_edge`.

    References
    ----------
    .. [1] Shimizu. Nonparametric regression under cluster sampling.

    Examples
    --------
    >>> import numpy as np
    >>> import pooled_bayes as pb
    >>> x, noise = np.linspace(0, 10, 200), np.random.default_rng(1).normal(0, 0.3, 200)
    >>> data = pb.clustered.ClusteredData(x, np.sin(x) + noise, cluster=np.arange(200) % 20)
    >>> round(pb.clustered.select_bandwidth(data).bandwidth)
    1
    """
    check_clustered(data, single="`select_bandwidth`")
    smoother = Smoother(data, check_kernel(kernel), clustered=clustered)
    widths = check_candidates(candidates)
    choice = _search_one(smoother, check_degree(data, degree), window, widths)
    if widths is None or len(widths) > 2:
        warn_on_edge(choice)
    return choice


def rule_of_thumb(
    data: ClusteredData,
    *,
    kernel: str = "epanechnikov",
    window: ArrayLike | None = None,
    clustered: bool = True,
) -> float:
    """The bandwidth that would be best if the curve were a quartic: (32) of [1]_.

    It is for one regressor and degrees 0 and 1, and oversmooths a curve with narrow features.

    Parameters
    ----------
    data, kernel, window
        As in `select_bandwidth`.
    clustered : bool
        Whether each row's quartic is fitted without its cluster. If False, this is the rule of Fan
        and Gijbels.

    References
    ----------
    .. [1] Shimizu. Nonparametric regression under cluster sampling.

    Examples
    --------
    >>> import numpy as np
    >>> import pooled_bayes as pb
    >>> x, noise = np.linspace(0, 10, 200), np.random.default_rng(1).normal(0, 0.3, 200)
    >>> data = pb.clustered.ClusteredData(x, np.sin(x) + noise, cluster=np.arange(200) % 20)
    >>> bands = pb.clustered.smooth(data, bandwidth=pb.clustered.rule_of_thumb(data))
    """
    x = check_clustered(data, single="The rule of thumb").x
    inside, quartic = _inside(data.regressors, window), fit_quartic(data, leave_out=clustered)
    length = np.ptp(x[inside] if window is None else np.clip(np.ravel(window), x.min(), x.max()))
    noise, bend = np.mean(quartic.residual**2), np.sum(quartic.curvature[inside] ** 2)
    return optimal_bandwidth(check_kernel(kernel), noise * length, bend, float(np.ptp(x)))


def optimal_bandwidth(kernel: Kernel, noise: Any, bend: Any, span: float) -> float:
    """(30), from σ² times the length of the window, and the sum of m''² over the rows inside."""
    if not noise * bend > 0:
        return 2 * span
    return min(float(kernel.moment(0, 2) * noise / kernel.moment(2) ** 2 / bend) ** 0.2, 2 * span)


def reference_bandwidths(regressors: Floats, kernel: Kernel) -> Floats:
    """The bandwidths that are best for the density if the regressors are independent normals."""
    count, n = regressors.shape
    roughness = (count + 2) / 4 / (4 * pi) ** (count / 2)
    constant = kernel.moment(0, 2) ** count / kernel.moment(2) ** 2 / roughness
    return np.asarray(regressors.std(axis=1, ddof=1) * (constant / n) ** (1 / (count + 4)))


def cross_validate(smoother: Smoother, degree: int, window: ArrayLike | None) -> Floats:
    """Each regressor's bandwidth. Several are searched in turn, twice over."""
    regressors, sample = smoother.regressors, smoother.sample
    if len(regressors) == 1:
        choice = _search_one(smoother, degree, window, None)
        warn_on_edge(choice)
        return np.array([choice.bandwidth])
    rows = np.flatnonzero(_inside(regressors, window))
    rows = rows[:: -(-rows.size // max(_BUDGET // sample.x.size, _LEAST_PREDICTED))]
    widths = 2 * reference_bandwidths(regressors, smoother.kernel)

    def error(axis: int, width: float) -> float:
        trial = np.where(np.arange(widths.size) == axis, width, widths)
        predicted = smoother.predict(rows, trial, degree, leave_out=True)
        return squared_error(sample.response[rows], predicted, np.ones(rows.size))

    while np.isnan(error(0, widths[0])) and np.any(widths < 2 * smoother.spans):
        widths *= 2
    for last in (False, True):
        for axis, x in enumerate(regressors):
            choice = search_bandwidth(partial(error, axis), x, guess=widths[axis])
            widths[axis] = choice.bandwidth
            if last:
                warn_on_edge(choice)
    return widths


def _search_one(
    smoother: Smoother, degree: int, window: ArrayLike | None, candidates: list[float] | None
) -> BandwidthChoice:
    sample, kernel, guess = smoother.sample, smoother.kernel, None
    inside = _inside(smoother.regressors, window)
    criterion = holdout_error(sample, kernel=kernel, degree=degree, counted=inside)
    if sample.x.size >= LARGE_SAMPLE and candidates is None:
        guess = binned_guess(sample, kernel=kernel, degree=degree, trim=TRIM)
    return search_bandwidth(criterion, sample.x, candidates=candidates, guess=guess)


def _inside(regressors: Floats, window: Any) -> Bools:
    if window is None:
        return np.logical_and.reduce([central(x, TRIM) for x in regressors])
    try:
        low, high = np.array(window, dtype=float).reshape(len(regressors), 2).T
    except (TypeError, ValueError):
        raise InputError(
            f"`window` must be one pair (low, high) for each regressor; got {window!r:.80}."
        ) from None
    inside = np.all((low <= regressors.T) & (high >= regressors.T), axis=1)
    if not inside.any():
        raise InputError(f"No row lies inside window={window!r}. Give (low, high) within the data.")
    return np.asarray(inside)


def check_degree(data: ClusteredData, degree: object) -> int:
    return check_integer("degree", degree, 0, 3 if len(data.regressors) == 1 else 1)


def check_widths(data: ClusteredData, bandwidth: Any) -> Floats:
    """A positive number for each regressor. One number serves for all."""
    count = len(data.regressors)
    listed = count > 1 and np.array(bandwidth, dtype=object).shape == (count,)
    widths = bandwidth if listed else [bandwidth] * count
    return np.array([check_positive("bandwidth", width) for width in widths])


def as_attribute(widths: Floats) -> float | list[float]:
    return float(widths[0]) if widths.size == 1 else widths.tolist()
