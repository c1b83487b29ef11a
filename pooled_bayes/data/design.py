"""Tell from the covariates how the pools were formed."""

import numpy as np

from pooled_bayes._types import Floats, Ints

DESIGNS = ("random", "homogeneous", "mixed")


def detect_design(x: Floats, pool_index: Ints) -> str:
    """Classify pools by how much the ranks of x vary within them.

    The within-pool variance of the ranks, over their total variance, is about 1 for random pools.
    Pools are homogeneous when it is nearly as small as sorting would make it, or when members lie
    within about a twentieth of the ranks of one another. Anything else is mixed. Pools of one
    count as homogeneous.
    """
    size = np.bincount(pool_index)
    n_people, n_pools = x.size, size.size
    if n_people == n_pools:
        return "homogeneous"
    _, level, ties = np.unique(x, return_inverse=True, return_counts=True)
    level_rank = np.cumsum(ties) - (ties + n_people) / 2
    rank = level_rank[level]
    total = np.sum(rank**2)

    def within(ranks: Floats, pools: Ints) -> float:
        between = np.sum(np.bincount(pools, ranks) ** 2 / np.bincount(pools))
        return float((1 - between / total) * (n_people - 1) / (n_people - n_pools))

    ratio = within(rank, pool_index)
    if_sorted = within(np.repeat(level_rank, ties), np.repeat(np.arange(n_pools), np.sort(size)))
    if ratio <= min(max(0.05**2, 3 * if_sorted), (1 + if_sorted) / 2):
        return "homogeneous"
    chance = np.sqrt(2 * (n_pools - 1) / ((n_people - n_pools) * (n_people - 1)))
    return "random" if abs(ratio - 1) <= max(4 * chance, 0.01) else "mixed"
