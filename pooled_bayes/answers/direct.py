"""Each cell's mean from its own pools, with no model."""

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.specification import Specification

# The middle of an interval stands for a pool if it is within this share of either end.
_NARROW = 0.05


def direct_means(spec: Specification, study_cell: Ints, wanted: Ints) -> Floats | None:
    """The survey-weighted mean of the pools of each `wanted` cell. `study_cell` numbers the study's
    rows alike.

    It is NaN for a cell that shares a pool with another, or has a pool beyond a limit. If every
    cell is so, there are none.
    """
    values, pools = spec.observation.direct_estimates, spec.pools
    if values is None or spec.exposure:
        return None
    pool, size = pools.pool_index, max(study_cell.max(), wanted.max()) + 1
    one_cell = np.zeros(pools.n_pools, np.intp)
    one_cell[pool] = study_cell
    mixed = np.bincount(pool, one_cell[pool] != study_cell) > 0
    values = np.where(mixed | pools.pool_below_limit | pools.pool_above_limit, np.nan, values)
    if pools.pool_half_width is not None:
        values[pools.pool_half_width > _NARROW * np.abs(values)] = np.nan
    totals, weights = (np.bincount(study_cell, spec.weight * v, size) for v in (values[pool], 1))
    means = totals[wanted] / np.where(weights[wanted] > 0, weights[wanted], np.nan)
    return None if np.isnan(means).all() else means
