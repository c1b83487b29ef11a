"""How well a fit predicts a pool that it has not seen."""

import numpy as np
import xarray as xr

from pooled_bayes.errors import counted, listing, warn
from pooled_bayes.inference.laplace import weights
from pooled_bayes.inference.laplace.diagnostic import MOST_K
from pooled_bayes.inference.stack import leave_one_out
from pooled_bayes.posterior.core import Posterior, flat
from pooled_bayes.posterior.per_pool import per_pool

# With fewer pools for each level of a random effect, one pool has a large say in its level's.
_FEW_POOLS = 4


def loo(posterior: Posterior) -> xr.Dataset:
    likelihood = per_pool(posterior, "log_likelihood")
    labels, total = likelihood["pool"].to_numpy(), likelihood.sum("pool").to_dataset(name="total")
    groups = {"posterior": total, "log_likelihood": likelihood.to_dataset()}
    elpd, pareto_k = leave_one_out(xr.DataTree.from_dict(groups))
    # Resampled draws repeat, and a repeated one looks like a heavy tail. So each counts once here.
    distinct = np.unique(total["total"], return_index=True)[1]
    if weights.FOR_A_TAIL <= distinct.size < total["total"].size:
        log_weights = -flat(likelihood)[distinct]
        for pool in np.flatnonzero(pareto_k > MOST_K):
            pareto_k[pool] = weights.pareto_k(log_weights[:, pool])
    doubtful = labels[pareto_k > MOST_K]
    if doubtful.size:
        pools = f"{counted(doubtful.size, 'pool')}: {listing(doubtful)}"
        warn(f"The leave-one-out estimate is unreliable for {pools}. {_why_unreliable(posterior)}")
    return xr.Dataset(
        {"elpd": ("pool", elpd), "pareto_k": ("pool", pareto_k)},
        {"pool": labels},
        {"elpd": float(elpd.sum()), "unreliable_pools": doubtful.size},
    )


def _why_unreliable(posterior: Posterior) -> str:
    spec = posterior.spec.exposure or posterior.spec
    for term in spec.random_terms:
        if spec.pools.n_pools <= _FEW_POOLS * term.width:
            return (
                f"Each level of {term.name} has so few pools that leaving one out moves its effect "
                "far. That is no sign of misfit, but do not rely on a small difference in elpd."
            )
    return (
        "Such a pool is extreme under the model, or has a large say in a curve. If `check()` "
        "faults the family too, try another."
    )
