"""Statistics of measured pools, by which they are described and compared with replicated ones."""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import counted, format_number


def as_reported(pools: Pools, replicas: Floats) -> Floats:
    """Replicas as the laboratory would report them, with a value beyond a limit at the limit.

    The data show only the limits of censored pools, so the furthest of those serves for the others.
    """
    value, below, above = pools.pool_value, pools.pool_below_limit, pools.pool_above_limit
    lowest = value.min() if below.any() else -np.inf
    highest = value.max() if above.any() else np.inf
    return np.clip(replicas, np.where(below, value, lowest), np.where(above, value, highest))


def statistics(values: Floats) -> dict[str, Floats]:
    """Over the pools, which are on the last axis."""
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=-1)
    mean, sd = values.mean(axis=-1), values.std(axis=-1)
    gaps = values - mean[..., None]
    return {
        "mean": mean,
        "sd": sd,
        "skewness": np.mean(gaps * gaps * gaps, axis=-1) / np.where(sd > 0, sd**3, np.nan),
        "minimum": values.min(axis=-1),
        "5th percentile": low,
        "median": median,
        "95th percentile": high,
        "maximum": values.max(axis=-1),
    }


def describe_values(pools: Pools) -> str:
    """One that is only a limit is marked as such."""
    marks = np.select([pools.pool_below_limit, pools.pool_above_limit], ["below ", "above "], "")
    values, counts = np.unique(pools.pool_value, return_counts=True)
    if values.size <= 2 and (marks == "").all():
        pairs = zip(values, counts, strict=True)
        return "; ".join(f"{value:g} in {counted(int(count), 'pool')}" for value, count in pairs)
    order = np.lexsort((~pools.pool_below_limit, pools.pool_above_limit, pools.pool_value))
    ends = np.quantile(pools.pool_value, [0, 0.5, 1])
    at_ends = order[[0, (order.size - 1) // 2, -1]]
    low, middle, high = (marks[k] + format_number(q, 3) for k, q in zip(at_ends, ends, strict=True))
    return f"median {middle}, from {low} to {high}"
