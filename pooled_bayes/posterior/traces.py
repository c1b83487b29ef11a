"""A posterior from the draws that PyMC made of `Model.build`, perhaps extended or intervened on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.inference.exposure.likelihood import pointwise
from pooled_bayes.inference.exposure.unknowns import state_of
from pooled_bayes.inference.stack import as_tree
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.names import (
    EXPOSURE,
    PREVALENCE,
    hyperparameter_names,
    named_blocks,
    sd_name,
)
from pooled_bayes.model.specification import DISPERSION, Parameters, Specification
from pooled_bayes.posterior.core import Posterior, flat
from pooled_bayes.posterior.files import INTERNAL, LIKELIHOOD, likelihood_name
from pooled_bayes.posterior.variables import posterior_of, pymc_names
from pooled_bayes.results.bands import DRAWS

_PREDICTOR = "linear_predictor"
# An old PyMC also keeps each variable in the sampler's own coordinates, under such a name.
_TRANSFORMED = "__"
_COMPARED_DRAWS = 5
# At so many draws, the error of a pooled exposure's log-likelihood must have an sd under this.
_INTEGRATED_DRAWS, _MOST_ERROR = 20, 0.5


@dataclass(frozen=True, eq=False)
class _Trace:
    """`pymc.do` moves a variable from the `sampled` ones to the `constants`."""

    sampled: xr.Dataset
    constants: xr.Dataset
    prefix: str = ""

    def is_fixed(self, name: str) -> bool:
        return name not in self.sampled and name in self.constants

    def rows(self, name: str, width: int = 1) -> Floats:
        """A row for each draw."""
        name = self.prefix + name
        if name in self.sampled:
            rows = flat(self.sampled[name].transpose(*DRAWS, ...))
        elif name in self.constants:
            n_draws = self.sampled.sizes["chain"] * self.sampled.sizes["draw"]
            rows = np.tile(np.ravel(self.constants[name]).astype(float), (n_draws, 1))
        else:
            raise InputError(
                f"The trace has no variable {name!r}. Sample this model's own `build()`, and keep "
                "all its variables: leave out `var_names`."
            )
        if rows.shape[1] != width:
            raise InputError(
                f"In the trace {name!r} has {rows.shape[1]:,} entries, and in this model "
                f"{width:,}. Give a trace of this model's own `build()`."
            )
        return rows


def from_trace(spec: Specification, trace: Any, level: float) -> Posterior:
    """Its `variables` include those that the user added."""
    groups = _groups(trace)
    given = _Trace(groups["posterior"], groups.get("constant_data", xr.Dataset()))
    _require_same_study(spec, groups)
    parameters = _parameters(spec, given)
    _require_same_predictor(spec, given, parameters)
    sizes, stats = given.sampled.sizes, _sampler_statistics(groups)
    sampling = {"chains": sizes["chain"], "draws": sizes["draw"], "seed": None}
    draws = Draws(parameters, sizes["chain"], stats, method={"inference": "pymc", **sampling})
    if joint := Joint.of(spec):
        draws = _with_exposure(joint, given, draws)
    options = {"level": level, "latent": "integrated", "entropy": _entropy(parameters)}
    posterior = posterior_of(spec, draws, options)

    own = {*pymc_names(spec), *posterior.variables, _PREDICTOR}
    if INTERNAL in groups:  # it is a fit's `idata`
        own.add("curve")
    added = [n for n in map(str, given.sampled) if n not in own and not n.endswith(_TRANSFORMED)]
    changes = {"added": added, "fixed": sorted(filter(given.is_fixed, map(str, own)))}
    variables = posterior.variables.merge(_added_variables(posterior, given.sampled[added]))
    return replace(posterior, options={**posterior.options, **changes}, variables=variables)


def _with_exposure(joint: Joint, trace: _Trace, draws: Draws) -> Draws:
    """The outcome's `draws`, with those of the exposure's model and of the prevalence."""
    exposure = _parameters(joint.exposure, replace(trace, prefix=EXPOSURE))
    prevalence = trace.rows(PREVALENCE) if joint.learns_prevalence else None
    draws, found = replace(draws, exposure=exposure, prevalence=prevalence), JointMode.of(joint)
    which = np.arange(0, len(draws), len(draws) // _INTEGRATED_DRAWS + 1)
    sampled = found.likelihood.of_pools(joint.exposure.members, state_of(joint, draws, which))
    if not np.std((sampled - pointwise(joint, draws, which)) @ joint.exposure.powers) < _MOST_ERROR:
        warn(
            f"The trace lies far from this model's own posterior, around which `build` integrates "
            f"the members' {joint.name} out. Its likelihood was inexact, so any answer may be off. "
            "Intervene with values nearer to those of a fit."
        )
    return replace(draws, method={**draws.method, **found.figures()})


def _entropy(parameters: Parameters) -> int:
    """So that one trace always gives the same answers, and two traces independent ones."""
    return int(np.random.default_rng(parameters.mean[-1].copy().view(np.uint64)).integers(2**63))


def _groups(trace: Any) -> dict[str, xr.Dataset]:
    known = isinstance(trace, xr.DataTree) or hasattr(trace, "to_datatree")
    groups = {k: v.to_dataset() for k, v in as_tree(trace).children.items()} if known else {}
    if not set(DRAWS) <= set(groups.get("posterior", xr.Dataset()).dims):
        raise InputError(
            "`trace` must be what `pymc.sample` returns, with a group 'posterior' over chain and "
            f"draw; got {'one without' if known else f'a {type(trace).__name__}'}."
        )
    return groups


def _sampler_statistics(groups: dict[str, xr.Dataset]) -> xr.Dataset | None:
    if "diverging" not in (stats := groups.get("sample_stats", xr.Dataset())):
        return None
    kept = stats[[n for n, v in stats.items() if v.dims == DRAWS and v.dtype.kind in "biuf"]]
    return kept.drop_attrs().assign_coords({dim: np.arange(stats.sizes[dim]) for dim in DRAWS})


def _parameters(spec: Specification, trace: _Trace) -> Parameters:
    """From the free variables, overruled by the named ones through which the likelihood reads
    them. The two differ only after an intervention."""
    blocks = [trace.rows(named.name, int(np.prod(named.shape))) for named in named_blocks(spec)]
    theta = np.hstack(blocks) / spec.units.scale
    phi = np.zeros((len(theta), spec.hyperprior.mean.size))
    for key, name in hyperparameter_names(spec).items():
        phi[:, spec.where[key]] = trace.rows(name, spec.hyperpriors[key].mean.size)
    for term in spec.random_terms:
        sd = trace.rows(sd_name(term)) / spec.units.scale
        phi[:, spec.where[term.name, "log_variance"]] = term.log_variance(sd)
        _require_within_range(sd_name(term), phi)
    reported = {name: trace.rows(name) for name in spec.reported(spec.parameters(theta, phi))}
    if spec.dispersion:
        kind = spec.family.dispersion
        reported["log_dispersion"] = kind.from_reported(np, trace.rows(kind.name))
        average = spec.parameters(theta, phi).dispersion @ spec.average_dispersion_row
        phi[:, spec.where[DISPERSION].start] += reported["log_dispersion"][:, 0] - average
    with np.errstate(all="ignore"):
        for name, values in spec.observation.from_reported(np, reported).items():
            # A sensitivity of exactly 1 has an infinite logit.
            phi[:, spec.where[name]] = np.clip(values, -700, 700)
            _require_within_range(name, phi)
    parameters = spec.parameters(theta, phi)
    parameters.mean[:, : spec.linear.width] = trace.rows("coefficient", spec.linear.width)
    return parameters


def _require_within_range(name: str, phi: Floats) -> None:
    if not np.isfinite(phi).all():
        raise InputError(
            f"In the trace, {name!r} lies outside the range that this model allows it. Intervene "
            "with a value nearer to those that it takes in a fit."
        )


def _require_same_study(spec: Specification, groups: dict[str, xr.Dataset]) -> None:
    own_name = likelihood_name(spec)
    if (name := groups["posterior"].attrs.get(LIKELIHOOD, own_name)) != own_name:
        raise InputError(
            f"These draws are of a fit with {name}, and this model has {own_name}. Give them to "
            "that fit's own `model`."
        )
    if "pool_value" not in (observed := groups.get("observed_data", xr.Dataset())):
        return
    values, own = observed["pool_value"].to_numpy(), spec.study.pool_value
    if values.shape != own.shape or not np.allclose(values, own, atol=0):
        raise InputError(
            "The trace was sampled from other pools than this model's. State a `Model` of those "
            "pools, sample its `build()`, and give the trace to its `result`."
        )


def _require_same_predictor(spec: Specification, trace: _Trace, parameters: Parameters) -> None:
    """A result's answers come from the formula's terms, so those must give the people's means."""
    if _PREDICTOR not in trace.sampled and _PREDICTOR not in trace.constants:
        return
    sampled = trace.rows(_PREDICTOR, spec.pools.n_rows)[:_COMPARED_DRAWS]
    implied = spec.mean(parameters.mean[:_COMPARED_DRAWS])[:, spec.row]
    if not np.allclose(sampled, implied, atol=1e-6 * spec.units.scale):
        raise InputError(
            f"The trace's {_PREDICTOR!r} does not follow from this model's terms, so its tables "
            "would be wrong. Give a trace of this model's own `build()`. To add to the predictor, "
            "use `register_term`."
        )


def _added_variables(posterior: Posterior, added: xr.Dataset) -> xr.Dataset:
    """The user's variables, which must leave the result's own names and dimensions alone."""
    if not added:
        return xr.Dataset()
    added = added.drop_attrs().assign_coords({dim: np.arange(added.sizes[dim]) for dim in DRAWS})
    taken = {"curve", *posterior.variables.coords} - {*DRAWS, "term"}
    if posterior.curve.column:
        taken |= set(posterior.curve.coords(np.zeros(0)))
    if clashes := sorted(taken & {*added.variables, *added.dims}, key=str):
        raise InputError(
            f"A result needs the name {listing(clashes)} for itself. Give yours another."
        )
    return added
