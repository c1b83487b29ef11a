"""How the measured pools compare with replicated ones."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.stats import skew

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.posterior.base import DRAWS
from pooled_bayes.results.bands import bands_from_draws
from pooled_bayes.results.style import DATA_COLOUR, axes_or_new, colour, finish, log_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _as_reported(data: Pools, replicas: xr.DataArray) -> Floats:
    """Replicas as the laboratory would report them, with a value beyond a limit at the limit.

    The data show only the limits of censored pools, so the furthest of those serves for the others.
    """
    value, below, above = data.pool_value, data.pool_below_limit, data.pool_above_limit
    lowest, highest = (
        value.min() if below.any() else -np.inf,
        value.max() if above.any() else np.inf,
    )
    return np.clip(
        replicas.to_numpy(), np.where(below, value, lowest), np.where(above, value, highest)
    )


def statistics_of(data: Pools, replicas: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Statistics of the measured pools, and of each set of replicated ones."""

    def statistics(values: Floats) -> dict[str, Floats]:
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=-1)
        return {
            "mean": values.mean(axis=-1),
            "sd": values.std(axis=-1),
            "skewness": skew(values, axis=-1),
            "minimum": values.min(axis=-1),
            "5th percentile": low,
            "median": median,
            "95th percentile": high,
            "maximum": values.max(axis=-1),
        }

    measured = statistics(data.pool_value)
    observed = xr.DataArray(list(measured.values()), {"statistic": list(measured)}, "statistic")
    drawn = np.stack(list(statistics(_as_reported(data, replicas)).values()), axis=-1)
    return observed, xr.DataArray(drawn, observed.coords, (*DRAWS, "statistic"))


def compare(
    observed: xr.DataArray, draws: xr.DataArray, level: float, attrs: dict[str, Any]
) -> xr.Dataset:
    """Bands for the replicated statistics, beside the observed ones."""
    tail = np.minimum((draws >= observed).mean(DRAWS), (draws <= observed).mean(DRAWS))
    bands = bands_from_draws(draws, level=level, attrs=attrs)
    return bands.assign(observed=observed, p_value=np.minimum(2 * tail, 1))


def plot_ranked(data: Pools, replicas: xr.DataArray, level: float, ax: "Axes | None") -> "Axes":
    """The pools' values in order, against the band in which the model expects each rank."""
    ranked = np.sort(_as_reported(data, replicas).reshape(-1, data.n_pools), axis=1)
    lower, middle, upper = np.quantile(ranked, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    normal = (np.arange(data.n_pools) + 0.5) / data.n_pools
    ax = axes_or_new(ax)
    legend = {
        "Measured pools": ax.scatter(normal, np.sort(data.pool_value), 7, DATA_COLOUR, zorder=3),
        "Expected by the model": ax.plot(normal, middle, color=colour(0))[0],
        f"{100 * level:g}% band": ax.fill_between(
            normal, lower, upper, color=colour(0), alpha=0.3, linewidth=0
        ),
    }
    if lower.min() > 0 and data.pool_value.max() > 10 * data.pool_value.min() > 0:
        log_axis(ax)
    return finish(ax, "share of pools at or below the value", data.names["response"], legend)
