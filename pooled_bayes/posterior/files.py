"""A formula's posterior as ArviZ's groups and as a file; see docs/reference/storage.md."""

import json
import os
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.inference.draws import Draws
from pooled_bayes.model.formulas import version2
from pooled_bayes.model.names import EXPOSURE
from pooled_bayes.model.specification import Parameters, Specification
from pooled_bayes.model.stating import from_settings
from pooled_bayes.posterior.core import Posterior, flat, remembered
from pooled_bayes.posterior.per_pool import is_large, per_pool_groups
from pooled_bayes.posterior.variables import (
    curve_on_grid,
    pymc_names,
    pymc_variables,
    with_prefix,
)
from pooled_bayes.results.storage import write_tree

# The group from which a file's draws are restored. It is of no use without the terms' bases.
INTERNAL = "internal_parameters"
LIKELIHOOD = "likelihood"
KINDS = ("model", "exposure")
_STUDY = "pools"
# The stored name of each field of `Parameters`.
_STORED = {
    "mean": "mean_coefficients",
    "dispersion": "dispersion_coefficients",
    "phi": "hyperparameters",
}


@remembered
def posterior_group(posterior: Posterior) -> xr.Dataset:
    """The `variables`, the curve, and all that PyMC needs to take up the draws."""
    variables = dict(posterior.variables.data_vars)
    if posterior.curve.column is not None:
        with suppress(InputError):  # the formula is not defined all along the grid, as `bands` says
            variables["curve"] = curve_on_grid(posterior)
    others = {k: v for k, v in pymc_variables(posterior).items() if k not in variables}
    return xr.Dataset(variables | others, attrs={LIKELIHOOD: likelihood_name(posterior.spec)})


def likelihood_name(spec: Specification) -> str:
    """What tells apart two models whose variables have the same names and sizes."""
    weights = "without" if spec.pools.weight is None else "with"
    name = f"the {spec.family.name} family, the {spec.family.link.name} link, {weights} weights"
    return f"{name}, and a {spec.exposure.family.name} exposure" if spec.exposure else name


def common_groups(posterior: Posterior, *, by_pool: bool = True) -> dict[str, xr.Dataset]:
    """The groups that do not depend on how the draws are named."""
    study, stats = posterior.spec.study, posterior.draws.stats
    observed = xr.Dataset({"pool_value": ("pool", study.pool_value)}, {"pool": study.pool_labels})
    if posterior.joint:
        outcome = study.table[posterior.spec.pools.names["response"]].to_numpy(float)
        observed["outcome"] = xr.DataArray(outcome, {"person": study.person}, "person")
    groups = {"observed_data": observed, **(per_pool_groups(posterior) if by_pool else {})}
    groups |= posterior.stored
    return groups if stats is None else {"sample_stats": stats, **groups}


@remembered
def as_tree(posterior: Posterior) -> xr.DataTree:
    return _tree(posterior, by_pool=True)


def _tree(posterior: Posterior, *, by_pool: bool) -> xr.DataTree:
    groups = {"posterior": posterior_group(posterior), INTERNAL: _internal_group(posterior)}
    return xr.DataTree.from_dict(groups | common_groups(posterior, by_pool=by_pool))


def _internal_group(posterior: Posterior) -> xr.Dataset:
    spec, draws = posterior.spec, posterior.draws
    group = _parameters_group(posterior, spec, draws.parameters)
    if spec.exposure and draws.exposure:
        group = group.merge(
            with_prefix(_parameters_group(posterior, spec.exposure, draws.exposure))
        )
    if draws.individuals is not None:
        person = np.repeat(spec.study.person, spec.study.count)
        group["individual"] = posterior.labelled(draws.individuals, {"person": person})
    if draws.prevalence is not None:
        group["prevalence"] = posterior.labelled(draws.prevalence)
    return group


def _parameters_group(
    posterior: Posterior, spec: Specification, parameters: Parameters
) -> xr.Dataset:
    sizes = {
        "mean": {term.name: term.width for term in spec.mean.terms},
        "dispersion": {t.name: t.width for t in spec.dispersion.terms} if spec.dispersion else {},
        "phi": {
            key if isinstance(key, str) else " ".join(key): where.stop - where.start
            for key, where in spec.where.items()
        },
    }
    variables = {}
    for field, name in _STORED.items():
        if labels := [f"{part}[{k}]" for part, size in sizes[field].items() for k in range(size)]:
            rows = getattr(parameters, field)
            variables[name] = posterior.labelled(rows, {f"{name}_entry": labels})
    return xr.Dataset(variables)


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """A large study's draws by pool are left out, and worked out again when they are wanted."""
    tree = _tree(posterior, by_pool=not is_large(posterior))
    tree[_STUDY] = xr.DataTree(posterior.spec.study.to_dataset())
    kind = "exposure" if posterior.joint else "model"
    write_tree(tree, path, {"kind": kind, "options": dict(posterior.options)})


def restore(tree: xr.DataTree, options: dict[str, Any]) -> Posterior:
    """The posterior in a file of one of the `KINDS`, of any version."""
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    pools = Pools.from_dataset(groups.pop(_STUDY))
    if tree.attrs["format_version"] < 3:
        options = {**options, "model": version2.upgraded(options["model"], pools)}
    spec, internal = from_settings(pools, options["model"]), groups.pop(INTERNAL)
    draws = Draws(
        _stored_parameters(internal),
        internal.sizes["chain"],
        groups.pop("sample_stats", None),
        flat(internal["individual"]) if "individual" in internal else None,
        _stored_parameters(internal, EXPOSURE) if spec.exposure else None,
        flat(internal["prevalence"]) if "prevalence" in internal else None,
    )
    variables = without_derived(groups.pop("posterior").drop_vars("curve", errors="ignore"), spec)
    if "log_likelihood" not in groups:
        groups.pop("observed_data")  # which would say that there is none to be had
    versions = json.loads(tree.attrs["library_versions"])
    return Posterior(spec, draws, options, variables, groups, versions)


def without_derived(
    group: xr.Dataset, spec: Specification, kept: Collection[str] = ()
) -> xr.Dataset:
    """A stored group "posterior" without the `pymc_variables` that users know by no such name."""
    reported = spec.observation.reported(np, spec.values(spec.hyperprior.mean))
    if exposure := spec.exposure:
        values = exposure.observation.reported(np, exposure.values(exposure.hyperprior.mean))
        reported |= {EXPOSURE + name: value for name, value in values.items()}
    derived = set(pymc_names(spec)) - {*reported, *kept}
    return group[[name for name in group if name not in derived]]


def _stored_parameters(internal: xr.Dataset, prefix: str = "") -> Parameters:
    nothing = np.zeros((internal.sizes["chain"] * internal.sizes["draw"], 0))
    names = [prefix + name for name in _STORED.values()]
    return Parameters(*(flat(internal[name]) if name in internal else nothing for name in names))
