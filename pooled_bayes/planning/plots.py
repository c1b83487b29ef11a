"""Precision against cost."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pooled_bayes.results.style import DATA_COLOUR, axes_or_new, colour, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_comparison(table: pd.DataFrame, attrs: Mapping[str, Any], ax: "Axes | None") -> "Axes":
    """Draw a table of `Plan.compare`, with each point's pool size above it."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax, legend = axes_or_new(ax), {}
    for number, (design, rows) in enumerate(table.groupby("design", sort=False)):
        legend[f"{design} pools"] = ax.plot(
            rows["n_assays"], rows["width"], "o-", color=colour(number), markersize=4
        )[0]
    planned = table[table["planned"]]
    legend["this plan"] = ax.plot(
        planned["n_assays"], planned["width"], "o", color="black", fillstyle="none", markersize=11
    )[0]
    highest = table.sort_values("width").groupby("n_assays").tail(1)
    # A budget between two sizes repeats the larger one, which is named once.
    for _, row in highest.sort_values("n_assays").drop_duplicates("max_size").iterrows():
        ax.annotate(
            "unpooled" if row["max_size"] == 1 else f"pools of ≤{row['max_size']}",
            (row["n_assays"], row["width"]),
            xytext=(-4, 8),
            textcoords="offset points",
            color=DATA_COLOUR,
            fontsize="small",
        )
    ax.set_xscale("log")
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.margins(x=0.12)
    ax.set_ylim(0, 1.12 * table["width"].max())
    width = f"width of the {100 * attrs['level']:g}% band ({attrs['response_name']})"
    return finish(ax, "cost (number of assays)", width, legend)
