"""Draw one term's bands: curves over a number, or intervals for levels."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pooled_bayes.data.dates import IN_DAYS, format_column
from pooled_bayes.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more levels than this, they are ranked and go unnamed.
_MOST_NAMED = 40


def as_curves(bands: xr.Dataset) -> xr.Dataset:
    """Bands over `x`, in which the values of a second number count as groups."""
    if "z" not in bands.dims:
        return bands
    name = bands.attrs["z_name"]
    labels = [
        f"{name.removesuffix(IN_DAYS)} {z}" for z in format_column(bands["z"].to_numpy(), name)
    ]
    if "group" in bands.dims:
        labels = [f"{group}, {label}" for group in bands["group"].to_numpy() for label in labels]
    flat = {k: (("group", "x"), v.to_numpy().reshape(len(labels), -1)) for k, v in bands.items()}
    return xr.Dataset(flat, {"group": labels, "x": bands["x"].to_numpy()}, bands.attrs)


def plot_levels(
    bands: xr.Dataset, ax: "Axes | None", *, log: bool, save: str | os.PathLike[str] | None
) -> "Axes":
    """An estimate with its limits for each level of `group`."""
    if save is not None:
        style.figure_format(save)
    count = bands.sizes["group"]
    many = count > _MOST_NAMED
    ax = style.axes_or_new(ax, height=None if many else 1.0 + 0.24 * count)
    bands, place = bands.sortby("estimate") if many else bands, np.arange(count)
    look: dict[str, Any] = {"color": style.colour(0)}
    ax.hlines(
        place, bands["lower"], bands["upper"], linewidth=0.7 if many else 2, alpha=0.6, **look
    )
    ax.plot(bands["estimate"], place, "o", markersize=2 if many else 6, **look)
    labels = [] if many else [style.literal(label) for label in bands["group"].to_numpy()]
    ax.set_yticks([] if many else place, labels)
    ax.set_ylim(count - 0.5, -0.5)
    if log and (bands["lower"] > 0).all():
        style.log_axis(ax, "x")
    name = bands.attrs["group_name"] + (f": {count:,} levels, ranked" if many else "")
    quantity = f"{bands.attrs['response_name']}, with {100 * bands.attrs['level']:g}% limits"
    return style.save_figure(style.finish(ax, quantity, name, {}), save)
