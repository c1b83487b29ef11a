"""What each cell's own pools say of its mean, with no model."""

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.specification import Specification

# The middle of an interval stands for a pool if it is within this share of either end.
_NARROW = 0.05


def direct_figures(spec: Specification, study_cell: Ints, wanted: Ints) -> dict[str, Floats]:
    """Columns from the pools of each `wanted` cell. `study_cell` numbers the study's rows alike.

    They are NaN for a cell that shares a pool with another. If every cell is so, there are none.
    """
    if spec.exposure:
        return {}
    pool, size = spec.pools.pool_index, int(max(study_cell.max(), wanted.max())) + 1
    one_cell = np.zeros(spec.pools.n_pools, np.intp)
    one_cell[pool] = study_cell
    mixed = np.bincount(pool, one_cell[pool] != study_cell) > 0
    shares = np.bincount(study_cell, mixed[pool], size) > 0
    found = spec.observation.direct_figures(one_cell, size) | _weighted_means(
        spec, study_cell, size
    )
    found = {name: np.where(shares, np.nan, values)[wanted] for name, values in found.items()}
    return {name: values for name, values in found.items() if not np.isnan(values).all()}


def _weighted_means(spec: Specification, cell: Ints, size: int) -> dict[str, Floats]:
    """That of a cell with a pool beyond a limit is NaN."""
    values, pools = spec.observation.direct_estimates, spec.pools
    if values is None:
        return {}
    values = np.where(pools.pool_below_limit | pools.pool_above_limit, np.nan, values)
    if pools.pool_half_width is not None:
        values[pools.pool_half_width > _NARROW * np.abs(values)] = np.nan
    totals, weights = (
        np.bincount(cell, spec.weight * v, size) for v in (values[pools.pool_index], 1)
    )
    return {"direct_mean": totals / np.where(weights > 0, weights, np.nan)}
