"""Share out a number of assays among strata, and the people among pools of nearly equal size."""

import numpy as np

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
