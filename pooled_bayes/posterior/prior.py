"""Draws from the prior, and the prior's density at a posterior's draws."""

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.names import hyperparameter_names, named_blocks
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.files import posterior_group
from pooled_bayes.posterior.variables import posterior_of
from pooled_bayes.validation import check_integer


def prior_groups(spec: Specification, n: int, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """ArviZ's "prior", under the posterior's names, and "prior_predictive"."""
    if spec.exposure:
        raise InputError(
            "A model with a pooled exposure has no prior draws, as people may be sampled by their "
            "outcome. State the exposure's formula as a `Model` of its own to see its prior."
        )
    width = max(spec.mean.width, spec.pools.n_pools)
    check_memory(check_integer("draws", n, 1), width, "values", "Lower `draws`.")
    with np.errstate(all="ignore"):  # a wide prior on the log scale can overflow
        draws = Draws(spec.parameters(*spec.draw_prior(rng, n)), chains=1)
        prior = posterior_of(spec, draws, {})
        return {"prior": posterior_group(prior), "prior_predictive": replicated_pools(prior, rng)}


def replicated_pools(prior: Posterior, rng: np.random.Generator) -> xr.Dataset:
    spec = prior.spec
    values = np.concatenate([spec.observation.replicate(rng, *pool) for pool in prior.pools()])
    return prior.labelled(values, {"pool": spec.pools.pool_labels}).to_dataset(name="pool_value")


def log_prior(posterior: Posterior) -> xr.Dataset:
    """The log density of each free variable of `Model.build` whose prior is fixed.

    Scaling the priors of smooths and random effects too would only fight their learnt variances,
    so a sensitivity analysis leaves them out (Kallioinen and others, 2024).
    """
    spec, phi, densities = posterior.spec, posterior.parameters.phi, {}
    for key, name in hyperparameter_names(spec).items():
        prior = spec.hyperpriors[key]
        densities[name] = _normal(phi[:, spec.where[key]] - prior.mean, prior.precision).sum(axis=1)
    theta = spec.mean.free_coefficients(posterior.parameters.mean)
    for named in (each for each in named_blocks(spec) if not each.block.design.any()):
        own, precision = theta[:, named.block.where], named.block.precision(phi[0])
        copies = own.reshape(len(own), named.block.penalty.copies, -1)
        in_standard_units = _normal(copies, precision).sum(axis=(1, 2))
        densities[named.name] = in_standard_units - own.shape[1] * np.log(spec.units.scale)
    return xr.Dataset({name: posterior.labelled(values) for name, values in densities.items()})


def _normal(rows: Floats, precision: Floats) -> Floats:
    """Terms that add up to each row's log density. `precision` is a matrix or its diagonal."""
    if precision.ndim == 1:
        scale = np.sqrt(precision)
        standard = rows * scale
    else:
        factor = np.linalg.cholesky(precision)
        scale, standard = factor.diagonal(), rows @ factor
    return np.log(scale) - (standard**2 + np.log(2 * np.pi)) / 2


def tree_with_prior(posterior: Posterior, tree: xr.DataTree, n: int) -> xr.DataTree:
    """`tree` with the prior's groups."""
    groups = prior_groups(posterior.spec, n, posterior.rng("prior"))
    own = {name: node.to_dataset() for name, node in tree.children.items()}
    every = {**own, **groups, "log_prior": log_prior(posterior)}
    # ArviZ plots the prior beside the posterior along a dimension of its own that is named "group".
    renamed = {k: v.rename(group="curve_group") for k, v in every.items() if "group" in v.dims}
    return xr.DataTree.from_dict(every | renamed)
