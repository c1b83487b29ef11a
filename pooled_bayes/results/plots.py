"""A curve with its bands, over the pools that it came from."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pooled import PooledData, check_pooled, mix
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.results import style
from pooled_bayes.results.style import DATA_COLOUR, TRUTH_STYLE, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More spans than this merge into a grey field, and swell a vector file.
_MOST_POOLS = 1500
# The seventh colour is the true curve's black, and more bands than six hide each other.
_MOST_CURVES = 6
# A band that nears 0 would stretch a log axis without end. The axis follows it this far below the
# least positive estimate.
_LOG_REACH = 3.0

_Curves = dict[str | None, xr.Dataset]


def plot_curve(
    bands: xr.Dataset,
    *,
    data: PooledData | None = None,
    reference: xr.Dataset | None = None,
    truth: Callable[[Floats], ArrayLike] | None = None,
    ax: "Axes | None" = None,
    log: bool = False,
    pools: bool = True,
    kernel_estimate: bool = True,
    panels: bool | None = None,
    save: str | os.PathLike[str] | None = None,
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
    log : bool
        Put the response on a log axis. ``ax.set_yscale("log")`` afterwards works too.
    pools, kernel_estimate : bool
        False leaves out `data` or `reference`.
    panels : bool, optional
        Give each group a panel of a new figure. By default, when there are more than six groups
        and no `ax`. A fit's crossed groups are by default overlaid within panels.
    save : path, optional
        Also write the figure to this file, whose name ends in .pdf, .svg, .png or .tiff.

    Returns
    -------
    Axes
        The first, if there are panels. They share its scales and limits, and ``ax.figure.axes``
        lists them.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> data = pb.simulate("plateau", size=2, seed=1).data
    >>> pb.plot_curve(pb.smooth(data), data=data).get_xlabel()
    'age'
    """
    curves, data = _by_group(bands), None if data is None else check_pooled(data)
    references = _by_group(reference) if reference is not None and kernel_estimate else {}
    names = {"x": "x", "response": "response"} if data is None else data.names
    data = data if pools else None
    if save is not None:
        style.figure_format(save)
    if log and bands["estimate"].notnull().any():
        _check_positive(bands["estimate"].to_numpy())
    layout = panel_layout(bands, panels, ax)
    lines = list(dict.fromkeys(line for panel in layout.values() for line in panel.values()))
    shades = style.colours(len(lines), ordered=bool(bands.attrs.get("ordered")))
    x = np.linspace(float(bands["x"].min()), float(bands["x"].max()), 400)
    true = np.empty(0) if truth is None else np.broadcast_to(truth(x), x.shape)
    earlier = [] if ax is None else [*ax.dataLim.intervaly, ax.dataLim.minposy]
    on_log = log or (ax is not None and ax.get_yscale() == "log")
    view = _view(bands, references, np.r_[true, earlier], data, log=on_log)

    in_panels = None not in layout
    axes = style.new_panels(list(layout)) if in_panels else [style.axes_or_new(ax)]
    legend: dict[str, Any] = {}
    for panel, groups in zip(axes, layout.values(), strict=True):
        colours = {group: shades[lines.index(line)] for group, line in groups.items()}
        legend |= _draw_curves(panel, curves, groups, colours)
        if truth is not None:
            (legend["True curve"],) = panel.plot(x, true, **TRUTH_STYLE)
        beside = {k: v for k, v in references.items() if not in_panels or k in (None, *groups)}
        legend |= _draw_references(panel, beside, colours)
        if data is not None:
            legend |= _draw_pools(panel, data, view, colours)
        style.set_view(panel, view)
    if log:
        style.log_axis(axes[0])

    x_name = bands.attrs.get("x_name", names["x"])
    y_name = bands.attrs.get("response_name", names["response"])
    if order := bands.attrs.get("derivative", 0):
        y_name = f"{y_name}, derivative of order {order}"
    if in_panels:
        return style.save_figure(style.finish_panels(axes, x_name, y_name, legend), save)
    return style.save_figure(style.finish(axes[0], x_name, y_name, legend), save)


