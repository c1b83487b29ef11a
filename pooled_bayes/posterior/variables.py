"""A posterior's draws under their names: those that users know, and those that PyMC needs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logit

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import as_numbers, format_column
from pooled_bayes.inference.draws import Draws
from pooled_bayes.model.exposure import PREVALENCE_SD, Joint
from pooled_bayes.model.names import (
    EXPOSURE,
    PREVALENCE,
    STANDARD_PREVALENCE,
    hyperparameter_names,
    named_blocks,
    sd_name,
)
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior, remembered
from pooled_bayes.posterior.points import points_table

# "smooth" holds each smooth at these quantiles of its variable.
_SHOWN_AT = (0.05, 0.25, 0.5, 0.75, 0.95)


def posterior_of(spec: Specification, draws: Draws, options: Mapping[str, Any]) -> Posterior:
    """The posterior with its `variables`. `options` has the "level" of its intervals."""
    bare = Posterior(spec, draws, {**options, "model": spec.settings, **draws.method})
    variables = _parameters(bare)
    if exposure := _exposures_own(bare):
        variables = variables.merge(with_prefix(_parameters(exposure)))
    return replace(bare, variables=variables)


def _exposures_own(posterior: Posterior) -> Posterior | None:
    """The posterior of a pooled exposure's own model."""
    spec, draws = posterior.spec.exposure, posterior.draws
    if spec is None or draws.exposure is None:
        return None
    return Posterior(spec, Draws(draws.exposure, draws.chains), {})


def with_prefix(group: xr.Dataset) -> xr.Dataset:
    names = [name for name in group.variables if name not in ("chain", "draw")]
    return group.rename({name: f"{EXPOSURE}{name}" for name in names})


def _parameters(posterior: Posterior) -> xr.Dataset:
    spec, parameters, labelled = posterior.spec, posterior.parameters, posterior.labelled
    coefficients = parameters.mean[:, : spec.linear.width]
    variables = {"coefficient": labelled(coefficients, {"term": spec.linear.names})}
    if smooths := _smooths(posterior):
        variables["smooth"] = labelled(np.transpose([*smooths.values()]), {"point": [*smooths]})
    if sds := {term.name: spec.effect_sd(term, parameters.phi) for term in spec.random_terms}:
        variables["group_sd"] = labelled(np.transpose([*sds.values()]), {"random_effect": [*sds]})
    if spec.dispersion:
        kind, average = spec.family.dispersion, parameters.dispersion @ spec.average_dispersion_row
        variables[kind.name] = labelled(kind.reported(np, average))
    variables |= {name: labelled(values) for name, values in spec.reported(parameters).items()}
    return xr.Dataset(variables)


def _smooths(posterior: Posterior) -> dict[str, Floats]:
    """Draws of each smooth at a few points, under labels such as "s(age) at age 40"."""
    spec, draws = posterior.spec, {}
    for term in spec.mean.terms:
        if term.along is None or term.slope_of or not spec.is_number(term.along.columns[0]):
            continue
        column = term.along.columns[0]
        x = np.quantile(as_numbers(spec.pools.table[column]), _SHOWN_AT, method="nearest")
        x = np.unique(x)
        design = term.averaged(points_table(spec, column, x), spec.pools.table, spec.weight)
        values = design @ posterior.parameters.mean[:, spec.mean.where[term]].T
        for point, row in zip(format_column(x, spec.axis_name(column)), values, strict=True):
            draws[f"{term.name} at {spec.shown_name(column)} {point}"] = row
    return draws


def pymc_names(spec: Specification) -> list[str]:
    """The names of `pymc_variables`."""
    blocks = [named.name for named in named_blocks(spec)]
    names = [*hyperparameter_names(spec).values(), *blocks, *map(sd_name, spec.random_terms)]
    if spec.exposure:
        names += [EXPOSURE + name for name in pymc_names(spec.exposure)]
        names += [PREVALENCE, STANDARD_PREVALENCE]
    return names


@remembered
def pymc_variables(posterior: Posterior) -> xr.Dataset:
    """The free variables of `Model.build`, among them the random effects, and those effects'
    sds."""
    spec, phi, variables = posterior.spec, posterior.parameters.phi, {}

    def add(name: str, rows: Floats, shape: tuple[int, ...]) -> None:
        coords = {f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(shape)}
        variables[name] = posterior.labelled(rows, coords)

    for key, name in hyperparameter_names(spec).items():
        rows = phi[:, spec.where[key]]
        add(name, rows, rows.shape[1:] if rows.shape[1] > 1 else ())
    free = spec.units.scale * spec.mean.free_coefficients(posterior.parameters.mean)
    for named in named_blocks(spec):
        rows = free[:, named.block.where]
        if named.level_dim:
            variables[named.name] = posterior.labelled(rows, {named.level_dim: list(named.levels)})
        else:
            add(named.name, rows, named.shape)
    for term in spec.random_terms:
        add(sd_name(term), spec.effect_sd(term, phi), ())
    if exposure := _exposures_own(posterior):
        variables |= {str(k): v for k, v in with_prefix(pymc_variables(exposure)).items()}
    if (prevalence := posterior.draws.prevalence) is not None and posterior.joint:
        add(PREVALENCE, prevalence, ())
        add(STANDARD_PREVALENCE, logit(prevalence / posterior.joint.case_share) / PREVALENCE_SD, ())
    return xr.Dataset(variables)


def curve_at(posterior: Posterior, x: Floats) -> xr.DataArray:
    """Draws of the mean along the curve, for a person whose other variables are at their
    average."""
    curve = posterior.curve
    return posterior.labelled(posterior.mean_at(curve.table(x)), curve.coords(x))


def dose_response_at(
    posterior: Posterior, joint: Joint, x: Floats, reference: float | None = None
) -> xr.DataArray:
    """Draws of the odds ratio against the exposure `reference`, or of the difference in means."""
    curve = posterior.curve
    reference = usual_reference(posterior) if reference is None else reference
    at_reference = posterior.predictor_at(curve.table(np.array([reference])))
    effect = posterior.predictor_at(curve.table(x)) - np.repeat(at_reference, x.size, axis=1)
    kind = "odds ratio of" if joint.binary else "difference in"
    unit = joint.exposure.pools.captions.units.get(joint.name)
    against = f"{reference:g} {unit}" if unit else f"an exposure of {reference:g}"
    name = f"{kind} {curve.names['response']}, against {against}"
    draws = posterior.labelled(odds_ratio(effect) if joint.binary else effect, curve.coords(x))
    draws.attrs = {"response_name": name, "reference": float(reference)}
    # An odds ratio's mean depends on which side is the reference, and its logarithm's does not.
    return draws.assign_attrs(summary_scale="log") if joint.binary else draws


def usual_reference(posterior: Posterior) -> float:
    """About the median exposure."""
    return two_digits(np.median(posterior.curve.x))


def two_digits(value: Any) -> float:
    return float(f"{value:.2g}")


def odds_ratio(log_odds: Any) -> Any:
    """Capped where its square would overflow."""
    return np.exp(np.minimum(log_odds, 300))


@remembered
def curve_on_grid(posterior: Posterior) -> xr.DataArray:
    """What the fit's `bands` summarise."""
    if "curve" in posterior.variables:
        return posterior.variables["curve"]
    if posterior.joint:
        return dose_response_at(posterior, posterior.joint, posterior.curve.grid)
    return curve_at(posterior, posterior.curve.grid)
