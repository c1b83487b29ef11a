"""The members of positive pools who were then tested alone."""

from dataclasses import replace

import numpy as np

from pooled_bayes._types import Bools, Floats
from pooled_bayes.data.columns import frozen, name_labels
from pooled_bayes.data.gathering import Gathering
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.table import Table
from pooled_bayes.errors import InputError, warn


def read_retests(
    table: Table, study: Gathering, retest: str | None, positives: str | None, retested: str | None
) -> Floats | None:
    """Each row's positive and negative retests, from a column of results or from counts."""
    if retest is None and positives is None and retested is None:
        return None
    if retest is not None and positives is None and retested is None and study.count.max() == 1:
        result = table.flags(retest)
        return 1.0 * np.c_[result == 1, result == 0]
    if retest is not None or positives is None:
        raise InputError(
            "With one row a person, give `retest`. With one row a pool, give `retest_positives`, "
            "and `retested` too if not all members were."
        )
    hits = table.numbers(positives)
    tried = np.full(hits.size, np.nan) if retested is None else table.numbers(retested)
    tried = np.where(np.isnan(tried), np.where(np.isnan(hits), 0, study.count), tried)
    hits = np.where(np.isnan(hits) & (tried == 0), 0, hits)
    return np.c_[hits, tried - hits]


def with_retests(pools: Pools, retests: Floats) -> Pools:
    """The study with these retests of its rows. Those in negative pools are ignored."""

    def named(rows: Bools) -> str:
        return name_labels(pools.pool_labels[np.unique(pools.pool_index[rows])])

    positive = pools.pool_value[pools.pool_index] == 1
    if (stray := ~positive & (retests[:, 0] > 0)).any():
        warn(
            f"There are positive retests in negative {named(stray)}. Retests in negative pools "
            "are ignored."
        )
    retests = np.where(positive[:, None], retests, 0)
    whole = np.all((retests >= 0) & (retests % 1 == 0), axis=1)
    if (bad := ~whole | (retests.sum(axis=1) > pools.count)).any():
        raise InputError(
            f"The retests of {named(bad)} are not whole numbers, or there are more positive ones "
            "than members retested, or more retests than members. Correct them."
        )
    return replace(pools, retests=frozen(retests.astype(np.intp)))
