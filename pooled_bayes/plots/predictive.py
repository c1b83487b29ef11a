"""Draw the measured pools against those that the model expects."""

from typing import TYPE_CHECKING

import numpy as np

from pooled_bayes.answers.replicas import predictive_check
from pooled_bayes.model.observation.predictive import as_reported
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.per_pool import some_replicas
from pooled_bayes.results.style import DATA_COLOUR, axes_or_new, colour, finish, log_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More would not show, and would make the file large.
_MOST_RANKS = 2000


def plot_predictive(posterior: Posterior, ax: "Axes | None" = None) -> "Axes":
    plots = {"ranks": _plot_ranks, "sizes": _plot_sizes}
    return plots[posterior.spec.observation.wording.predictive.plot](posterior, ax)


def _plot_ranks(posterior: Posterior, ax: "Axes | None") -> "Axes":
    """The pools' values in order, against the band in which the model expects each rank."""
    pools, level = posterior.spec.pools, posterior.level
    ranked = np.sort(as_reported(pools, some_replicas(posterior)[0]), axis=1)
    shown = np.unique(np.linspace(0, pools.n_pools - 1, _MOST_RANKS).round().astype(int))
    lower, middle, upper = np.quantile(
        ranked[:, shown], [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0
    )
    rank, ax = (shown + 0.5) / pools.n_pools, axes_or_new(ax)
    legend = {
        "Measured pools": ax.scatter(
            rank, np.sort(pools.pool_value)[shown], 7, DATA_COLOUR, zorder=3
        ),
        "Expected by the model": ax.plot(rank, middle, color=colour(0))[0],
        f"{100 * level:g}% band": ax.fill_between(
            rank, lower, upper, color=colour(0), alpha=0.3, linewidth=0
        ),
    }
    if lower.min() > 0 and pools.pool_value.max() > 10 * pools.pool_value.min() > 0:
        log_axis(ax)
    name = pools.captions.axis(pools.names["response"])
    return finish(ax, "share of pools at or below the value", name, legend)


def _plot_sizes(posterior: Posterior, ax: "Axes | None") -> "Axes":
    """The positive pools of each size, against the range in which the model expects them."""
    compared, prefix = (
        predictive_check(posterior),
        posterior.spec.observation.wording.predictive.prefix,
    )
    ax, at = axes_or_new(ax), np.arange(compared.sizes["statistic"])
    legend = {
        "Observed": ax.scatter(at, compared["observed"], 30, DATA_COLOUR, zorder=3),
        f"{100 * posterior.level:g}% range that the model expects": ax.vlines(
            at, compared["lower"], compared["upper"], color=colour(0), alpha=0.4, linewidth=12
        ),
    }
    ax.set_xticks(at, [name.removeprefix(prefix) for name in compared["statistic"].to_numpy()])
    ax.set(xlim=(-0.5, at.size - 0.5), ylim=(0, None))
    return finish(ax, "pool size", "positive pools", legend)
