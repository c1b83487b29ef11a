"""The one look of every plot. matplotlib is imported when something is drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pooled_bayes.data.dates import IN_DAYS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DATA_COLOUR = "#5A5A5A"
TRUTH_STYLE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.6, "zorder": 6}


def colour(number: int) -> str:
    """The colour of the curve with this number."""
    return COLOURS[number % len(COLOURS)]


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure that suits a page's width."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7.2, 4.6), layout="constrained")[1]


def finish(ax: "Axes", x_name: object, y_name: object, legend: Mapping[str, Any]) -> "Axes":
    """Name the axes, and put a key to the artists in `legend` above them, clear of the data."""
    if str(x_name).endswith(IN_DAYS):
        from matplotlib import dates

        ticks = dates.AutoDateLocator()
        ax.xaxis.set(major_locator=ticks, major_formatter=dates.ConciseDateFormatter(ticks))
    ax.set_xlabel(literal(str(x_name).removesuffix(IN_DAYS)))
    ax.set_ylabel(literal(y_name))
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        width = ax.get_window_extent().width / ax.figure.dpi
        longest = 0.45 + 0.06 * max(map(len, legend))  # inches, with the key's symbol
        ax.legend(
            list(legend.values()),
            [literal(label) for label in legend],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=int(min(max(width / longest, 1), 4)),
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            columnspacing=1.4,
        )
    return ax
