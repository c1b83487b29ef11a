"""`smooth`: the mean curve without sampling."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.pooled import PooledData, check_pooled
from pooled_bayes.estimators.latent.bands import latent_bands, single_bandwidth_moments
from pooled_bayes.estimators.options import INTERVALS, check_bandwidth, check_method
from pooled_bayes.estimators.smooth import Smoothing, kernel_bands
from pooled_bayes.validation import check_choice, check_level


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
        Or a fit's `data`, whose x is then that of the fit's curve. Survey weights, if it has them,
        are used.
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
    data = check_pooled(data)
    method = check_method(data, method)
    check_choice("interval", interval, INTERVALS)
    options = Smoothing(degree, kernel, check_bandwidth(bandwidth), derivative, check_level(level))
    points = check_grid(grid, data.x, x_name=data.names["x"])
    if method != "latent":
        return kernel_bands(data, method, points, options, interval)
    # Imported here so that the kernel estimators do not wait for the model's imports.
    from pooled_bayes.inference.laplace.curve_moments import adaptive_moments

    moments = adaptive_moments if adaptive else single_bandwidth_moments
    return latent_bands(data, points, options, moments).assign_attrs(adaptive=int(adaptive))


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
