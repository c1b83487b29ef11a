"""A curve with its bands, over the pools that it came from."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pooled import PooledData, check_pooled, mix
from pooled_bayes.errors import InputError, listing
from pooled_bayes.results.style import DATA_COLOUR, TRUTH_STYLE, axes_or_new, colour, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POOLS = 1500


def plot_curve(
    bands: xr.Dataset,
    *,
    data: PooledData | None = None,
    reference: xr.Dataset | None = None,
    truth: Callable[[Floats], ArrayLike] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw an estimated curve with its pointwise and simultaneous bands.

    Parameters
    ----------
    bands : Dataset
        From `smooth`, `bootstrap` or a result: over `x`, or over `group` and `x`. NaN leaves a gap.
    data : PooledData, optional
        Each pool is drawn at its value, as a span over its members' x with a dot at their mean.
    reference : Dataset, optional
        Bands whose estimate is drawn as the kernel estimate.
    truth : callable, optional
        The true curve, as a function of an array of x.
    ax : Axes, optional
        Where to draw. A new figure by default.
    """
    curves, data = _by_group(bands), None if data is None else check_pooled(data)
    ax = axes_or_new(ax)
    colours = {group: colour(number) for number, group in enumerate(curves)}
    legend: dict[str, Any] = {}
    for group, curve in curves.items():
        (legend["Estimate" if group is None else group],) = ax.plot(
            curve["x"], curve["estimate"], color=colours[group], linewidth=2, zorder=5
        )
    shaded = [_draw_bands(ax, curve, colours[group]) for group, curve in curves.items()]
    legend |= shaded[0]
    if truth is not None:
        x = np.linspace(float(bands["x"].min()), float(bands["x"].max()), 400)
        (legend["True curve"],) = ax.plot(x, np.broadcast_to(truth(x), x.shape), **TRUTH_STYLE)
    core = ax.dataLim.intervaly.copy()
    for group, curve in ({} if reference is None else _by_group(reference)).items():
        shade = colour(1) if None in colours else colours.get(group, "black")
        (line,) = ax.plot(curve["x"], curve["estimate"], "--", color=shade, linewidth=1.3, zorder=4)
        legend.setdefault("Kernel estimate", line)
    if data is not None:
        legend |= _draw_pools(ax, data, core, colours)
    names = {"x": "x", "response": "response"} if data is None else data.names
    y_name = bands.attrs.get("response_name", names["response"])
    if order := bands.attrs.get("derivative", 0):
        y_name = f"{y_name}, derivative of order {order}"
    return finish(ax, bands.attrs.get("x_name", names["x"]), y_name, legend)


def _by_group(bands: xr.Dataset) -> dict[str | None, xr.Dataset]:
    if not isinstance(bands, xr.Dataset):
        raise InputError(
            f"A curve needs a Dataset of bands; got {type(bands).__name__}. Give what `smooth` "
            "returns, or a result's `.bands`."
        )
    if "estimate" not in bands or set(bands["estimate"].dims) - {"group"} != {"x"}:
        raise InputError(
            "A curve needs bands with `estimate` over `x`, or over `group` and `x`; these have "
            f"the dimensions {listing(bands.dims)}. Select one curve with `.sel`."
        )
    ordered = bands.sortby("x")
    if "group" not in ordered.dims:
        return {None: ordered}
    return {str(name): ordered.isel(group=i) for i, name in enumerate(ordered["group"].to_numpy())}


def _draw_bands(ax: "Axes", curve: xr.Dataset, shade: str) -> dict[str, Any]:
    level = f"{100 * curve.attrs['level']:g}% " if "level" in curve.attrs else ""
    drawn = {}
    for kind, prefix, alpha in (("pointwise", "", 0.3), ("simultaneous", "simultaneous_", 0.14)):
        if f"{prefix}lower" in curve:
            limits = curve[f"{prefix}lower"], curve[f"{prefix}upper"]
            drawn[f"{level}{kind} band"] = ax.fill_between(
                curve["x"], *limits, color=shade, alpha=alpha, linewidth=0, zorder=3
            )
    return drawn


def _draw_pools(
    ax: "Axes", data: PooledData, core: Floats, colours: dict[str | None, str]
) -> dict[str, Any]:
    """Draw the pools faintly enough that the curve, which spans `core` in y, stays in front."""
    from matplotlib.lines import Line2D

    low, high = np.full(data.n_pools, np.inf), np.full(data.n_pools, -np.inf)
    np.minimum.at(low, data.pool_index, data.x)
    np.maximum.at(high, data.pool_index, data.x)
    centre = mix(data, data.x)
    # Evenly spaced along x, so that thinning keeps the pools' density and needs no seed.
    places = np.linspace(0, data.n_pools - 1, min(data.n_pools, _MOST_POOLS)).round().astype(int)
    shown = np.argsort(centre, kind="stable")[places]
    low, high, centre, value = low[shown], high[shown], centre[shown], data.pool_value[shown]
    shades = _pool_colours(data, shown, colours)

    overlap = np.sum(high - low) / np.ptp(data.x)  # spans above a typical x
    alpha = float(np.clip(2.2 / np.sqrt(1 + overlap) - 0.05, 0.04, 0.6))
    ax.hlines(value, low, high, colors=shades.tolist(), alpha=alpha, linewidth=0.6, zorder=1)
    bottom, top = _view(core, value)
    censored, off_scale = data.pool_below_limit[shown], (value < bottom) | (value > top)
    dots = ~censored & ~off_scale
    size = float(np.clip(2000 / shown.size, 2, 12))
    ax.scatter(centre[dots], value[dots], size, shades[dots], alpha=0.55, linewidths=0, zorder=2)

    label = f"Pools ({shown.size:,} of {data.n_pools:,})" if shown.size < data.n_pools else "Pools"
    key = Line2D([], [], color=DATA_COLOUR, alpha=0.6, linewidth=0.7, marker="o", markersize=2.5)
    legend: dict[str, Any] = {label: key}
    edge = np.clip(value, bottom, top)
    for name, marker, where in (
        ("Below the limit", "1", censored & ~off_scale),
        (f"Above the axis ({np.sum(value > top)})", "^", value > top),
        (f"Below the axis ({np.sum(value < bottom)})", "v", value < bottom),
    ):
        if where.any():
            legend[name] = ax.scatter(
                centre[where], edge[where], 16, shades[where], marker=marker, linewidths=0.7
            )
    margin = 0.03 * (top - bottom)
    if margin > 0:
        ax.set_ylim(bottom - margin, top + margin)
    return legend


def _pool_colours(data: PooledData, shown: Ints, colours: dict[str | None, str]) -> Any:
    """The colour of a pool's group, or grey where it mixes groups or there are none."""
    shades = np.full(data.n_pools, DATA_COLOUR)
    if data.group is not None:
        groups = data.group.astype(str)
        for group, shade in colours.items():
            shades[np.bincount(data.pool_index, groups == str(group)) == data.pool_size] = shade
    return shades[shown]


def _view(core: Floats, value: Floats) -> tuple[float, float]:
    """The range of y to show: the curve and the pools, less a few that would flatten the rest."""
    known = np.append(core[np.isfinite(core)], np.quantile(value, [0.025, 0.975]))
    reach = 0.5 * np.ptp(known)
    near = value[(value >= known.min() - reach) & (value <= known.max() + reach)]
    everything = np.append(known, near)
    return float(everything.min()), float(everything.max())
