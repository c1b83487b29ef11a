"""The latent model as a deterministic estimator, for `smooth`."""

import copy

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.averaging import importance_draws, small_matrices
from pooled_bayes.estimators.latent.evidence import Evidence
from pooled_bayes.estimators.latent.model import LatentModel, Units, default_basis
from pooled_bayes.estimators.latent.pure import best_bandwidth, pure_fit
from pooled_bayes.estimators.latent.survey import likelihood_weights
from pooled_bayes.model.priors import Priors
from pooled_bayes.results.bands import make_bands, name_attrs

_MIXTURE_SIZE = 300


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
    data = copy.copy(data)
    data.group = data.covariates = None
    units = Units.of(data, data.pool_value)
    values = units.standardise(data.pool_value)
    weights = likelihood_weights(data, values)
    if adaptive:
        basis = default_basis(data.x, degree, kernel, bandwidth)
        evidence = Evidence(LatentModel(data, basis, Priors(), weights=weights), values)
        mean, variance = _mixture_moments(evidence, basis(grid, derivative))
    else:
        bandwidth = bandwidth or best_bandwidth(data, values, weights, degree, kernel)
        basis = default_basis(data.x, degree, kernel, bandwidth)
        fit, rows = pure_fit(data, values, weights, basis), basis(grid, derivative)
        mean, variance = rows @ fit.coefficients, np.sum(rows @ fit.covariance() * rows, axis=1)
    return make_bands(
        {"x": grid},
        estimate=units.scale * mean + (0 if derivative else units.center),
        sd=units.scale * np.sqrt(np.maximum(variance, 0)),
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


def _mixture_moments(evidence: Evidence, rows: Floats) -> tuple[Floats, Floats]:
    # The random numbers only place the nodes of a quadrature, so they are the same every time.
    rng = np.random.default_rng(0)
    draws = importance_draws(evidence, rng)
    share = draws.counts(_MIXTURE_SIZE, rng) / _MIXTURE_SIZE
    first, second = np.zeros((2, len(rows)))
    with small_matrices():
        origin = rows @ evidence.conditional(draws.held[np.argmax(share)]).mean
        for k in np.flatnonzero(share):
            fit = evidence.conditional(draws.held[k])
            away = rows @ fit.mean - origin
            first += share[k] * away
            second += share[k] * (away**2 + fit.variance(rows))
    return origin + first, second - first**2
