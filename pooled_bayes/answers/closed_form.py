"""The closed-form estimators on a fit's own pools, to set beside its posterior."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.answers.answer import Answer
from pooled_bayes.answers.cells import FIGURES
from pooled_bayes.answers.distributions import population_means
from pooled_bayes.answers.reading import curve_points
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.pooled import PooledData, with_values
from pooled_bayes.errors import InputError, PooledBayesWarning
from pooled_bayes.estimators.latent.bands import latent_bands
from pooled_bayes.estimators.options import METHODS, RECOMMENDED, check_method
from pooled_bayes.estimators.smooth import Smoothing, kernel_bands
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.variables import Variable
from pooled_bayes.posterior.core import Posterior, remembered
from pooled_bayes.posterior.points import points_table
from pooled_bayes.posterior.residuals import some_pools
from pooled_bayes.validation import check_choice, several


def pooled_by(spec: Specification, column: str, by: Variable | None = None) -> PooledData:
    """The pools with one covariate, as the kernel estimators and the plots take them."""
    pools = spec.pools
    if not pools.share.all():
        raise InputError(
            "The kernel estimators need pools that hold everyone once, unlike an array."
        )
    group = None if by is None else np.array(by.levels)[by(pools.table)]
    names = {**pools.names, "x": spec.axis_name(column)}
    return PooledData._along(pools, as_numbers(pools.table[column]), group, names)


def ungrouped(data: PooledData, values: Floats) -> PooledData:
    """The pools with these values, and without what a kernel estimator cannot use."""
    other = with_values(data, values)
    other.group = other.covariates = None
    return other


@remembered
def filled_values(posterior: Posterior) -> Floats:
    """The pools' values, with a censored pool at its posterior mean."""
    observation = posterior.spec.observation
    return observation.filled_values(posterior.rng("filled"), some_pools(posterior))


def _estimate(
    data: PooledData, method: str, grid: Floats, options: Smoothing, interval: str
) -> xr.Dataset:
    if (method := check_method(data, method)) == "latent":
        return latent_bands(data, grid, options)
    return kernel_bands(data, method, grid, options, interval)


def kernel_estimate(data: PooledData, grid: Floats, bandwidth: float | None = None) -> xr.Dataset:
    """The single-bandwidth estimator that is consistent under the design."""
    with warnings.catch_warnings():
        # An edge of the search or an empty window leaves it valid where it has a value.
        warnings.simplefilter("ignore", PooledBayesWarning)
        return _estimate(data, "auto", grid, Smoothing(bandwidth=bandwidth), "plain")


def marginal_curve(posterior: Posterior, x: Floats) -> Answer:
    """The mean of everyone at each x, which is what an estimator with one covariate estimates."""
    table = points_table(posterior.spec, posterior.curve.along, x)
    means, which = population_means(posterior, table)
    return Answer.of(posterior, posterior.labelled(means, {"x": x}, which))


def beside_estimators(
    posterior: Posterior, grid: ArrayLike | None, methods: str | Sequence[str] | None
) -> xr.Dataset:
    """Bands over (`estimator`, `x`), led by the posterior's."""
    if posterior.joint or posterior.spec.observation.direct_estimates is None:
        raise InputError(
            "The closed-form estimators are for the mean of a response that was measured in pools. "
            "`check()` compares this fit with the reference that suits it."
        )
    x = curve_points(posterior, grid)
    data = ungrouped(pooled_by(posterior.spec, posterior.curve.along), filled_values(posterior))
    usual = list(dict.fromkeys([RECOMMENDED[data.design], "latent"]))
    names = [check_choice("methods", name, METHODS) for name in several(methods)] or usual
    bands, options = (
        {"posterior": marginal_curve(posterior, x).bands()},
        Smoothing(level=posterior.level),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The cross-validation criterion is least on the upper")
        bands |= {name: _estimate(data, name, x, options, "bias-aware") for name in names}
    each = [one[list(FIGURES)].drop_attrs() for one in bands.values()]
    stacked = xr.concat(each, pd.Index(list(bands), name="estimator", dtype=object))
    attrs = {k: bands["posterior"].attrs[k] for k in ("x_name", "response_name", "level")}
    return stacked.assign_coords(estimator=list(bands)).assign_attrs(attrs, design=data.design)
