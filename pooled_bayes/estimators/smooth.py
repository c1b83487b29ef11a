"""The mean curve in closed form."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import name_points
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import warn
from pooled_bayes.estimators.bandwidth import cross_validate
from pooled_bayes.estimators.kernel_fit import KernelEstimator
from pooled_bayes.estimators.options import (
    INTERVALS,
    check_bandwidth,
    check_degree,
    check_method,
    make_estimator,
)
from pooled_bayes.results.bands import make_bands, name_attrs
from pooled_bayes.smoothing.intervals import Curve, bias_aware_limits
from pooled_bayes.smoothing.kernels import check_kernel
from pooled_bayes.smoothing.search import WIDEST, warn_on_edge
from pooled_bayes.validation import check_choice, check_grid, check_level


def smooth(
    data: PooledData,
    method: str = "auto",
    degree: int | None = None,
    kernel: str = "epanechnikov",
    bandwidth: float | str = "auto",
    grid: ArrayLike | None = None,
    derivative: int = 0,
    level: float = 0.95,
    *,
    interval: str = "bias-aware",
    adaptive: bool = True,
) -> xr.Dataset:
    """Estimate the mean individual response as a curve in x, without sampling.

    Parameters
    ----------
    data : PooledData
        Survey weights, if it has them, are used.
    method : {"auto", "average", "product", "marginal", "two-stage", "corrected", "latent"}
        "auto" is "marginal" for random pools, "average" for homogeneous ones and "latent" for mixed
        ones. "corrected" is the bias-corrected local constant of [1]_. A method that does not suit
        the design draws a warning.
    degree : int, optional
        Of the local polynomials, 0 to 3. By default 1, or 2 for "latent".
    kernel : {"epanechnikov", "gaussian", "biweight", "triangular", "uniform"}
    bandwidth : float or "auto"
        The kernel's half-width, or the Gaussian's standard deviation, in the units of x. "auto"
        is `select_bandwidth`'s choice, widened at any point whose window would be too empty.
    grid : array_like, optional
        Where to estimate. By default 101 points over the range of x.
    derivative : int
        0 for the curve, 1 for its slope, and so on up to `degree`.
    level : float
        Of the pointwise intervals.
    interval : {"bias-aware", "plain"}
        Whether `lower` and `upper` allow for smoothing bias, or are `estimate` ± z `sd`. The latent
        method's are posterior limits in either case.
    adaptive : bool
        Whether the latent method lets smoothness vary with x.

    Returns
    -------
    xarray.Dataset
        `estimate`, `sd`, `lower` and `upper` over `x`, in the order of `grid`. For the kernel
        methods `sd` is a sandwich standard error over pools. A point with too few pools near it
        gets NaN, with a warning.

    References
    ----------
    .. [1] Wang, Mou, Li and Huang (2020). Local polynomial regression for pooled response data.
       :doi:`10.1080/10485252.2020.1834104`

    Examples
    --------
    >>> from pooled_bayes import form_pools
    >>> x = np.arange(60) / 10
    >>> data = form_pools(x, 2 + 3 * x, size=3, design="homogeneous")
    >>> smooth(data, bandwidth=1.0, grid=[1, 3, 5])["estimate"].to_numpy().round(9)
    array([ 5., 11., 17.])
    """
    method = check_method(data, method)
    check_choice("interval", interval, INTERVALS)
    width, level = check_bandwidth(bandwidth), check_level(level)
    points = check_grid(grid, data.x, x_name=data.names["x"])
    if method == "latent":
        from pooled_bayes.estimators.latent.bands import latent_bands

        degree, derivative = check_degree(method, degree, derivative)
        return latent_bands(
            data,
            grid=points,
            level=level,
            degree=degree,
            kernel=check_kernel(kernel).name,
            bandwidth=width,
            derivative=derivative,
            adaptive=adaptive,
        )
    estimator = make_estimator(data, method, degree, kernel, derivative)
    width, curve, corrected = estimate_curve(estimator, points, width, data.names["x"])
    limits = bias_aware_limits(curve, corrected, level) if interval == "bias-aware" else None
    return make_bands(
        {"x": points},
        estimate=curve.estimate,
        sd=curve.sd,
        level=level,
        limits=limits,
        attrs={**describe(data, estimator, width, curve), "interval": interval},
    )


def smooth_individuals(
    x: ArrayLike, response: ArrayLike, *, weight: ArrayLike | None = None, **options: Any
) -> xr.Dataset:
    """The ordinary local polynomial estimate, from responses measured person by person.

    It is what each kernel method of `smooth` becomes for pools of one, and so the benchmark for
    what pooling costs. `weight` holds survey weights, and `options` are those of `smooth` from
    `degree` on.

    Examples
    --------
    >>> x = np.arange(20.0)
    >>> bands = smooth_individuals(x, x**2, degree=2, bandwidth=5.0, grid=[3])
    >>> round(bands["estimate"].item(), 9)
    9.0
    """
    data = PooledData(x, np.arange(np.size(x)), response, weight=weight)
    return smooth(data, method="marginal", **options).assign_attrs(method="individual")


def estimate_curve(
    estimator: KernelEstimator, points: Floats, bandwidth: float | None, x_name: str = ""
) -> tuple[float, Curve, Curve]:
    """The bandwidth, cross-validated if None, and the plain and bias-corrected curves."""
    widest = 0.0
    if bandwidth is None:
        choice = cross_validate(estimator)
        warn_on_edge(choice)
        bandwidth, widest = choice.bandwidth, WIDEST * estimator.sample.span
    curve, corrected = estimator.curves(points, bandwidth, widest)
    if (empty := np.isnan(curve.estimate)).any():
        warn(
            f"The estimate is NaN at {name_points(points[empty], x_name)}: too few pools with "
            f"distinct x lie within bandwidth={bandwidth:g} to fit degree={estimator.degree}. "
            "Increase `bandwidth`, lower `degree`, or keep `grid` where the data are."
        )
    if (exact := np.isnan(curve.sd) & ~empty).any():
        warn(
            f"The standard error is NaN at {name_points(points[exact], x_name)}: a polynomial of "
            f"degree={estimator.degree} passes through every pool. Lower `degree` or add pools."
        )
    return bandwidth, curve, corrected


def describe(
    data: PooledData, estimator: KernelEstimator, bandwidth: float, curve: Curve
) -> dict[str, Any]:
    """The attributes of a kernel estimator's bands."""
    widened = (curve.bandwidth > bandwidth) & ~np.isnan(curve.estimate)
    return {
        "method": estimator.method,
        "bandwidth": bandwidth,
        "n_points_widened": int(widened.sum()),
        "kernel": estimator.kernel.name,
        "degree": estimator.degree,
        "derivative": estimator.derivative,
        "design": data.design,
        "weighted": data.weight is not None,
        "n_pools": data.n_pools,
        "n_pools_dropped": data.n_pools_dropped,
        **name_attrs(data.names),
    }
