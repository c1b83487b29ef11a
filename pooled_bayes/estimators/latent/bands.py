"""The latent model as a deterministic estimator, for `smooth`."""

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData, with_values
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.pure import best_bandwidth, pure_fit
from pooled_bayes.estimators.latent.survey import likelihood_powers, pilot_columns
from pooled_bayes.results.bands import make_bands, name_attrs
from pooled_bayes.smoothing.basis import default_basis


def latent_bands(
    data: PooledData,
    *,
    grid: Floats,
    level: float,
    degree: int,
    kernel: str,
    bandwidth: float | None,
    derivative: int,
    adaptive: bool,
) -> xr.Dataset:
    """The curve's posterior mean and sd, for everyone together and with normal limits."""
    if derivative > degree:
        raise InputError(f"`derivative`={derivative} needs a `degree` of at least {derivative}.")
    data = with_values(data, data.pool_value)
    data.group = data.covariates = None
    if adaptive:
        from pooled_bayes.inference.laplace.curve_moments import curve_moments

        basis = default_basis(data.x, degree, kernel, bandwidth)
        mean, variance = curve_moments(data, basis, basis(grid, derivative))
    else:
        center, scale = data.pool_value.mean(), data.pool_value.std() or 1.0
        values, cell = (data.pool_value - center) / scale, np.zeros(data.n_people, np.intp)
        weights = np.ones(data.n_pools)
        if data.weight is not None:
            pilot = pilot_columns(data.x)
            weights = likelihood_powers(Pools.of(data), values, x=data.x, cell=cell, pilot=pilot)
        bandwidth = bandwidth or best_bandwidth(data, values, weights, degree, kernel)
        basis = default_basis(data.x, degree, kernel, bandwidth)
        fit, rows = pure_fit(data, values, weights, basis), basis(grid, derivative)
        mean = scale * rows @ fit.coefficients + (0 if derivative else center)
        variance = scale**2 * np.sum(rows @ fit.covariance() * rows, axis=1)
    return make_bands(
        {"x": grid},
        estimate=mean,
        sd=np.sqrt(np.maximum(variance, 0)),
        level=level,
        attrs={
            "method": "latent",
            "bandwidth": basis.bandwidth,
            "degree": degree,
            "kernel": kernel,
            "derivative": derivative,
            "adaptive": adaptive,
            "design": data.design,
            "n_pools_dropped": data.n_pools_dropped,
            **name_attrs(data.names),
        },
    )
