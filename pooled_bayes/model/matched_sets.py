"""Cases with their own controls, pooled so that the matching is kept.

The cases of some sets share a pool, their first controls share another, and so on. Those sets and
pools make a group. Whatever people were matched on then adds the same to each of its pools.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing

# The sets say nothing of the intercept. This prior sd holds it at the sample's share of cases.
INTERCEPT_SD = 0.02
_UNMATCHED = "Or leave out `matched`, and put what people were matched on in both formulas."


def group_column(matched: str) -> str:
    """The name of the column that holds each person's group."""
    return f"{matched}_group"


@dataclass(frozen=True, eq=False)
class MatchedSets:
    """Each person's `set`, and each pool's `group`. Both are numbered from 0."""

    set: Ints
    group: Ints

    @classmethod
    def checked(cls, pools: Pools, matched: str, outcome: str) -> Self:
        """Refuses a layout that the conditional likelihood does not cover."""
        if pools.table[[matched, outcome]].isna().any(axis=None):
            raise InputError(
                f"With `matched`, everyone in a pool needs {matched!r} and {outcome!r}. Leave out "
                "the pools of anyone who lacks them, with the other pools of those sets."
            )
        number, labels = pd.factorize(pools.table[matched].to_numpy())
        cases, pool = pools.table[outcome].to_numpy(float), pools.pool_index
        if (odd := (np.bincount(number, cases) != 1) | (np.bincount(number) < 2)).any():
            raise InputError(
                f"Each matched set needs one case and at least one control, unlike "
                f"{listing(labels[odd])} of {matched!r}. If a pool was left out, leave out the "
                f"other pools of its sets too. {_UNMATCHED}"
            )
        members = csr_array((np.ones(pool.size), (pool, number)))
        group = connected_components(members @ members.T, directed=False)[1]
        n_sets = np.bincount(group[pool], cases)[group]
        faults = {
            "mix cases with controls": np.bincount(pool, cases) % pools.pool_size > 0,
            "do not hold one person from each set of a pool of cases": (pools.pool_size != n_sets)
            | (np.diff(members.indptr) != n_sets),
            "have unequal shares": np.bincount(pool, pools.share**2) * pools.pool_size > 1 + 1e-6,
        }
        for fault, which in faults.items():
            if which.any():
                raise InputError(
                    f"What people were matched on does not cancel in pools that {fault}: "
                    f"{listing(pools.pool_labels[which])}. Pool cases together in equal shares, "
                    "their first controls in another pool, and any second controls in a third. "
                    f"{_UNMATCHED}"
                )
        return cls(number, group.astype(np.intp))

    def departures(self, values: Floats) -> Floats:
        """Columns with a row for each person, less their mean in each set."""
        return values - pd.DataFrame(values).groupby(self.set).transform("mean").to_numpy()
