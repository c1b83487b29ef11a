"""What the latent and the pointwise posteriors of `fit` share."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from pooled_bayes.data.pooled import PooledData, describe_pools
from pooled_bayes.data.stored import data_from_dataset
from pooled_bayes.errors import counted
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.priors import stored_priors
from pooled_bayes.report.reproduction import Code, priors_code, written
from pooled_bayes.results.bands import name_attrs

# The group of a file that holds the data.
DATA_GROUP = "pooled_data"
# The arguments of `fit` that a result records, with their defaults.
RECORDED = {
    "method": "latent",
    "family": "normal",
    "inference": "nuts",
    "latent": "auto",
    "level": 0.95,
    "seed": None,
    "assay_sd": None,
    "assay_cv": None,
    "priors": None,
    "adaptive": True,
    "degree": None,
    "kernel": "epanechnikov",
    "bandwidth": "auto",
    "draws": 1000,
    "tune": 1000,
    "chains": 4,
    "target_accept": 0.9,
}


def stored_data(tree: xr.DataTree) -> PooledData:
    return data_from_dataset(tree[DATA_GROUP].to_dataset())


def attrs(data: PooledData, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of its bands."""
    model = options["model"]
    return {
        "method": options["method"],
        "inference": options["inference"],
        **{name: model.get(name) for name in ("family", "bandwidth", "degree", "kernel")},
        "design": data.design,
        "n_pools_dropped": data.n_pools_dropped,
        **name_attrs(data.names),
    }


def describe(data: PooledData) -> list[str]:
    """A title, and a line on the pools."""
    notes = {
        f"{counted(data.n_pools_dropped, 'pool')} left out": data.n_pools_dropped,
        f"{data.pool_below_limit.sum():,} below the limit": data.pool_below_limit.any(),
        f"{data.pool_above_limit.sum():,} above the limit": data.pool_above_limit.any(),
        "survey-weighted": data.weight is not None,
    }
    pools = "; ".join([describe_pools(data), *(note for note, true in notes.items() if true)])
    return [f"Posterior mean of {data.names['response']} by {data.names['x']}", pools]


def call(options: Mapping[str, Any]) -> str:
    """Python that fits it again."""
    given = {**options, **options["model"]}
    if "priors" in given:
        given["priors"] = priors_code(
            stored_priors(given["priors"]), FAMILIES[given["family"]].priors
        )
    comment = "# data: the pools as `pb.read_pools` gave them, or a saved fit's `.data`."
    return f"{comment}\n{written('fit = pb.fit', RECORDED, [Code('data')], given)}"
