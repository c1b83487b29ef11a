"""Group testing written out slowly, over every true status, with none of the package's code."""

from itertools import product
from math import prod

import numpy as np


def joint(status, prevalences, se, sp, positive, retests):
    """P(these true statuses, this pool result, these retests); None is no retest."""

    def result(infected, read):
        hit = se if infected else 1 - sp
        return 1 if read is None else hit if read else 1 - hit

    prior = prod(p if infected else 1 - p for p, infected in zip(prevalences, status, strict=True))
    own = prod(result(infected, read) for infected, read in zip(status, retests, strict=True))
    return prior * result(any(status), positive) * own


def probability(prevalences, se, sp, positive, retests):
    statuses = product((0, 1), repeat=len(retests))
    return sum(joint(status, prevalences, se, sp, positive, retests) for status in statuses)


def infected(prevalences, se, sp, positive, retests):
    """Each member's probability of being infected."""
    statuses = np.array(list(product((0, 1), repeat=len(retests))))
    weights = np.array(
        [joint(status, prevalences, se, sp, positive, retests) for status in statuses]
    )
    return statuses.T @ weights / weights.sum(axis=0)


def cell(theta, size, positive, retested, hits):
    """P(the pool's result and this many positive retests, in any order)."""
    orders = [order for order in product((0, 1), repeat=retested) if sum(order) == hits]
    p, se, sp = theta
    rest = (None,) * (size - retested)
    return sum(probability([p] * size, se, sp, positive, order + rest) for order in orders)


def log_likelihood(p, se, sp, tests):
    """Mou's (4.1) as printed, with partial retests, for arrays of parameters; no constants."""
    hits = np.zeros(tests.n_pools) if tests.retest_positives is None else tests.retest_positives
    pools = np.c_[tests.size, tests.positive, tests.retested, np.nan_to_num(hits)]
    total, single = 0, p * se + (1 - p) * (1 - sp)
    for (x, positive, r, z), count in zip(
        *np.unique(pools, axis=0, return_counts=True), strict=True
    ):
        pool = (1 - p) ** x * (1 - sp) + (1 - (1 - p) ** x) * se
        retests = (pool - se) * (1 - sp) ** z * sp ** (r - z) + single**z * (1 - single) ** (
            r - z
        ) * se
        total = total + count * np.log(np.maximum(retests if positive else 1 - pool, 1e-300))
    return total
