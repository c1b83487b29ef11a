"""Share out a number of assays among strata, and the people among pools of nearly equal size."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.forming import assign_pools


def fewest_pools(stratum: Ints, max_size: int) -> int:
    """How many pools it takes to hold everybody, with at most `max_size` people in each."""
    return int(np.sum(-(-np.bincount(stratum) // max_size)))


def apportion(people: Ints, n_pools: int) -> Ints:
    """Each stratum's number of pools: one, and each further one where the pools are largest."""
    owner = np.repeat(np.arange(people.size), people - 1)
    size_before = np.concatenate([count / np.arange(1, count) for count in people])
    granted = np.argsort(-size_before, kind="stable")[: n_pools - people.size]
    return 1 + np.bincount(owner[granted], minlength=people.size)


def even_pools(
    x: Floats, stratum: Ints, n_pools: int, design: str, rng: np.random.Generator
) -> Ints:
    """Each person's pool, from 0. Within a stratum the sizes differ by one at most."""
    people = np.bincount(stratum)
    pools = apportion(people, n_pools)
    # Pools of one number the people in the order in which the design takes them.
    place = assign_pools(x, stratum, 1, design, rng) - (np.cumsum(people) - people)[stratum]
    pool = (np.cumsum(pools) - pools)[stratum] + place * pools[stratum] // people[stratum]
    # A laboratory works in the order of the labels, and its drift must not pass for a trend in x.
    return rng.permutation(n_pools)[pool]


def spread_sample(order: Ints, n: int, rng: np.random.Generator) -> Ints:
    """A systematic sample of n along `order`. With fewer than n to choose from, they repeat."""
    return order[((np.arange(n) + rng.random()) * order.size / n).astype(np.intp)]


def mixed_pools(
    x: Floats, stratum: Ints, shares: Mapping[int, float], design: str, rng: np.random.Generator
) -> Ints:
    """Each person's pool, with these shares of the people in pools of at most each size.

    People must come in the order of stratum and x. Each size takes them evenly along it.
    """
    pool, left, share_left = np.empty(x.size, np.intp), np.arange(x.size), sum(shares.values())
    n_pools = 0
    for size, share in sorted(shares.items()):
        count, share_left = round(left.size * share / share_left), share_left - share
        if count:
            own = spread_sample(left, count, rng)
            codes = np.unique(stratum[own], return_inverse=True)[1]
            needed = fewest_pools(codes, size)
            pool[own] = n_pools + even_pools(x[own], codes, needed, design, rng)
            left, n_pools = np.setdiff1d(left, own), n_pools + needed
    return rng.permutation(n_pools)[pool]


def pool_labels(pool: Ints) -> NDArray[np.str_]:
    count = int(pool.max()) + 1
    return np.array([f"P{n + 1:0{len(str(count))}}" for n in range(count)])[pool]


def make_sheet(people: pd.DataFrame, pool: Ints) -> pd.DataFrame:
    """The people pool by pool, with each pool's label and size, and their equal shares."""
    size = np.bincount(pool)[pool]
    sheet = people.assign(pool_size=size, share=1 / size)
    sheet.insert(0, "pool", pool_labels(pool))
    return sheet.sort_values("pool", kind="stable", ignore_index=True)
