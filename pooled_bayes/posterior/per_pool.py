"""Each pool's replicated values and log-likelihood, for every draw."""

import numpy as np
import xarray as xr

from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.options import MOST_VALUES
from pooled_bayes.posterior.core import Posterior, remembered

_WHAT = {"posterior_predictive": "predictive draws", "log_likelihood": "log-likelihood"}


@remembered
def per_pool_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """ArviZ's groups of those, as they were saved or else worked out."""
    wanted, labels = posterior.per_pool_groups, posterior.spec.pools.pool_labels
    if "observed_data" in posterior.stored or not wanted:
        return {name: posterior.stored[name] for name in wanted if name in posterior.stored}
    if len(posterior.draws) * labels.size > MOST_VALUES / 5:
        warn(
            f"The log-likelihood and the predictive draws of {labels.size:,} pools are left out, "
            f"as {len(posterior.draws):,} draws of them are too many. Lower `draws` to have them."
        )
        return {}
    observation, rng = posterior.spec.observation, posterior.rng("replicas")
    ops, replicas, likelihoods = observation.members, [], []
    for pool, values in posterior.pools():
        replicas.append(observation.replicate(rng, pool, values))
        likelihoods.append(observation.by_pool(ops, observation.log_likelihood(ops, pool, values)))
    parts = {"posterior_predictive": replicas, "log_likelihood": likelihoods}
    arrays = {n: posterior.labelled(np.concatenate(parts[n]), {"pool": labels}) for n in wanted}
    return {name: array.to_dataset(name="pool_value") for name, array in arrays.items()}


def per_pool(posterior: Posterior, group: str) -> xr.DataArray:
    """One of those groups, over (chain, draw, pool)."""
    if posterior.joint:
        raise InputError(
            f"A fit with a pooled exposure has no {_WHAT[group]}: a pool's members are unknowns, "
            "and may have been chosen by their outcome. `check()` judges the exposure's model."
        )
    if group not in (groups := per_pool_groups(posterior)):
        raise InputError(
            f"This fit has no {_WHAT[group]}: it has too many pools for its draws, or it is a "
            "model of your own that has unknowns for each person or pool, or no built-in family."
        )
    return groups[group]["pool_value"]
