"""Draw one term's bands: curves over a number, or intervals for levels."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pooled_bayes.answers.one_sided import bounds
from pooled_bayes.data.captions import Captions
from pooled_bayes.data.dates import IN_DAYS, format_column
from pooled_bayes.model.variables import Variable
from pooled_bayes.results import style
from pooled_bayes.results.intervals import draw_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more levels than this, they are ranked and go unnamed.
_MOST_NAMED = 40


def captioned(bands: xr.Dataset, captions: Captions) -> xr.Dataset:
    """With the labels and the units of the columns that its axes are named after."""
    axes = {"x_name", "z_name", "group_name", "response_name"} & set(bands.attrs)
    return bands.assign_attrs({name: captions.axis(bands.attrs[name]) for name in axes})


def with_only_limits(bands: xr.Dataset) -> xr.Dataset:
    """For curves. Where one rests on the prior, its `only_limit` takes the place of all else."""
    side, limit = bounds(bands), None
    if "one_sided" in bands.coords:
        limit = bands["upper"].where(side == "upper", bands["lower"].where(side == "lower"))
    kept = bands.where(np.isfinite(bands) & xr.DataArray(side == "", dims=bands["lower"].dims))
    kept = kept if limit is None else kept.assign(only_limit=limit)
    return kept.drop_vars(["one_sided", "extrapolated"], errors="ignore").assign_attrs(bands.attrs)


def as_curves(bands: xr.Dataset) -> xr.Dataset:
    """Bands over `x`, in which the values of a second number count as groups."""
    if "z" not in bands.dims:
        return bands
    name = bands.attrs["z_name"]
    lines = [
        f"{name.removesuffix(IN_DAYS)} {z}" for z in format_column(bands["z"].to_numpy(), name)
    ]
    coords: dict[str, Any] = {"group": ("group", lines), "x": ("x", bands["x"].to_numpy())}
    if "group" in bands.dims:
        pairs = [(group, line) for group in bands["group"].to_numpy() for line in lines]
        coords["group"] = "group", [", ".join(pair) for pair in pairs]
        coords |= {key: ("group", [p[k] for p in pairs]) for k, key in enumerate(("panel", "line"))}
    count = len(coords["group"][1])
    flat = {k: (("group", "x"), v.to_numpy().reshape(count, -1)) for k, v in bands.items()}
    return xr.Dataset(flat, coords, {**bands.attrs, "ordered": 1})


def arranged(bands: xr.Dataset, by: Variable | None, captions: Captions) -> xr.Dataset:
    """Bands for the levels of `by`, with what `plot_curve` needs to colour and place them.
    Of crossed factors, the one with the fewest levels is overlaid, in a panel for the others."""
    if by is None or by.levels is None or bands.sizes.get("group") != len(by.levels):
        return bands
    overlaid, parts = by, by.crossed
    if len(parts) > 1:
        cells = np.array(by.learnt["cells"])
        fewest = int(np.argmin([len(set(levels)) for levels in cells.T]))
        overlaid, panels = parts[fewest], map(", ".join, np.delete(cells, fewest, axis=1))
        bands = bands.assign_coords(line=("group", cells[:, fewest]), panel=("group", [*panels]))
    return bands.assign_attrs(ordered=int(_is_ordered(overlaid, captions)))


def _is_ordered(factor: Variable, captions: Captions) -> bool:
    """Whether its levels are numbers, classes of one, or an ordered category's."""
    if factor.logical or factor.expression.function == "logical" or factor.expression.option("ref"):
        return False
    if factor.arguments:
        return _is_ordered(factor.arguments[0], captions)
    numbers = all(level.replace(".", "", 1).isdigit() for level in factor.levels or ())
    return numbers or factor.expression.column in captions.ordered


def plot_levels(
    bands: xr.Dataset, ax: "Axes | None", *, log: bool, save: str | os.PathLike[str] | None
) -> "Axes":
    """An estimate with its limits for each level of `group`."""
    if save is not None:
        style.figure_format(save)
    count = bands.sizes["group"]
    many = count > _MOST_NAMED
    ax = style.axes_or_new(ax, height=None if many else 1.0 + 0.24 * count)
    rows = (bands.sortby("estimate") if many else bands).to_dataframe()
    draw_intervals(ax, rows.assign(bound=bounds(rows)), log=log, thin=many)
    labels = [] if many else [style.literal(label) for label in rows.index]
    ax.set_yticks(range(len(labels)), labels)
    name = bands.attrs["group_name"] + (f": {count:,} levels, ranked" if many else "")
    quantity = f"{bands.attrs['response_name']}, with {100 * bands.attrs['level']:g}% limits"
    return style.save_figure(style.finish(ax, quantity, name, {}), save)
