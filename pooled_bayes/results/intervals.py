"""Estimates with their intervals, one to a line."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pooled_bayes.errors import format_number
from pooled_bayes.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_intervals(ax: "Axes", rows: pd.DataFrame, *, log: bool, thin: bool = False) -> None:
    """Line k, from the top, has row k's `estimate`, `lower` and `upper`, if they exist.

    A row with a `bound`, "upper" or "lower", rests on the prior. It shows only that limit, as an
    arrow, and does not set the axis.
    """
    rows = rows.reset_index(drop=True)
    bound = rows["bound"].fillna("")
    known = rows[(bound == "") & rows["estimate"].notna()]
    look: dict[str, Any] = {"color": style.colour(0)}
    ax.hlines(
        known.index, known["lower"], known["upper"], linewidth=0.7 if thin else 2, alpha=0.6, **look
    )
    ax.plot(known["estimate"], known.index, "o", markersize=2 if thin else 5, **look)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    limits = {k: float(rows[side].iloc[k]) for k, side in enumerate(bound) if side in rows}
    if known.empty:
        ax.update_datalim([(limit, 0) for limit in limits.values()])
        ax.autoscale_view(scaley=False)
    if log and len(known) and (known["lower"] > 0).all():
        style.log_axis(ax, "x")
    else:
        ax.locator_params(axis="x", nbins=6)
    view = ax.set_xlim(ax.get_xlim())
    for place, limit in limits.items():
        _draw_limit(ax, place, limit, bound.iloc[place] == "upper", view, named=not thin)


def _draw_limit(
    ax: "Axes", place: int, limit: float, is_upper: bool, view: Any, *, named: bool
) -> None:
    """From the limit towards the open side, with its value if that lies off the axis."""
    at = np.clip(limit, view[0], view[1])
    look: dict[str, Any] = {"color": style.DATA_COLOUR}
    ax.plot([at, view[0 if is_upper else 1]], [place] * 2, ":", linewidth=1, **look)
    ax.plot(at, place, "<" if is_upper else ">", markersize=5, clip_on=False, **look)
    if named and at != limit:
        on_right = limit > view[1]
        ax.annotate(
            f"at {'most' if is_upper else 'least'} {format_number(limit, 2)}",
            (at, place),
            xytext=(-8 if on_right else 8, 0),
            textcoords="offset points",
            ha="right" if on_right else "left",
            va="center",
            fontsize="small",
            bbox={"color": "white", "pad": 1},
            **look,
        )
