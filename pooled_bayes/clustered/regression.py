"""Kernel regression with cluster-robust bandwidths and intervals."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from pooled_bayes._types import Floats
from pooled_bayes.clustered import bandwidth as rules
from pooled_bayes.clustered.asymptotic import ASYMPTOTIC, asymptotic_sd, near_edge
from pooled_bayes.clustered.data import ClusteredData, Columns, check_clustered, data_attrs
from pooled_bayes.clustered.local import Smoother
from pooled_bayes.clustered.points import Points
from pooled_bayes.errors import InputError, warn
from pooled_bayes.smoothing.intervals import Curve, bias_aware_limits, bias_degree
from pooled_bayes.smoothing.kernels import check_kernel
from pooled_bayes.smoothing.search import WIDEST
from pooled_bayes.validation import check_choice, check_level

INTERVALS = ("bias-aware", "plain", *ASYMPTOTIC)
RULES = ("auto", "cv", "rule-of-thumb", "independent-cv", "independent-rule-of-thumb")


def smooth(
    data: ClusteredData,
    degree: int = 1,
    bandwidth: ArrayLike | str = "auto",
    grid: Columns | None = None,
    level: float = 0.95,
    *,
    kernel: str = "epanechnikov",
    interval: str = "bias-aware",
    window: ArrayLike | None = None,
    undersmooth: bool = False,
) -> xr.Dataset:
    """Estimate the mean response by local polynomials, allowing for dependence within clusters.

    Parameters
    ----------
    data : ClusteredData
    degree : int
        0 is Nadaraya and Watson's estimator, and 1 the local linear one. One regressor allows 3.
    bandwidth : float, list of float or str
        The kernel's half-width, or the Gaussian's standard deviation, in each regressor's units.
        "auto" and "cv" leave out a cluster at a time, and "rule-of-thumb" is (32) of [1]_.
        "independent-cv" and "independent-rule-of-thumb" ignore the clusters. A bandwidth chosen by
        a rule is widened at any point whose window would be too empty.
    grid : array_like, dict or DataFrame, optional
        Where to estimate; by default 101 points over the range of x. For several regressors, a dict
        of axes, which are crossed, or a table with a row for each point.
    level : float
        Of the pointwise intervals.
    kernel : {"epanechnikov", "gaussian", "biweight", "triangular", "uniform"}
    interval : str
        "plain" is the finite-sample cluster sandwich with Student's limits, and "bias-aware"
        widens it for smoothing bias. Those of [1]_, for degrees 0 and 1, are "independent",
        "jackknife", and with the covariance term "kernel-covariance" (45) and "normal-covariance"
        (46). All but the default need `undersmooth` where the curve bends.
    window : (low, high), or one pair for each regressor, optional
        Where the errors count in choosing the bandwidth. By default the central 95% of x.
    undersmooth : bool
        Multiply the bandwidth by N^(1/5 − 2/7), as in Remark 20 of [1]_.

    Returns
    -------
    xarray.Dataset
        `estimate`, `sd`, `lower` and `upper` over `x`, in the order of `grid`. For several
        regressors they lie over the axes, or over `point`.

    References
    ----------
    .. [1] Shimizu. Nonparametric regression under cluster sampling.

    Examples
    --------
    >>> x = np.arange(60) / 10
    >>> data = ClusteredData(x, 2 + 3 * x, np.arange(60) % 6)
    >>> smooth(data, bandwidth=1.0, grid=[1, 3, 5])["estimate"].to_numpy().round(9)
    array([ 5., 11., 17.])
    """
    degree, level = rules.check_degree(check_clustered(data), degree), check_level(level)
    if check_choice("interval", interval, INTERVALS) in ASYMPTOTIC and degree > 1:
        raise InputError(
            f"interval={interval!r} holds for degrees 0 and 1; got degree={degree}. "
            'Use interval="plain" or the default.'
        )
    if data.covariate_names:
        warn("This estimator ignores `covariates`. Use `histospline` or `fit` to allow for them.")
    points, smoother = Points.checked(data, grid), Smoother(data, check_kernel(kernel))
    widths = _widths(data, smoother, degree, bandwidth, window)
    if undersmooth:
        widths *= data.n_rows ** (1 / 5 - 2 / 7)
    at, widest = points.values, WIDEST if isinstance(bandwidth, str) else 0.0
    curve = smoother.curve(at, widths, degree, widest)
    sd, limits, empty = curve.sd, None, np.isnan(curve.estimate)
    if interval in ASYMPTOTIC:
        sd = asymptotic_sd(data, smoother, at, widths, curve.bandwidth, degree, interval)
        sd[empty] = np.nan
        if (outer := near_edge(smoother, at, widths) & ~empty).any():
            warn(
                f"interval={interval!r} is too narrow at {points.name(outer)}, where the window "
                "passes an end of the data. Keep `grid` a bandwidth inside, or use the default."
            )
    elif interval == "plain":
        limits = student_limits(curve, level)
    else:
        corrected = smoother.steady_curve(at, widths, bias_degree(degree, 0))[0]
        limits = widest_limits(curve, corrected, level)
    if empty.any():
        warn(
            f"The estimate is NaN at {points.name(empty)}: too few distinct rows lie within the "
            f"bandwidth to fit degree={degree}. Increase `bandwidth`, lower `degree`, or keep "
            "`grid` where the data are."
        )
    if (unknown := np.isnan(sd) & ~empty).any():
        warn(
            f"The standard error is NaN at {points.name(unknown)}: too few rows or clusters lie "
            "near. Use the default `interval`, lower `degree`, or keep `grid` where the data are."
        )
    attrs = {
        "method": ("nadaraya-watson", "local-linear", "local-quadratic", "local-cubic")[degree],
        "bandwidth": rules.as_attribute(widths),
        "n_points_widened": int(np.sum((curve.bandwidth > 1) & ~empty)),
        "kernel": kernel,
        "degree": degree,
        "interval": interval,
    }
    return points.bands(curve.estimate, sd, limits, level, attrs | data_attrs(data))


def _widths(
    data: ClusteredData,
    smoother: Smoother,
    degree: int,
    bandwidth: ArrayLike | str,
    window: ArrayLike | None,
) -> Floats:
    if not isinstance(bandwidth, str):
        return rules.check_widths(data, bandwidth)
    clustered = not check_choice("bandwidth", bandwidth, RULES).startswith("independent")
    if bandwidth.endswith("rule-of-thumb"):
        kernel = smoother.kernel.name
        return np.array(
            [rules.rule_of_thumb(data, kernel=kernel, window=window, clustered=clustered)]
        )
    judged = smoother if clustered else Smoother(data, smoother.kernel, clustered=False)
    return rules.cross_validate(judged, degree, window)


def student_limits(curve: Curve, level: float) -> tuple[Floats, Floats]:
    half = stdtrit(curve.dof, 0.5 + level / 2) * curve.sd
    return curve.estimate - half, curve.estimate + half


def widest_limits(plain: Curve, corrected: Curve, level: float) -> tuple[Floats, Floats]:
    """The bias-aware limits, and no less than Student's, which matter with few clusters."""
    aware, student = bias_aware_limits(plain, corrected, level), student_limits(plain, level)
    return np.minimum(aware[0], student[0]), np.maximum(aware[1], student[1])
