"""Pointwise bands from resampling whole pools."""

from collections.abc import Mapping, Sequence

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import name_points
from pooled_bayes.densities.estimator import Estimator
from pooled_bayes.errors import InputError, warn

_FEWEST_RESAMPLES = 20
_MOST_VALUES = 250_000_000
_MOST_FAILURES = 0.1


def check_resamples(n_resamples: int, values_each: int) -> None:
    """Refuse a number of resamples that is too small for bands, or too large for memory."""
    most = _MOST_VALUES // values_each
    if not _FEWEST_RESAMPLES <= n_resamples <= most:
        raise InputError(
            f"`n_resamples` must be 0, or from {_FEWEST_RESAMPLES} to {most:,} on these grids; got "
            f"{n_resamples:,}. Try 200. Shorter grids allow more."
        )


def resample(
    estimator: Estimator,
    points: Floats,
    y: Floats,
    probabilities: Floats,
    _: int,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """The tables from pools drawn with replacement. The trend and the cut-offs are found anew."""
    n_pools = estimator.study.value.size
    study = estimator.study.take(rng.integers(n_pools, size=n_pools))
    return estimator.refitted(study).estimate(points).tabulate(y, probabilities)


def summarise(
    tables: Mapping[str, Floats],
    draws: Sequence[Mapping[str, Floats]],
    points: Floats,
    level: float,
    x_name: str = "",
) -> dict[str, dict[str, Floats]]:
    """Each table's `sd` and percentile limits; NaN at a point where many resamples failed."""
    failures = np.mean([np.isnan(draw["cdf"][:, 0]) for draw in draws], axis=0)
    missing, shaky = np.isnan(tables["cdf"][:, 0]), failures > _MOST_FAILURES
    if (shaky & ~missing).any():
        warn(
            f"The bands are NaN at {name_points(points[shaky & ~missing], x_name)}: over "
            f"{_MOST_FAILURES:.0%} of the resamples have too few pools there. Increase `bandwidth`."
        )
    bands = {}
    for name, table in tables.items():
        parts = np.full((3, *table.shape), np.nan)
        for at in np.flatnonzero(~missing & ~shaky):
            values = np.array([draw[name][at] for draw in draws])
            values = values[~np.isnan(values[:, 0])]
            parts[0, at] = values.std(axis=0, ddof=1)
            parts[1:, at] = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        bands[name] = dict(zip(("sd", "lower", "upper"), parts, strict=True))
    return bands
