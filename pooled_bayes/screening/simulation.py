"""Simulate group testing."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Seed
from pooled_bayes.data.accuracy import check_probability
from pooled_bayes.errors import InputError
from pooled_bayes.limits import MOST_POOL_SIZE, check_rows
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.validation import check_integer, make_rng


def simulate(
    prevalence: float | Callable[[Floats], ArrayLike],
    sensitivity: float = 1.0,
    specificity: float = 1.0,
    *,
    size: ArrayLike,
    n_pools: ArrayLike,
    retest: float = True,
    x: ArrayLike | None = None,
    seed: Seed = None,
) -> PoolTests:
    """Draw each person's true status, test the pools, and retest members of the positive ones.

    Parameters
    ----------
    prevalence : float or callable
        One probability, or a function that gives it for an array of `x`.
    sensitivity, specificity : float
    size, n_pools : int or array_like of int
        The pool size and the number of pools, or several sizes and the number of each.
    retest : bool or float
        Whether members of a positive pool are retested, or the chance that each one is. A
        specimen that was tested alone never is.
    x : array_like, optional
        A covariate for each person. Pools take the people in this order.
    seed : int or Generator, optional

    Examples
    --------
    >>> simulate(0.05, 0.95, 0.95, size=[5, 10], n_pools=[40, 20], seed=1).n_people
    400
    """
    se = check_probability("sensitivity", sensitivity)
    sp = check_probability("specificity", specificity)
    share = float(retest) if isinstance(retest, bool) else check_probability("retest", retest)
    kinds = [check_integer("size", s, 1, MOST_POOL_SIZE) for s in np.ravel(size).tolist()]
    counts = [check_integer("n_pools", n, 1) for n in np.ravel(n_pools).tolist()]
    if not kinds or len(counts) not in (1, len(kinds)):
        raise InputError(
            f"There are {len(kinds)} sizes and {len(counts)} entries of `n_pools`. "
            "Give one number of pools, or one for each size."
        )
    counts *= len(kinds) // len(counts)
    check_rows(sum(s * n for s, n in zip(kinds, counts, strict=True)))
    # A stream of its own, since `x` may have been drawn with the same seed.
    sizes, rng = np.repeat(kinds, counts), make_rng(seed).spawn(1)[0]
    pool = np.repeat(np.arange(sizes.size), sizes)

    infected = rng.random(pool.size) < _chances(prevalence, x, pool.size)
    positive = rng.random(sizes.size) < np.where(np.bincount(pool, infected) > 0, se, 1 - sp)
    retested = (positive & (sizes > 1))[pool] & (rng.random(pool.size) < share)
    hit = retested & (rng.random(pool.size) < np.where(infected, se, 1 - sp))
    if x is not None:
        results = np.where(retested, hit, np.nan) if share else None
        return PoolTests.from_specimens(pool, positive[pool], results, x=x)
    if not share:
        return PoolTests(sizes, positive)
    return PoolTests(sizes, positive, np.bincount(pool, hit), retested=np.bincount(pool, retested))


def _chances(prevalence: object, x: ArrayLike | None, n_people: int) -> Floats | float:
    if (x is not None or callable(prevalence)) and np.shape(x) != (n_people,):  # type: ignore[arg-type]
        raise InputError(f"`x` must hold one number for each of the {n_people:,} people.")
    if not callable(prevalence):
        return check_probability("prevalence", prevalence)
    values = np.asarray(prevalence(np.asarray(x, dtype=float)), dtype=float)
    if values.shape not in ((), (n_people,)) or not np.all((values >= 0) & (values <= 1)):
        raise InputError("`prevalence` must return one probability from 0 to 1 for each `x`.")
    return values