def panel_layout(
    bands: xr.Dataset, panels: bool | None, ax: "Axes | None"
) -> dict[str | None, dict[str | None, str]]:
    """Each panel's title, or None for a single plot, with its groups and their names in the key.

    Groups that cross factors have the coordinates `panel` and `line`.
    """
    if panels and ax is not None:
        raise InputError("`panels` makes a new figure, so it cannot draw on `ax`. Leave one out.")
    if "group" not in bands.dims:
        return {None: {None: "Estimate"}}
    groups, free = list(map(str, bands["group"].to_numpy())), panels is None and ax is None
    if free and "panel" in bands.coords and np.unique(bands["line"]).size <= _MOST_CURVES:
        layout: dict[str | None, dict[str | None, str]] = {}
        for group, panel, line in zip(groups, bands["panel"].data, bands["line"].data, strict=True):
            layout.setdefault(str(panel), {})[group] = str(line)
        return layout
    if panels or (free and len(groups) > _MOST_CURVES):
        return {group: {group: "Estimate"} for group in groups}
    return {None: {group: group for group in groups}}


def _check_positive(estimate: Floats) -> None:
    if not (estimate > 0).any():
        raise InputError("The curve is nowhere above 0, so it has no log axis. Leave out `log`.")
    if count := np.sum(estimate <= 0):
        warn(
            f"The log axis hides {count} of the curve's {estimate.size} points, which are 0 or "
            "less. Leave out `log`, or fit a family for positive values."
        )


def _by_group(bands: xr.Dataset) -> _Curves:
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


def _draw_curves(
    ax: "Axes", curves: _Curves, names: dict[str | None, str], colours: dict[str | None, str]
) -> dict[str, Any]:
    legend: dict[str, Any] = {}
    for group, name in names.items():
        (legend[name],) = ax.plot(
            curves[group]["x"],
            curves[group]["estimate"],
            color=colours[group],
            linewidth=2,
            zorder=5,
        )
    shaded = [_draw_bands(ax, curves[group], colours[group]) for group in names]
    return legend | {name: drawn for each in reversed(shaded) for name, drawn in each.items()}


def _draw_references(
    ax: "Axes", references: _Curves, colours: dict[str | None, str]
) -> dict[str, Any]:
    """Dashed curves: in their group's colour if it has a curve here, or else in a new one."""
    legend: dict[str, Any] = {}
    for number, (group, curve) in enumerate(references.items(), start=len(colours)):
        shade = colours[group] if group is not None and group in colours else colour(number)
        (line,) = ax.plot(curve["x"], curve["estimate"], "--", color=shade, linewidth=1.3, zorder=4)
        legend.setdefault("Kernel estimate", line)
    return legend


def _draw_bands(ax: "Axes", curve: xr.Dataset, shade: str) -> dict[str, Any]:
    level = f"{100 * curve.attrs['level']:g}% " if "level" in curve.attrs else ""
    drawn: dict[str, Any] = {}
    for kind, prefix, alpha in (("pointwise", "", 0.3), ("simultaneous", "simultaneous_", 0.14)):
        if f"{prefix}lower" in curve:
            limits = curve[f"{prefix}lower"], curve[f"{prefix}upper"]
            drawn[f"{level}{kind} band"] = ax.fill_between(
                curve["x"], *limits, color=shade, alpha=alpha, linewidth=0, zorder=3
            )
    if "only_limit" in curve and curve["only_limit"].notnull().any():
        (drawn["One-sided limit"],) = ax.plot(curve["x"], curve["only_limit"], ":", color=shade)
    return drawn


