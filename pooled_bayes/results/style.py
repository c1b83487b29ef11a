"""The one look of every plot. matplotlib is imported when something is drawn."""

import colorsys
import os
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes.data.dates import IN_DAYS
from pooled_bayes.errors import InputError
from pooled_bayes.results.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DATA_COLOUR = "#5A5A5A"
TRUTH_STYLE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.6, "zorder": 6}
_WIDTH = ContextVar("width", default=7.2)  # of a new figure, in inches: a journal's two columns
_FORMATS = ("pdf", "svg", "png", "tif", "tiff")
# So many characters fit along the vertical axis.
_LONGEST_Y_LINE = 45


def colour(number: int) -> str:
    """The colour of the curve with this number. No two numbers share one."""
    if number < len(COLOURS):
        return COLOURS[number]
    # Irrational steps never return to a hue or a lightness, and keep neighbours far apart.
    hue, lightness = (0.83 + 0.618034 * number) % 1, 0.28 + 0.3 * (0.414214 * number % 1)
    return "#" + "".join(f"{round(255 * c):02X}" for c in colorsys.hls_to_rgb(hue, lightness, 0.7))


def colours(count: int, *, ordered: bool = False) -> list[str]:
    """Those of so many curves. Ordered ones run from light to dark, which survives grey print."""
    if not ordered or count < 3:
        return [colour(number) for number in range(count)]
    from matplotlib import colormaps, colors

    return [colors.to_hex(each) for each in colormaps["viridis"](np.linspace(0.82, 0, count))]


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


@contextmanager
def page_width(inches: float) -> Iterator[None]:
    """Make new figures of this width."""
    token = _WIDTH.set(inches)
    try:
        yield
    finally:
        _WIDTH.reset(token)


def axes_or_new(ax: "Axes | None", height: float | None = None) -> "Axes":
    """Return `ax`, or the axes of a new figure that suits a page's width."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    width = _WIDTH.get()
    return plt.subplots(figsize=(width, height or 0.64 * width), layout="constrained")[1]


def new_panels(titles: Sequence[object], height: float | None = None) -> list["Axes"]:
    """A new figure with a panel for each title. They share both axes, and so their scales."""
    import matplotlib.pyplot as plt

    count = len(titles)
    rows = -(-count // (3 if count <= 9 else 4))
    columns = -(-count // rows)
    figure = plt.figure(figsize=(_WIDTH.get(), height or 1.5 + 1.8 * rows), layout="constrained")
    axes: list[Axes] = []
    for number, title in enumerate(titles):
        first = axes[0] if axes else None
        ax = figure.add_subplot(rows, columns, number + 1, sharex=first, sharey=first)
        # About 11 small letters span an inch of the figure, less the gaps between its panels.
        letters = round(11.1 * _WIDTH.get()) // columns
        ax.set_title(literal(textwrap.fill(str(title), letters)), fontsize="small")
        ax.tick_params(
            which="both", labelleft=number % columns == 0, labelbottom=number + columns >= count
        )
        axes.append(ax)
    return axes


def set_view(ax: "Axes", values: ArrayLike) -> None:
    """Let the y axis span `values`, whatever else was drawn.

    Fixed limits with a margin would reach below 0, and ruin a later ``ax.set_yscale("log")``. So
    the axis stays automatic, and on a log scale it starts at the least positive of `values`.
    """
    y = np.ravel(values)
    y = y[np.isfinite(y)]
    if y.size:
        ax.dataLim.update_from_data_xy(np.c_[y, y], ignore=True, updatex=False)
        ax.autoscale_view(scalex=False)


def log_axis(ax: "Axes", which: str = "y") -> None:
    """Put y, or x, on a log scale whose ticks are plain numbers. Call it after drawing."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.yaxis if which == "y" else ax.xaxis
    low, high = sorted(axis.get_view_interval())
    # Beyond three decades, ticks at 2 and 5 crowd each other. Within a factor of 5 they are few.
    wide = ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,))
    axis.set_major_locator(wide if high > 5 * low else ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def finish(ax: "Axes", x_name: object, y_name: object, legend: Mapping[str, Any]) -> "Axes":
    """Name the axes, and put a key to the artists in `legend` above them, clear of the data."""
    ax.set_xlabel(_dress(ax, x_name))
    ax.set_ylabel(literal(textwrap.fill(str(y_name), _LONGEST_Y_LINE)))
    if legend:
        width = ax.get_window_extent().width / ax.figure.dpi
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), **_key(legend, width))
    return ax


