"""Check a latent posterior against the closed form and against the kernel estimators."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import cho_solve

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData, with_values
from pooled_bayes.errors import InputError, PooledBayesWarning
from pooled_bayes.estimators.smooth import smooth
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior import check
from pooled_bayes.smoothing.dense import small_matrices

_POINTS = 21
# Pools times draws for which the closed form is recomputed.
_EXACTNESS_BUDGET = 1_000_000


def inner_points(x: Floats) -> Floats:
    """Points over the central 95% of x, where a kernel estimator has data on both sides."""
    return np.unique(np.quantile(x, np.linspace(0.025, 0.975, _POINTS)))


def plain(data: PooledData, values: Floats) -> PooledData:
    """The pools with these values, and without what a kernel estimator cannot use."""
    other = with_values(data, values)
    other.group = other.covariates = None
    return other


def kernel_estimate(data: PooledData, grid: Floats, like: xr.Dataset | None = None) -> xr.Dataset:
    """The single-bandwidth estimator that is consistent under the design.

    With `like`, an earlier estimate, it is the same linear smoother applied to other values.
    """
    with warnings.catch_warnings():
        # An edge of the search or an empty window leaves it valid where it has a value.
        warnings.simplefilter("ignore", PooledBayesWarning)
        bandwidth = "auto" if like is None else like.attrs["bandwidth"]
        return smooth(data, grid=grid, bandwidth=bandwidth, adaptive=False, interval="plain")


def exactness(
    spec: Specification, rows: Floats, values: Floats, phi: Floats, *, independent: bool
) -> check.Part:
    """Standardise the draws `values` of `rows` @ coefficients by the closed form at each one's own
    φ. Both are over (chain, draw, entry)."""
    evidence = Evidence(spec, np.zeros(spec.mean.size), phi[0, 0])
    wanted = int(
        np.clip(_EXACTNESS_BUDGET // (spec.pools.n_pools + spec.mean.size**2 // 20), 40, 1000)
    )
    step, free = max(phi.shape[0] * phi.shape[1] // wanted, 1), rows @ spec.mean.transform
    scores, phi = values[:, ::step] - spec.units.center * rows[:, 0], phi[:, ::step]
    with small_matrices():
        for index in np.ndindex(phi.shape[:2]):
            exact = evidence.conditional(phi[index])
            scores[index] = (scores[index] - free @ exact.mean) / np.sqrt(exact.variance(free))
    return check.check_exactness(scores, "the closed form", independent=independent)


def kernel_judge(data: PooledData, fitted: Floats) -> check.Judge:
    """The kernel estimate's gap from what it would be if the pools held their `fitted` values.

    The estimator is linear, so that gap is its estimate for the residuals, and its smoothing bias
    cancels.
    """
    x = inner_points(data.x)
    estimate = kernel_estimate(data, x)
    gap = kernel_estimate(with_values(data, data.pool_value - fitted), x, estimate)["estimate"]
    sd = np.maximum(estimate["sd"].to_numpy(), 1e-4 * data.pool_value.std())
    method = {"latent": "single-bandwidth latent"}.get(m := estimate.attrs["method"], m)
    return check.Judge(f"the {method} kernel estimator", x, gap.to_numpy() / sd)


def normal_judge(data: PooledData, fitted: Floats) -> check.Judge:
    """The same for the normal closed form, whose mean needs no distribution, in each group."""
    spec, x = CurveSpecification(data), inner_points(data.x)
    mode, scale = find_mode(spec), spec.units.scale
    groups = [] if data.group is None else [spec.pools.table[["group"]].drop_duplicates()]
    table = (
        groups[0].merge(pd.DataFrame({"x": x}), how="cross") if groups else pd.DataFrame({"x": x})
    )
    rows = spec.mean.averaged(
        spec.mean.transform.toarray().T, table, spec.pools.table, data.share
    ).T
    evidence, fit = mode.evidence, mode.conditional
    precision = spec.powers / (np.exp(evidence.summary(mode.phi).log_dispersion) + 1e-8 * scale**2)
    score = evidence.design.transposed(precision * (data.pool_value - fitted))
    errors = rows @ cho_solve((fit.factor, True), score) / np.sqrt(fit.variance(rows))
    return check.Judge("the normal closed form", np.resize(x, errors.size), errors)


def agreement(spec: Specification, data: PooledData, values: Floats, fitted: Floats) -> check.Part:
    """Judge the pools' `fitted` means by their `values`, in which censored ones are filled in."""
    family: Any = spec.family
    try:
        judges = [kernel_judge(plain(data, values), fitted)]
        if not family.gaussian:
            judges.append(normal_judge(with_values(data, values), fitted))
    except InputError as error:
        return check.not_checked("Agreement", f"No kernel estimate could be made. {error}")
    advice = (
        "The pools there lie away from the posterior curve. Look at `plot()` for a few extreme "
        f'pools or a sharp feature, and try family="{family.alternative}" or a smaller `bandwidth`.'
    )
    return check.check_agreement(judges, data.names["x"], advice)
