"""The kernel density of the regressors, with cluster-robust standard errors."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from pooled_bayes.clustered import bandwidth as rules
from pooled_bayes.clustered.data import ClusteredData, Columns, check_clustered, data_attrs
from pooled_bayes.clustered.local import Smoother
from pooled_bayes.clustered.points import Points
from pooled_bayes.smoothing.kernels import check_kernel
from pooled_bayes.validation import check_level


def density(
    data: ClusteredData,
    *,
    bandwidth: ArrayLike | str = "auto",
    grid: Columns | None = None,
    level: float = 0.95,
    kernel: str = "epanechnikov",
) -> xr.Dataset:
    """Estimate the density of the regressors, as in Section 3 of [1]_.

    Parameters
    ----------
    data, grid, level, kernel
        As in `smooth`.
    bandwidth : float, list of float or "auto"
        "auto" is the bandwidth that would be best for normal regressors.

    Returns
    -------
    xarray.Dataset
        Bands as from `smooth`. `sd` is the delete-a-cluster jackknife's. The limits do not allow
        for smoothing bias, which halves the estimate at a hard edge of the data.

    References
    ----------
    .. [1] Shimizu. Nonparametric regression under cluster sampling.

    Examples
    --------
    >>> import numpy as np
    >>> import pooled_bayes as pb
    >>> x, noise = np.linspace(0, 10, 200), np.random.default_rng(1).normal(0, 0.3, 200)
    >>> data = pb.clustered.ClusteredData(x, np.sin(x) + noise, cluster=np.arange(200) % 20)
    >>> bands = pb.clustered.density(data, grid=[5])
    >>> round(bands["estimate"].item(), 1)
    0.1
    """
    points, level = Points.checked(check_clustered(data), grid), check_level(level)
    smoother, size = Smoother(data, check_kernel(kernel)), data.cluster_size
    if isinstance(bandwidth, str) and bandwidth == "auto":
        widths = rules.reference_bandwidths(data.regressors, smoother.kernel)
    else:
        widths = rules.check_widths(data, bandwidth)
    estimate, sd = np.empty((2, len(points.values)))
    for at, point in enumerate(points.values):
        rows, weight = smoother.window(point, widths)
        estimate[at] = weight.sum() / data.n_rows
        own = np.bincount(smoother.sample.group[rows], weight, minlength=data.n_clusters)
        sd[at] = np.linalg.norm((own - size * estimate[at]) / (data.n_rows - size))
    half = stdtrit(data.n_clusters - 1, 0.5 + level / 2) * sd
    attrs = {"method": "kernel-density", "bandwidth": rules.as_attribute(widths), "kernel": kernel}
    attrs = data_attrs(data) | attrs | {"response_name": "density"}
    return points.bands(
        estimate, sd, (np.maximum(estimate - half, 0), estimate + half), level, attrs
    )