def _draw_pools(
    ax: "Axes", data: PooledData, view: Floats, colours: dict[str | None, str]
) -> dict[str, Any]:
    """Draw the pools with a member in these groups, faintly enough to leave the curve in front.

    The key counts all pools, so that it holds for a figure of panels too.
    """
    from matplotlib.lines import Line2D

    low, high = np.full(data.n_pools, np.inf), np.full(data.n_pools, -np.inf)
    np.minimum.at(low, data.pool_index, data.x)
    np.maximum.at(high, data.pool_index, data.x)
    centre = mix(data, data.x)
    # Evenly spaced along x, so that thinning keeps the pools' density and needs no seed.
    places = np.linspace(0, data.n_pools - 1, min(data.n_pools, _MOST_POOLS)).round().astype(int)
    kept = np.argsort(centre, kind="stable")[places]
    bottom, top = view.min(), view.max()
    n_above, n_below = np.sum(data.pool_value[kept] > top), np.sum(data.pool_value[kept] < bottom)
    shown, shades = _pools_of(data, kept, colours)
    low, high, centre, value = low[shown], high[shown], centre[shown], data.pool_value[shown]

    overlap = np.sum(high - low) / np.ptp(data.x)  # spans above a typical x
    alpha = float(np.clip(2.2 / np.sqrt(1 + overlap) - 0.05, 0.04, 0.6))
    ax.hlines(value, low, high, colors=shades.tolist(), alpha=alpha, linewidth=0.6, zorder=1)
    below, above = data.pool_below_limit[shown], data.pool_above_limit[shown]
    censored, off_scale = below | above, (value < bottom) | (value > top)
    dots = ~censored & ~off_scale
    size = float(np.clip(2000 / kept.size, 2, 12))
    ax.scatter(centre[dots], value[dots], size, shades[dots], alpha=0.55, linewidths=0, zorder=2)

    label = f"Pools ({kept.size:,} of {data.n_pools:,})" if kept.size < data.n_pools else "Pools"
    key = Line2D([], [], color=DATA_COLOUR, alpha=0.6, linewidth=0.7, marker="o", markersize=2.5)
    legend: dict[str, Any] = {label: key}
    edge = np.clip(value, bottom, top)
    for name, marker, where in (
        ("Below the limit", "1", below & ~off_scale),
        ("Above the limit", "2", above & ~off_scale),
        (f"Above the axis ({n_above})", "^", value > top),
        (f"Below the axis ({n_below})", "v", value < bottom),
    ):
        if where.any():
            legend[name] = ax.scatter(
                centre[where], edge[where], 16, shades[where], marker=marker, linewidths=0.7
            )
    return legend


def _pools_of(data: PooledData, pools: Ints, colours: dict[str | None, str]) -> tuple[Ints, Any]:
    """Those of `pools` that belong with these groups, and their colours: grey if they mix groups.

    Pools are left out only if the data know the groups by these names.
    """
    shades, members = np.full(data.n_pools, DATA_COLOUR), np.zeros(data.n_pools)
    if data.group is not None:
        groups = data.group.astype(str)
        for group, shade in colours.items():
            count = np.bincount(data.pool_index, groups == str(group))
            shades[count == data.pool_size] = shade
            members += count
    shown = pools[members[pools] > 0] if members.any() else pools
    return shown, shades[shown]


def _view(
    bands: xr.Dataset, references: _Curves, also: Floats, data: PooledData | None, *, log: bool
) -> Floats:
    """The values that the y axis must span: the curves, the bands, `also`, and most pools."""
    kinds = [f"{prefix}{end}" for prefix in ("", "simultaneous_") for end in ("lower", "upper")]
    curves = bands["estimate"].to_numpy().ravel()
    limits = [bands[kind].to_numpy().ravel() for kind in kinds if kind in bands]
    if data is None:
        limits += [curve["estimate"].to_numpy() for curve in references.values()]
    spread = np.concatenate([curves, *limits])
    if not np.isfinite(curves).any() and "only_limit" in bands:
        spread = np.r_[spread, bands["only_limit"].to_numpy().ravel()]
    spread = spread[np.isfinite(spread)]
    if (curves > 0).any() and (log or spread.min() <= 0):
        floor = curves[curves > 0].min() / _LOG_REACH
        spread = np.r_[[] if log else spread.min(), np.maximum(spread, floor)]
    core = np.r_[spread, also[np.isfinite(also)]]
    value = np.empty(0) if data is None else data.pool_value
    if log:
        core, value = core[core > 0], value[value > 0]
    if value.size == 0:
        return core
    near = _is_near(np.log(core), np.log(value)) if log else _is_near(core, value)
    return np.append(core, value[near])


def _is_near(core: Floats, value: Floats) -> Any:
    """Which pools to show beside `core`: all but a few that would flatten the rest."""
    known = np.append(core, np.quantile(value, [0.025, 0.975]))
    reach = 0.5 * np.ptp(known)
    return (value >= known.min() - reach) & (value <= known.max() + reach)
