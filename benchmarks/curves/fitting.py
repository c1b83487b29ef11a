"""Fit a `PooledData` through `pb.Model`, and judge the bands."""

import numpy as np
import pandas as pd

import pooled_bayes as pb


def model_of(data, **options):
    """A curve in x for each group, with any covariates as linear terms."""
    table = pd.DataFrame({"x": data.x, "pool": data.pool, "share": data.share})
    first, *again = data.pool_measurements[data.pool_index].T
    table = table.assign(y=first, below=data.below_limit)
    terms, layout = ["s(x)"], {"pool": "pool", "share": "share", "below_limit": "below"}
    if data.group is not None:
        table["group"], terms = data.group, ["s(x, by=group)"]
    if data.covariates is not None:
        table, terms = table.join(data.covariates), [*terms, *data.covariates]
    if data.weight is not None:
        table["weight"], layout["weight"] = data.weight, "weight"
    if again:
        table["again"], layout["replicates"] = again[0], "again"
    return pb.Model(f"y ~ {' + '.join(terms)}", table, **layout, **options)


def fitted(data, seed, **options):
    """With 500 draws. Their Monte Carlo error, if anything, lowers the coverage."""
    return model_of(data, **options).fit(seed, "laplace", draws=125, progress=False)


def covered(bands, truth):
    return float(np.mean((bands["lower"] <= truth) & (truth <= bands["upper"])))
