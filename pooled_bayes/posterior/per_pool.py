"""Each pool's replicated values and log-likelihood, for every draw."""

from collections.abc import Collection
from functools import partial

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.exposure.individuals import replicated_pools
from pooled_bayes.inference.exposure.likelihood import pointwise
from pooled_bayes.inference.exposure.unknowns import state_of
from pooled_bayes.inference.options import MOST_VALUES
from pooled_bayes.posterior.core import Posterior, flat, remembered

# Pools times draws: 32 MB for each group.
_LARGE = 4_000_000
# So many can still give a two-sided p-value under 0.02.
_LEAST_REPLICAS = 100
_WHAT = {"posterior_predictive": "predictive draws", "log_likelihood": "log-likelihood"}


@remembered
def _replicas(posterior: Posterior) -> xr.Dataset:
    rng = posterior.rng("replicas")
    if joint := posterior.joint:
        states = partial(state_of, joint, posterior.draws)
        return _group(posterior, [replicated_pools(joint, states, len(posterior.draws), rng)])
    return _group(
        posterior, [posterior.spec.observation.replicate(rng, *pool) for pool in posterior.pools()]
    )


@remembered
def _log_likelihood(posterior: Posterior) -> xr.Dataset:
    if joint := posterior.joint:
        return _group(posterior, [pointwise(joint, posterior.draws)])
    return _group(
        posterior, [posterior.spec.observation.pointwise(*rows) for rows in posterior.rows()]
    )


def _group(posterior: Posterior, slices: list[Floats]) -> xr.Dataset:
    labels = {"pool": posterior.spec.study.pool_labels}
    return posterior.labelled(np.concatenate(slices), labels).to_dataset(name="pool_value")


def per_pool_groups(posterior: Posterior, names: Collection[str] = _WHAT) -> dict[str, xr.Dataset]:
    """ArviZ's groups of those, as they were saved or else worked out."""
    wanted = [name for name in posterior.per_pool_groups if name in names]
    if "observed_data" in posterior.stored or not wanted:
        return {name: posterior.stored[name] for name in wanted if name in posterior.stored}
    if len(posterior.draws) * (n_pools := posterior.spec.study.n_pools) > MOST_VALUES / 5:
        warn(
            f"The log-likelihood and the predictive draws of {n_pools:,} pools are left out, "
            f"as {len(posterior.draws):,} draws of them are too many. Lower `draws` to have them."
        )
        return {}
    makers = {"posterior_predictive": _replicas, "log_likelihood": _log_likelihood}
    return {name: makers[name](posterior) for name in wanted}


def is_large(posterior: Posterior) -> bool:
    """Whether those groups are too large to be worth saving, or working out for a summary. With a
    pooled exposure, they take longer than the fit."""
    return bool(posterior.joint) or len(posterior.draws) * posterior.spec.pools.n_pools > _LARGE


@remembered
def some_replicas(posterior: Posterior) -> tuple[Floats, Ints]:
    """The predictive draws over (draw, pool), and which draws they are: for a large study, only
    the first."""
    if posterior.joint or not posterior.per_pool_groups or not is_large(posterior):
        return flat(per_pool(posterior, "posterior_predictive")), posterior.first(None)
    count = (
        max(_LARGE // 2 // posterior.spec.pools.n_pools, _LEAST_REPLICAS) // posterior.draws.chains
    )
    replicate, rng = posterior.spec.observation.replicate, posterior.rng("replicas")
    replicas = [replicate(rng, *pool) for pool in posterior.pools(count + 1)]
    return np.concatenate(replicas), posterior.first(count + 1)


def per_pool(posterior: Posterior, group: str) -> xr.DataArray:
    """One of those groups, over (chain, draw, pool)."""
    if posterior.joint and not posterior.per_pool_groups:
        raise InputError(
            f"This fit is from a file of an earlier version, and has no {_WHAT[group]}. Fit its "
            "`model` again."
        )
    if group not in (groups := per_pool_groups(posterior, [group])):
        raise InputError(
            f"This fit has no {_WHAT[group]}: it has too many pools for its draws, or it is a "
            "model of your own that has unknowns for each person or pool, or no built-in family."
        )
    return groups[group]["pool_value"]