def finish_panels(
    axes: Sequence["Axes"], x_name: object, y_name: object, legend: Mapping[str, Any]
) -> "Axes":
    """As `finish`, once for all the panels of `new_panels`. Returns the first."""
    figure = axes[0].figure
    labels = [_dress(ax, x_name) for ax in axes]
    figure.supxlabel(labels[0], fontsize="medium")
    figure.supylabel(literal(y_name), fontsize="medium")
    if legend:
        figure.legend(loc="outside upper center", **_key(legend, _WIDTH.get()))
    return axes[0]


def figure_format(path: str | os.PathLike[str]) -> str:
    """The format that the ending of a figure's file name asks for."""
    ending = Path(path).suffix[1:].lower() if isinstance(path, str | os.PathLike) else None
    if ending not in _FORMATS:
        raise InputError(
            f"`save` must be a file name that ends in .pdf, .svg, .png or .tiff; got {path!r:.80}."
        )
    return ending


def save_figure(ax: "Axes", path: str | os.PathLike[str] | None) -> "Axes":
    """Write the whole figure that holds `ax` to `path`, if there is one, and return `ax`."""
    if path is None:
        return ax
    from matplotlib import rc_context

    ending = figure_format(path)
    # Journals refuse matplotlib's default Type 3 fonts, and ask for 300 dots an inch.
    with rc_context({"pdf.fonttype": 42}), atomic_write(path) as file:
        ax.figure.figure.savefig(file, format=ending, dpi=300)  # past any subfigure
    return ax


def without_years(ax: "Axes") -> None:
    """Show the dates of an axis that belongs to no one year."""
    from matplotlib.dates import DateFormatter

    step = np.diff(ax.get_xticks()).min(initial=np.inf)
    weekly = np.ptp(ax.get_xlim()) <= 8
    ax.xaxis.set_major_formatter(
        DateFormatter("%a %H:%M" if weekly else "%b" if step >= 28 else "%b %d")
    )


def _dress(ax: "Axes", x_name: object) -> str:
    """Drop the frame, show dates as dates, and return the label of x."""
    if str(x_name).endswith(IN_DAYS):
        from matplotlib import dates

        # A label such as "Aug 15" needs most of an inch.
        most = max(round(ax.get_window_extent().width / ax.figure.dpi / 0.7), 4)
        ticks = dates.AutoDateLocator(minticks=3 if most > 5 else 2, maxticks=most)
        ax.xaxis.set(major_locator=ticks, major_formatter=dates.ConciseDateFormatter(ticks))
    ax.spines[["top", "right"]].set_visible(False)
    return literal(str(x_name).removesuffix(IN_DAYS))


def _key(legend: Mapping[str, Any], width: float) -> dict[str, Any]:
    """The arguments of a legend that fits in `width` inches."""
    longest = 0.45 + 0.06 * max(map(len, legend))  # inches, with the key's symbol
    return {
        "handles": list(legend.values()),
        "labels": [literal(label) for label in legend],
        "ncols": int(min(max(width / longest, 1), 4)),
        "frameon": False,
        "fontsize": "small",
        "borderaxespad": 0.2,
        "columnspacing": 1.4,
    }


def legend_of(ax: "Axes") -> dict[str, Any]:
    """The entries that `finish` gave it."""
    if not (legend := ax.get_legend()):
        return {}
    names = [text.get_text().replace(r"\$", "$") for text in legend.get_texts()]
    return dict(zip(names, legend.legend_handles, strict=True))
