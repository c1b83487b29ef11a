"""Read another table as a model's own data were read."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.data.pools import Pools
from pooled_bayes.data.reading import read_study
from pooled_bayes.data.sums import ANALYTE
from pooled_bayes.data.variables import as_frame, read_rows
from pooled_bayes.errors import InputError, PooledBayesWarning
from pooled_bayes.model.formulas.parsing import response_columns
from pooled_bayes.model.specification import Specification


def new_pools(table: Any, spec: Specification, own_layout: Mapping[str, Any]) -> Pools:
    """The pools of `table`, whose values are infinite if it lacks the response."""
    if not isinstance(table, pd.DataFrame | Mapping):
        raise InputError("`table` must be a DataFrame or a dict of columns. Read it first.")
    frame = table if isinstance(table, pd.DataFrame) else as_frame(table)
    rows, response = read_rows(frame, spec.pools.table), response_columns(spec.settings["formula"])
    wanted: tuple[str, ...] = ("pool", "size", "share")
    if measured := set(response) <= set(frame):
        wanted += ("below_limit", "above_limit", "detection_limit", "replicates", "totals")
    layout = {
        name: value
        for name in wanted
        if not isinstance(value := own_layout[name], str | list)
        or any(name in frame or ANALYTE in str(name) for name in np.atleast_1d(value))
    }
    if not layout.get("pool") and not layout.get("size"):
        layout["size"] = 1
    with warnings.catch_warnings():
        if not measured:  # what a reader would say of the filler is beside the point
            warnings.simplefilter("ignore", PooledBayesWarning)
            frame = frame.assign(**dict.fromkeys(response, 1.0))
        layout["binary"] = spec.family.reads_words
        pools = read_study(frame, response=response, columns=[], **layout)
    pools = replace(pools, table=rows.iloc[pools.person].reset_index(drop=True))
    # PyMC would turn NaN into a masked array, which its compiled functions refuse.
    return pools if measured else replace(pools, pool_value=np.full(pools.n_pools, np.inf))
