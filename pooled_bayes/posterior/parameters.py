"""The sampler's θ and φ as named variables in the response's units, and back."""

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.posterior.specification import Specification

DRAWS = ("chain", "draw")


def named(spec: Specification, theta: Floats, phi: Floats) -> xr.Dataset:
    """Name draws of shape (chain, draw, entry). All are on the family's link scale."""
    model, units, basis = spec.model, spec.units, spec.basis
    coefficients, effects = model.split(theta)
    coefficients = units.scale * coefficients
    coefficients[..., :: basis.degree + 1] += units.center
    draws = named_hyperparameters(spec, phi)
    draws["coefficients"] = ((*DRAWS, "group", "term"), coefficients)
    draws.coords["term"] = np.arange(basis.size)
    if not model.groups.n_contrasts:
        draws["coefficients"] = draws["coefficients"].squeeze("group")
    if model.covariates.names:
        draws["effect"] = ((*DRAWS, "covariate"), units.scale * effects)
        draws.coords["covariate"] = model.covariates.names
    return draws


def named_hyperparameters(spec: Specification, phi: Floats) -> xr.Dataset:
    model, scale = spec.model, spec.units.scale
    part = {name: phi[..., where] for name, where in model.where.items()}
    draws = xr.Dataset(
        {"log_variance": ((*DRAWS, "spread_knot"), part["spread"] + 2 * np.log(scale))},
        coords={
            "chain": np.arange(phi.shape[0]),
            "draw": np.arange(phi.shape[1]),
            "spread_knot": model.spread_basis.knots,
        },
    )
    if model.adaptive:
        draws["log_stiffness"] = ((*DRAWS, "stiffness_knot"), part["stiffness"])
        draws.coords["stiffness_knot"] = model.stiffness_basis.knots
    if model.adaptive and spec.basis.degree:
        draws["log_tension"] = ((*DRAWS, "order"), part["tension"])
        draws.coords["order"] = np.arange(1, spec.basis.degree + 1)
    if model.groups.n_contrasts:
        offsets = part["group_spread"] @ model.groups.contrasts.T
        draws["group_log_variance"] = ((*DRAWS, "group"), offsets)
        draws["group_sd"] = (DRAWS, scale * np.exp(-0.5 * part["group_precision"][..., 0]))
        draws["group_log_stiffness"] = (DRAWS, part["group_stiffness"][..., 0])
        draws.coords["group"] = model.groups.labels
    return draws


def hyperparameters(spec: Specification, draws: xr.Dataset) -> Floats:
    """φ, of shape (chain, draw, entry), from the variables that `named` made."""
    model, scale = spec.model, spec.units.scale
    part = {"spread": draws["log_variance"].to_numpy() - 2 * np.log(scale)}
    if model.adaptive:
        part["stiffness"] = draws["log_stiffness"].to_numpy()
        part["tension"] = np.asarray(draws.get("log_tension", part["stiffness"][..., :0]))
    if model.groups.n_contrasts:
        to_free = np.linalg.pinv(model.groups.contrasts).T
        part["group_spread"] = draws["group_log_variance"].to_numpy() @ to_free
        part["group_precision"] = -2 * np.log(draws["group_sd"].to_numpy()[..., None] / scale)
        part["group_stiffness"] = draws["group_log_stiffness"].to_numpy()[..., None]
    return np.concatenate([part[name] for name in model.where], axis=-1)
