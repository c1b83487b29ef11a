"""The latent model as a deterministic estimator, for `smooth`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData, as_pools, with_values
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.pure import best_bandwidth, pure_fit
from pooled_bayes.estimators.latent.survey import (
    likelihood_powers,
    pilot_columns,
    warn_of_weights_within,
)
from pooled_bayes.estimators.options import check_degree
from pooled_bayes.estimators.smooth import Smoothing
from pooled_bayes.results.bands import make_bands, name_attrs
from pooled_bayes.smoothing.basis import default_basis
from pooled_bayes.smoothing.kernels import check_kernel


class Moments(NamedTuple):
    """The curve's posterior mean and variance at some points, and the bandwidth that was used."""

    mean: Floats
    variance: Floats
    bandwidth: float


def single_bandwidth_moments(data: PooledData, points: Floats, options: Smoothing) -> Moments:
    """Those of the model whose bandwidth does all the smoothing."""
    degree, kernel = int(options.degree or 0), options.kernel
    center, scale = data.pool_value.mean(), data.pool_value.std() or 1.0
    values, weights = (data.pool_value - center) / scale, np.ones(data.n_pools)
    if data.weight is not None:
        cell, pilot = np.zeros(data.n_people, np.intp), pilot_columns(data.x)
        warn_of_weights_within(pools := as_pools(data))
        weights = likelihood_powers(pools, values, x=data.x, cell=cell, pilot=pilot)
    bandwidth = options.bandwidth or best_bandwidth(data, values, weights, degree, kernel)
    basis = default_basis(data.x, degree, kernel, bandwidth)
    fit, rows = pure_fit(data, values, weights, basis), basis(points, options.derivative)
    mean = scale * rows @ fit.coefficients + (0 if options.derivative else center)
    variance = scale**2 * np.sum(rows @ fit.covariance() * rows, axis=1)
    return Moments(mean, variance, basis.bandwidth)


def latent_bands(
    data: PooledData,
    points: Floats,
    options: Smoothing,
    moments: Callable[[PooledData, Floats, Smoothing], Moments] = single_bandwidth_moments,
) -> xr.Dataset:
    """The curve's posterior mean and sd, for everyone together and with normal limits."""
    degree, derivative = check_degree("latent", options.degree, options.derivative)
    if derivative > degree:
        raise InputError(f"`derivative`={derivative} needs a `degree` of at least {derivative}.")
    kernel = check_kernel(options.kernel).name
    data = with_values(data, data.pool_value)
    data.group = data.covariates = None
    checked = replace(options, degree=degree, kernel=kernel, derivative=derivative)
    mean, variance, bandwidth = moments(data, points, checked)
    return make_bands(
        {"x": points},
        estimate=mean,
        sd=np.sqrt(np.maximum(variance, 0)),
        level=options.level,
        attrs={
            "method": "latent",
            "bandwidth": bandwidth,
            "degree": degree,
            "kernel": kernel,
            "derivative": derivative,
            "design": data.design,
            "n_pools_dropped": data.n_pools_dropped,
            **name_attrs(data.names),
        },
    )
