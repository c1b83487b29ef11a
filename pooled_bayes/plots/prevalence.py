"""Draw a prevalence, whose pools say yes or no and so are not on its scale."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pooled_bayes._types import Bools, Floats
from pooled_bayes.data.dates import IN_DAYS
from pooled_bayes.data.gaps import gaps, one_period
from pooled_bayes.results import style
from pooled_bayes.results.plots import panel_layout, plot_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 500
# A curve of many seasons needs more points than one of age.
_PLOT_POINTS = 400
# The room that a row of ticks takes, as a share of the curve's height.
_RUG = 0.045


def _plot_points(low: float, high: float, empty: Floats) -> Floats:
    """Points from `low` to `high` that are all spent outside the `empty` stretches."""
    ends = np.clip(np.r_[low, empty.ravel(), high], low, high).reshape(-1, 2)
    counts = np.ceil(_PLOT_POINTS * np.diff(ends)[:, 0] / (np.diff(ends).sum() or 1)) + 1
    runs = [np.linspace(a, b, int(count)) for (a, b), count in zip(ends, counts, strict=True)]
    return np.unique(np.concatenate(runs))


def plot_prevalence(
    bands_at: Callable[[Floats], xr.Dataset],
    x: Floats,
    positive: Bools,
    *,
    group: Any = None,
    within: Floats | None = None,
    period: float | None = None,
    pools: bool = True,
    save: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "Axes":
    """`plot_curve`, blank and shaded in the gaps, with the pools' members as ticks at `x`.

    It spans `within`, or else `x`. A curve with a `period` is drawn once. A panel for one `group`
    has only that group's ticks.
    """
    if save is not None:
        style.figure_format(save)
    first_x, period = x.min(), period if period and np.ptp(x) > period else None
    x, span = one_period(x, period) if period else (x, x)
    span, empty = span if within is None else within, gaps(x)
    at = _plot_points(span.min(), span.max(), empty)
    empty = empty[(at[0] < empty[:, 1]) & (empty[:, 0] < at[-1])].clip(at[0], at[-1])
    seen, place = np.unique(first_x + (at - first_x) % period if period else at, False, True)
    bands = bands_at(seen).isel(x=place).assign_coords(x=at)
    bands = bands.reindex(x=np.union1d(at, empty.mean(axis=1)))
    own_figure = options.get("ax") is None
    first = plot_curve(bands, **options)
    layout = list(panel_layout(bands, options.get("panels"), options.get("ax")).values())
    top, key = first.get_ylim()[1], {}
    for ax, groups in zip(first.figure.axes if own_figure else [first], layout, strict=True):
        shown = (at[0] <= x) & (x <= at[-1])
        if group is not None and len(layout) > 1 and "z_name" not in bands.attrs:
            shown &= np.isin(group, [str(name) for name in groups])
        if ax.get_yscale() == "linear":
            ax.set_ylim(-_RUG * top * pools, (1 + _RUG) * top)
        for start, end in empty:
            key["No pools"] = ax.axvspan(start, end, color="0.93", linewidth=0, zorder=0)
        if pools:
            key["Positive pools"] = _rug(ax, x[shown & positive], 0.985, "firebrick")
            key["Negative pools"] = _rug(ax, x[shown & ~positive], 0.015, style.DATA_COLOUR)
    if drawn := style.legend_of(first):
        style.finish(first, bands.attrs["x_name"], bands.attrs["response_name"], drawn | key)
    if period and bands.attrs["x_name"].endswith(IN_DAYS):
        style.without_years(first)
    return style.save_figure(first, save)


def _rug(ax: "Axes", x: Floats, height: float, colour: str) -> Any:
    """Ticks at this share of the axes' height."""
    values = np.unique(x)
    values = values[:: values.size // _MOST_TICKS + 1]
    look: dict[str, Any] = {"color": colour, "alpha": 0.5, "transform": ax.get_xaxis_transform()}
    return ax.plot(values, np.full(values.size, height), "|", **look)[0]
