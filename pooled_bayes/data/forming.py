"""Form pools from individual measurements, as a laboratory would have."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Ints, Seed
from pooled_bayes.data.columns import Rows
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_choice, check_integer, make_rng


def form_pools(
    x: ArrayLike,
    y: ArrayLike,
    size: int = 4,
    design: str = "random",
    seed: Seed = None,
    *,
    strata: ArrayLike | None = None,
    **columns: Any,
) -> PooledData:
    """Pool people whose responses are known, keeping only each pool's mean.

    Parameters
    ----------
    x, y : array_like
        Each person's covariate and response.
    size : int
        People in a pool. Those left over make one smaller pool.
    design : {"random", "homogeneous"}
        Whether people are pooled by chance or in the order of x. Ties are broken by chance.
    seed : int or Generator, optional
    strata : array_like, optional
        A label for each person, or a DataFrame of several. No pool then mixes two labels.
    **columns
        Further arguments of `PooledData`, such as `share`, `weight` or `group`.

    Examples
    --------
    >>> form_pools([3, 1, 4, 2], [30, 10, 40, 20], size=2, design="homogeneous").response
    array([35., 15., 35., 15.])
    """
    check_integer("size", size, 1)
    check_choice("design", design, ("random", "homogeneous"))
    rows = Rows.of(x, y, strata, *columns.values())
    covariate, response = rows.numeric("x", x), rows.numeric("y", y)
    share = columns.get("share")
    volume = np.ones(covariate.size) if share is None else rows.numeric("share", share)
    stratum = np.zeros(covariate.size, np.intp)
    if strata is not None:
        stratum = rows.labels("strata", strata)[0]
    for name, blank in (("y", np.isnan(response)), ("strata", stratum < 0)):
        if blank.any():
            raise InputError(f"{name!r} is missing in {rows.name(blank)}. Remove those people.")
    pool = assign_pools(covariate, stratum, size, design, make_rng(seed))
    with np.errstate(invalid="ignore", divide="ignore"):  # PooledData reports a bad share
        value = np.bincount(pool, volume * response) / np.bincount(pool, volume)
    known = design if strata is None else None
    # An index, if any input has one, lets `PooledData` align the other columns in the same way.
    first: Any = covariate if rows.index is None else pd.Series(covariate, rows.index)
    return PooledData(first, pool, value[pool], design=known, **columns)


def assign_pools(
    x: Floats, stratum: Ints, size: int, design: str, rng: np.random.Generator
) -> Ints:
    """Number each person's pool from 0, filling pools of `size` within each stratum."""
    order = rng.permutation(x.size)
    if design == "homogeneous":
        order = order[np.argsort(x[order], kind="stable")]
    order = order[np.argsort(stratum[order], kind="stable")]
    place = np.arange(x.size) - np.searchsorted(stratum[order], stratum[order])
    pool = np.empty(x.size, dtype=np.intp)
    pool[order] = np.cumsum(place % size == 0) - 1
    return pool
