"""Draw who is infected, given what each pool's test has shown."""

from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Floats, Ints


class PoolHazards(NamedTuple):
    """Over (draw, pool): the members' `total` hazard, and the probability that someone is infected
    `before` the result and `after` it. `variance` is that of any factor which the hazards share."""

    total: Floats
    before: Floats
    after: Floats
    variance: Floats | None


def draw_infections(
    rng: np.random.Generator, hazards: Floats, pool: Ints, pools: PoolHazards
) -> Floats:
    """Lay a pool's hazards end to end, and let infections fall on them as a Poisson process.

    The first one is drawn given the result, and the members after it are then unconstrained.
    `hazards` is over (draw, person), and so is the result.
    """
    order, size, total = np.argsort(pool, kind="stable"), np.bincount(pool), pools.total
    hazards, pool, starts = hazards[..., order], pool[order], np.cumsum(size) - size
    infected = rng.random(total.shape) < pools.after
    first, shared = -np.log1p(-rng.random(total.shape) * pools.before), np.ones(total.shape)
    if (variance := pools.variance) is not None:
        first = np.expm1(np.minimum(variance * first, 700)) / variance
        shared = rng.gamma(1 / variance + 1, 1 / (1 / variance + first))
    # As shares of the pool's total, so that one running sum serves all pools accurately.
    reached = np.cumsum(hazards / total[..., pool], axis=-1) - pool
    passed = np.add.reduceat(reached < (first / total)[..., pool], starts, -1, np.intp)
    beyond = np.arange(pool.size) - (starts + np.minimum(passed, size - 1))[..., pool]
    others = rng.exponential(size=hazards.shape) < hazards * shared[..., pool]
    drawn = infected[..., pool] & ((beyond == 0) | ((beyond > 0) & others))
    return 1.0 * drawn[..., np.argsort(order)]
