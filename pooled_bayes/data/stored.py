"""PooledData as a Dataset that netCDF can hold, and back."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes.data.columns import frozen
from pooled_bayes.data.pooled import PooledData

# Attribute and dimension of each array. `weight` and `group` may be absent.
_ARRAYS = {
    "person": ("person",),
    "x": ("person",),
    "pool_index": ("person",),
    "share": ("person",),
    "weight": ("person",),
    "group": ("person",),
    "pool_labels": ("pool",),
    "pool_size": ("pool",),
    "pool_value": ("pool",),
    "pool_below_limit": ("pool",),
    "pool_above_limit": ("pool",),
    "pool_measurements": ("pool", "measurement"),
}


def data_to_dataset(data: PooledData) -> xr.Dataset:
    """Lay out `data` over the dimensions `person`, `pool` and `measurement`."""
    arrays = {name: (dims, getattr(data, name)) for name, dims in _ARRAYS.items()}
    variables = {name: entry for name, entry in arrays.items() if entry[1] is not None}
    covariates = pd.DataFrame() if data.covariates is None else data.covariates
    # Numbered, because netCDF refuses names such as "mg/dL".
    for number, (_, column) in enumerate(covariates.items()):
        variables[f"covariate_{number}"] = (("person",), frozen(column.to_numpy()))
    attrs = {
        "names": json.dumps(data.names),
        "covariate_names": json.dumps(list(covariates.columns)),
        "design": data.design,
        "design_given": int(data._design is not None),
        "n_pools_dropped": data.n_pools_dropped,
    }
    return xr.Dataset(variables, attrs=attrs)


def data_from_dataset(dataset: xr.Dataset) -> PooledData:
    """Restore what `data_to_dataset` laid out, without checking or normalising it again."""
    data = object.__new__(PooledData)
    for name in _ARRAYS:
        setattr(data, name, frozen(dataset[name].to_numpy()) if name in dataset else None)
    if "pool_above_limit" not in dataset:  # format version 1
        data.pool_above_limit = frozen(np.zeros(data.n_pools, dtype=bool))
    covariates = {
        name: frozen(dataset[f"covariate_{number}"].to_numpy())
        for number, name in enumerate(json.loads(dataset.attrs["covariate_names"]))
    }
    data.covariates = pd.DataFrame(covariates) if covariates else None
    data.names = json.loads(dataset.attrs["names"])
    data.n_pools_dropped = int(dataset.attrs["n_pools_dropped"])
    data.design = str(dataset.attrs["design"])
    data._design = data.design if dataset.attrs["design_given"] else None
    return data
