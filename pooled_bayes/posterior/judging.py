"""Check a latent posterior against the closed form and against the kernel estimators."""

import warnings

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData, mix, with_values
from pooled_bayes.errors import InputError, PooledBayesWarning
from pooled_bayes.estimators.latent.averaging import find_mode, small_matrices
from pooled_bayes.estimators.smooth import smooth
from pooled_bayes.posterior import check
from pooled_bayes.posterior.parameters import hyperparameters
from pooled_bayes.posterior.specification import Specification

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


def theta_rows(spec: Specification, x: Floats) -> Floats:
    """The matrix that turns θ into each group's curve at `x`, in standard units."""
    width = spec.basis.size + spec.model.extra_map[0].size
    return (spec.model.split(np.eye(width))[0] @ spec.basis(x).T).reshape(width, -1).T


def exactness(spec: Specification, draws: xr.Dataset, *, independent: bool) -> check.Part:
    """Judge the draws of the curve at some points of its grid."""
    if spec.not_gaussian:
        return check.not_checked("Exactness", f"There is no closed form with {spec.not_gaussian}.")
    points = np.unique(np.linspace(0, draws.sizes["x"] - 1, _POINTS).round().astype(int))
    curve, phi = draws["curve"].isel(x=points), hyperparameters(spec, draws)
    values = spec.units.standardise(curve.to_numpy()).reshape(*phi.shape[:2], -1)
    rows = theta_rows(spec, curve["x"].to_numpy())
    return against_closed_form(spec, rows, values, phi, independent=independent)


def against_closed_form(
    spec: Specification, rows: Floats, values: Floats, phi: Floats, *, independent: bool
) -> check.Part:
    """Standardise the draws `values` of `rows` @ θ by the closed form at each one's own φ."""
    wanted = int(np.clip(_EXACTNESS_BUDGET // spec.data.n_pools, 40, 1000))
    step, evidence = max(phi[..., 0].size // wanted, 1), spec.evidence()
    scores, phi = values[:, ::step].copy(), phi[:, ::step]
    with small_matrices():
        for index in np.ndindex(phi.shape[:2]):
            exact = evidence.conditional(phi[index])
            scores[index] = (scores[index] - rows @ exact.mean) / np.sqrt(exact.variance(rows))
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


def normal_judge(spec: Specification, values: Floats, means: Floats) -> check.Judge:
    """The same for the normal closed form, whose mean needs no distribution, in each group."""
    data = with_values(spec.data, values)
    normal = Specification(data)
    evidence, x = normal.evidence(), inner_points(data.x)
    mode, rows = find_mode(evidence), theta_rows(normal, x)
    fit = evidence.conditional(mode)
    residuals = (values - mix(data, means)) / normal.units.scale
    score = (evidence.weights / evidence.pool_variance(mode) * residuals) @ evidence.design
    gap = rows @ np.linalg.solve(fit.factor.T, np.linalg.solve(fit.factor, score))
    errors = gap / np.sqrt(fit.variance(rows))
    return check.Judge("the normal closed form", np.resize(x, errors.size), errors)


def agreement(spec: Specification, values: Floats, means: Floats) -> check.Part:
    """Judge each person's posterior mean by pool `values` in which censored ones are filled in."""
    try:
        judges = [kernel_judge(plain(spec.data, values), mix(spec.data, means))]
        if not spec.family.linear:
            judges.append(normal_judge(spec, values, means))
    except InputError as error:
        return check.not_checked("Agreement", f"No kernel estimate could be made. {error}")
    other = "lognormal" if spec.family.linear else "normal"
    advice = (
        "The pools there lie away from the posterior curve. Look at `plot()` for a few extreme "
        f'pools or a sharp feature, and try family="{other}" or a smaller `bandwidth`.'
    )
    return check.check_agreement(judges, spec.data.names["x"], advice)
