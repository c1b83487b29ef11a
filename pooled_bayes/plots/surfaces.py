"""Draw a term of two numbers as a heat map, with its uncertainty beside it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from pooled_bayes._types import Bools, Floats
from pooled_bayes.data.dates import IN_DAYS
from pooled_bayes.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 45
# It is blank further than this from any data, as a share of the longer side.
_REACH = 0.12
_MOST_DOTS = 2000
# The colours end at this quantile of the surface, if its highest value lies far beyond.
_SCALED_BY = 0.95


def plot_surface(
    bands: xr.Dataset,
    places: Floats,
    positive: Bools | None,
    *,
    ax: "Axes | None",
    aspect: float | None,
    log: bool,
    dots: bool,
) -> "Axes":
    """`bands` over (`z`, `x`), for data at `places`. With `ax`, only the estimate is drawn.

    On a map, `aspect` is the length of a unit of z over that of a unit of x.
    """
    near = _is_near(bands, places, aspect)
    lower, upper, level = bands["lower"], bands["upper"], f"{100 * bands.attrs['level']:g}%"
    as_ratio = bool((lower > 0).all())
    uncertainty = f"Ratio of the {level} limits" if as_ratio else f"Width of the {level} interval"
    layers = [
        (bands["estimate"], "viridis", log and as_ratio, bands.attrs["response_name"]),
        (upper / lower if as_ratio else upper - lower, "Purples", False, uncertainty),
    ]
    axes = [ax] if ax else style.new_panels(["Estimate", "Uncertainty"], height=4.4)
    key = {}
    for panel, (values, colours, on_log_scale, label) in zip(axes, layers, strict=False):
        look: dict[str, Any] = {"cmap": colours, "norm": "log" if on_log_scale else None}
        shown = values.where(near)
        # An unsampled corner must not set the scale.
        top, most = float(shown.quantile(_SCALED_BY)), float(shown.max())
        look["vmax"] = top if most > 2 * top - float(shown.min()) else most
        mesh = panel.pcolormesh(bands["x"], bands["z"], shown, rasterized=True, **look)
        bar = panel.figure.colorbar(
            mesh,
            ax=panel,
            label=style.literal(label),
            location="bottom",
            shrink=0.8,
            format="%g",
            extend="max" if look["vmax"] < most else "neither",
        )
        if not on_log_scale:
            bar.ax.locator_params(axis="x", nbins=3)
        panel.set_aspect(aspect or "auto")
        if aspect:  # a map may be narrow, and its coordinates are long
            panel.locator_params(axis="x", nbins=3)
        if bands.attrs["z_name"].endswith(IN_DAYS):
            panel.yaxis_date()
        key = _dots(panel, places, positive if aspect else None) if dots else {}
    names = bands.attrs["x_name"], bands.attrs["z_name"].removesuffix(IN_DAYS)
    if ax:
        return style.finish(ax, *names, key)
    for panel, y_name in zip(axes, (names[1], ""), strict=True):
        style.finish(panel, names[0], y_name, {})
    if key:
        axes[0].figure.legend(key.values(), key, loc="outside upper center", ncols=2, frameon=False)
    return axes[0]


def _is_near(bands: xr.Dataset, places: Floats, aspect: float | None) -> Bools:
    grid = np.stack(np.meshgrid(bands["x"], bands["z"]), axis=-1)
    scale = np.array([1, aspect]) if aspect else 1 / np.ptp(places, axis=0)
    distance = KDTree(places * scale).query(grid * scale)[0]
    return np.asarray(distance < _REACH * np.max(np.ptp(places, axis=0) * scale))


def _dots(ax: "Axes", places: Floats, positive: Bools | None) -> dict[str, Any]:
    distinct, place = np.unique(places, axis=0, return_inverse=True)
    kinds = {"Sampled": (np.ones(len(distinct), bool), "white")}
    if positive is not None:
        ever = np.bincount(place.ravel(), positive) > 0
        kinds = {"No positive pool": (~ever, "white"), "Some positive pool": (ever, "firebrick")}
    look: dict[str, Any] = {"s": 10, "edgecolors": "black", "linewidths": 0.3}
    step = len(distinct) // _MOST_DOTS + 1
    return {
        name: ax.scatter(*distinct[which][::step].T, color=colour, **look)
        for name, (which, colour) in kinds.items()
    }
