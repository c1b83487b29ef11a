"""Read another table as a model's own data were read."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.data.pools import Pools
from pooled_bayes.data.reading import read_study
from pooled_bayes.data.variables import as_frame, read_rows
from pooled_bayes.errors import InputError, PooledBayesWarning
from pooled_bayes.model.specification import Specification


def new_pools(table: Any, spec: Specification, own_layout: Mapping[str, Any]) -> Pools:
    """The pools of `table`, whose values are infinite if it lacks the response."""
    if not isinstance(table, pd.DataFrame | Mapping):
        raise InputError("`table` must be a DataFrame or a dict of columns. Read it first.")
    frame = table if isinstance(table, pd.DataFrame) else as_frame(table)
    rows, response = read_rows(frame, spec.pools.table), spec.pools.names["response"]
    wanted: tuple[str, ...] = ("pool", "size", "share")
    if measured := response in frame:
        wanted += ("below_limit", "above_limit", "detection_limit", "replicates", "totals")
    layout = {
        name: value
        for name in wanted
        if not isinstance(value := own_layout[name], str | list)
        or set(np.atleast_1d(value)) & set(frame)
    }
    if not layout.get("pool") and not layout.get("size"):
        layout["size"] = 1
    with warnings.catch_warnings():
        if not measured:  # what a reader would say of the filler is beside the point
            warnings.simplefilter("ignore", PooledBayesWarning)
            frame = frame.assign(**{response: 1.0})
        layout["binary"] = spec.family.reads_words
        pools = read_study(frame, response=response, columns=[], **layout)
    pools = replace(pools, table=rows.iloc[pools.person].reset_index(drop=True))
    # PyMC would turn NaN into a masked array, which its compiled functions refuse.
    return pools if measured else replace(pools, pool_value=np.full(pools.n_pools, np.inf))
