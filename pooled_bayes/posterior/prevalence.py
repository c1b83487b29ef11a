"""Plots and cautions for pools whose results are yes or no, and so are not on the mean's scale."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.dates import IN_DAYS, format_x
from pooled_bayes.errors import counted, warn
from pooled_bayes.model.observation.pool_sizes import size_classes
from pooled_bayes.posterior.base import DRAWS
from pooled_bayes.results import style
from pooled_bayes.results.plots import plot_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A gap is this many times the usual step between values, which chance alone all but never gives,
# and this share of their range, below which a curve bridges it safely.
_GAP_IN_STEPS, _GAP_IN_RANGE = 12, 0.02
# Gaps among the outermost values are only a thin tail, which the bands show well enough.
_TAIL = 0.02
_MOST_TICKS = 500
# A curve of many seasons needs more points than one of age.
PLOT_POINTS = 400


def gaps(x: Floats) -> Floats:
    """The long stretches without data, such as winters, as rows of (start, end)."""
    values, (low, high) = np.unique(x), np.quantile(x, [_TAIL, 1 - _TAIL])
    steps = np.diff(values)
    long = steps > max(_GAP_IN_STEPS * np.median(steps), _GAP_IN_RANGE * np.ptp(values))
    long &= (values[:-1] >= low) & (values[1:] <= high)
    return np.c_[values[:-1][long], values[1:][long]]


def warn_of_gaps(x: Floats, name: str) -> None:
    """Say where a curve rests on no data."""
    if (found := gaps(x)).size:
        start, end = (format_x(v, name, np.ptp(x)) for v in found[np.diff(found).argmax()])
        warn(
            f"There are no pools in {counted(len(found), 'long stretch', 'long stretches')} of "
            f"{name.removesuffix(IN_DAYS)!r}, such as {start} to {end}. The curve there comes from "
            "the prior, so do not read it; plots leave it blank. For several seasons, a formula "
            "with cyclic(date) and a term for the year suits better than one long curve."
        )


def plot_prevalence(bands: xr.Dataset, x: Floats, positive: Bools, **options: Any) -> "Axes":
    """`plot_curve`, blank and shaded in the gaps, with the pools' members as ticks at `x`."""
    empty, at = gaps(x), bands["x"].to_numpy()[:, None]
    inside = xr.DataArray(np.any((empty[:, 0] < at) & (at < empty[:, 1]), axis=1), dims="x")
    save, pools = options.pop("save", None), options.pop("pools", True)
    own_figure = options.get("ax") is None
    first = plot_curve(bands.where(~inside).assign_attrs(response_name="prevalence"), **options)
    for ax in first.figure.axes if own_figure else [first]:
        if ax.get_yscale() == "linear":
            ax.set_ylim(0, 1.04 * ax.get_ylim()[1])
        key = {}
        for start, end in empty:
            key["No pools"] = ax.axvspan(start, end, color="0.93", linewidth=0, zorder=0)
        ticks = {"Positive pools": (positive, 0.985, 1), "Negative pools": (~positive, 0.015, None)}
        for name, (where, height, shade) in ticks.items() if pools else ():
            values = np.unique(x[where & (at.min() <= x) & (x <= at.max())])
            values = values[:: values.size // _MOST_TICKS + 1]
            (key[name],) = ax.plot(
                values,
                np.full(values.size, height),
                "|",
                color=style.DATA_COLOUR if shade is None else "firebrick",
                alpha=0.5,
                transform=ax.get_xaxis_transform(),
            )
    if legend := first.get_legend():
        names = [text.get_text().replace(r"\$", "$") for text in legend.get_texts()]
        drawn = dict(zip(names, legend.legend_handles, strict=True))
        style.finish(first, bands.attrs["x_name"], "prevalence", drawn | key)
    return style.save_figure(first, save)


def positives_by_size(
    size: Ints, result: Floats, replicas: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """The positive pools in each class of size: as observed, and in each replicated study."""
    label, names = size_classes(size, replicas.mean(DRAWS).to_numpy())
    member = np.eye(len(names))[label]
    coords = {"statistic": [f"positive pools of {name}" for name in names]}
    drawn = xr.DataArray(replicas.to_numpy() @ member, coords, (*DRAWS, "statistic"))
    return xr.DataArray(result @ member, coords, "statistic"), drawn


def plot_by_size(compared: xr.Dataset, ax: "Axes | None") -> "Axes":
    """The positive pools of each size, against the range in which the model expects them."""
    ax, at = style.axes_or_new(ax), np.arange(compared.sizes["statistic"])
    limits = compared["lower"], compared["upper"]
    legend = {
        "Observed": ax.scatter(at, compared["observed"], 30, style.DATA_COLOUR, zorder=3),
        f"{100 * compared.attrs['level']:g}% range that the model expects": ax.vlines(
            at, *limits, color=style.colour(0), alpha=0.4, linewidth=12
        ),
    }
    ax.set_xticks(at, [name.split(" of ")[1] for name in compared["statistic"].to_numpy()])
    ax.set(xlim=(-0.5, at.size - 0.5), ylim=(0, None))
    return style.finish(ax, "pool size", "positive pools", legend)
