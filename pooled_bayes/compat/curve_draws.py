"""The variables under which `fit` keeps its draws, and the parameters that they stand for.

docs/reference/storage.md lists them. All are on the link scale, in the response's units.
"""

from typing import Any

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.observation.mean import LOG_ASSAY_VARIANCE
from pooled_bayes.model.specification import DISPERSION, Parameters
from pooled_bayes.model.terms.dispersion import DISPERSION_KNOTS
from pooled_bayes.model.terms.smooth import SMOOTHING_KNOTS
from pooled_bayes.posterior.core import flat
from pooled_bayes.results.bands import DRAWS


def _average_person(spec: CurveSpecification) -> Floats:
    """The linear term's columns, averaged over the population."""
    return spec.weight @ spec.linear.design(spec.pools.table) / spec.weight.sum()


def named(spec: CurveSpecification, draws: Parameters, chains: int) -> xr.Dataset:
    """Name draws that have a row for each draw, chain after chain."""
    phi, basis, group = draws.phi, spec.basis, spec.data.group
    linear, curves = (draws.mean[:, spec.mean.where[term]] for term in (spec.linear, spec.curve))
    level = linear @ _average_person(spec)
    curves = curves.reshape(len(draws), -1, basis.size) + level[:, None, None] * basis.constant
    n_knots = DISPERSION_KNOTS if spec.curve.adaptive else 1
    intercept, walk, offsets = np.split(draws.dispersion, [1, 1 + n_knots * (n_knots > 1)], axis=1)
    own = {name: phi[:, spec.where["curve", name]] for name in spec.curve.hyperpriors}

    found: dict[str, Any] = {
        "log_variance": (["spread_knot"], intercept + walk if n_knots > 1 else intercept)
    }
    coords: dict[str, Any] = {
        "spread_knot": np.linspace(basis.low, basis.high, n_knots),
        "term": np.arange(basis.size),
    }
    if spec.curve.adaptive:
        found["log_stiffness"] = (["stiffness_knot"], own["log_stiffness"])
        coords["stiffness_knot"] = np.linspace(basis.low, basis.high, SMOOTHING_KNOTS)
    if spec.curve.adaptive and basis.degree:
        found["log_tension"] = (["order"], own["log_tension"])
        coords["order"] = np.arange(1, basis.degree + 1)
    if group is not None:
        found["group_log_variance"] = (["group"], offsets)
        found["group_sd"] = ([], spec.units.scale * np.exp(-own["group_log_precision"][:, 0] / 2))
        found["group_log_stiffness"] = ([], own["group_log_stiffness"][:, 0])
        coords["group"] = np.unique(group)
    found["coefficients"] = (
        (["term"], curves[:, 0]) if group is None else (["group", "term"], curves)
    )
    if spec.linear.width > 1:
        found["effect"], coords["covariate"] = (["covariate"], linear[:, 1:]), spec.linear.names[1:]
    values = spec.values(phi)
    scalars = {name: values[name] for name in spec.family.parameters}
    for name, value in (scalars | spec.reported(draws)).items():
        found[name] = ([], value[:, 0])
    shape = (chains, len(draws) // chains)
    variables = {
        k: ((*DRAWS, *dims), v.reshape(*shape, *v.shape[1:])) for k, (dims, v) in found.items()
    }
    return xr.Dataset(variables, {**dict(zip(DRAWS, map(np.arange, shape), strict=True)), **coords})


def likelihood_parameters(spec: CurveSpecification, draws: xr.Dataset) -> Floats:
    """φ with the scalar parameters of the likelihood in their places, and zeros elsewhere."""
    phi = np.zeros((draws.sizes["chain"] * draws.sizes["draw"], spec.hyperprior.mean.size))
    for name in spec.family.parameters:
        phi[:, spec.where[name]] = flat(draws[name])
    if LOG_ASSAY_VARIANCE in spec.where:
        squares = [flat(draws[n]) ** 2 if n in draws else None for n in ("assay_sd", "assay_cv")]
        variance = spec.family.noise(np, Summary(0.0), *squares)  # type: ignore[attr-defined]
        phi[:, spec.where[LOG_ASSAY_VARIANCE]] = np.log(variance)
    return phi


def parameters(spec: CurveSpecification, draws: xr.Dataset) -> Parameters:
    """Undo `named`."""
    phi, knots = likelihood_parameters(spec, draws), flat(draws["log_variance"])
    nothing, level = knots[:, :0], knots.mean(axis=1, keepdims=True)
    effects = flat(draws["effect"]) if "effect" in draws else nothing
    mean = np.c_[-effects @ _average_person(spec)[1:], effects, flat(draws["coefficients"])]
    offsets = flat(draws["group_log_variance"]) if "group_log_variance" in draws else nothing
    dispersion = np.c_[level, knots - level if spec.curve.adaptive else nothing, offsets]
    assert spec.dispersion is not None
    free = dispersion - np.eye(dispersion.shape[1])[0] * spec.dispersion.units.center
    phi[:, spec.where[DISPERSION]] = free @ np.linalg.pinv(spec.dispersion.transform.toarray()).T
    for name in spec.curve.hyperpriors:
        if name == "group_log_precision":
            phi[:, spec.where["curve", name]] = -2 * np.log(
                flat(draws["group_sd"]) / spec.units.scale
            )
        elif name in draws:
            phi[:, spec.where["curve", name]] = flat(draws[name])
    return Parameters(mean, dispersion, phi)
