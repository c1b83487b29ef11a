"""Plots of joint regions, of the counts of positive retests, and of estimates with limits."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.results.style import DATA_COLOUR, colour, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES: Any = ("solid", "dashed", "dotted")
_MARKERS = "oDs^"


def panels(count: int, width: float, height: float) -> Any:
    """A row of axes in a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(1, count, figsize=(width, height), layout="constrained", squeeze=False)[1][
        0
    ]


def plot_shadows(
    names: Sequence[str],
    pairs: Sequence[tuple[int, int]],
    shadows: Mapping[str, Sequence[tuple[Floats, Floats]]],
    top: Floats,
    level: float,
) -> Any:
    """For each pair of parameters, outline where each method's values on a grid are below 1."""
    from matplotlib.lines import Line2D

    axes, keys = panels(len(pairs), max(3.3 * len(pairs), 6.4), 3.8), []
    for number, (method, each) in enumerate(shadows.items()):
        shade, line = colour(number), _LINES[number]
        keys.append(Line2D([], [], color=shade, linestyle=line, label=method.capitalize()))
        for ax, (grid, values) in zip(axes, each, strict=True):
            shadow = *grid, np.minimum(values, 100).T
            ax.contour(*shadow, [1], colors=shade, linestyles=line)
            if number == 0:
                ax.contourf(*shadow, [-1, 1], colors=shade, alpha=0.15)
    for ax, (i, j) in zip(axes, pairs, strict=True):
        (dot,) = ax.plot(top[i], top[j], "ko", markersize=4, clip_on=False, label="Estimate")
        finish(ax, names[i], names[j], {})
    return _with_key(axes, [*keys, dot], f"Joint {100 * level:g}% regions")


def plot_marginals(draws: Mapping[str, Floats], bands: xr.Dataset, top: Floats) -> Any:
    """A histogram of each parameter's draws, with its limits and the likelihood estimate."""
    axes, level = panels(len(draws), max(3.3 * len(draws), 6.4), 3.4), bands.attrs["level"]
    for ax, (name, values), best in zip(axes, draws.items(), top, strict=True):
        limits = [float(bands[end].sel(parameter=name)) for end in ("lower", "upper")]
        keys = [
            ax.hist(values, 40, density=True, color=colour(0), alpha=0.6, label="Posterior")[2][0],
            ax.axvspan(
                *limits, color=colour(0), alpha=0.12, linewidth=0, label=f"{100 * level:g}% limits"
            ),
            ax.axvline(best, color=colour(1), linestyle="--", label="Likelihood estimate"),
        ]
        ax.locator_params(axis="x", nbins=5)
        finish(ax, name, "density" if ax is axes[0] else "", {})
    return _with_key(axes, keys)


def _with_key(axes: Any, keys: list[Any], title: str | None = None) -> Any:
    axes[0].figure.legend(
        handles=keys,
        title=title,
        loc="outside upper center",
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    return axes


def plot_counts(counts: pd.DataFrame, ax: "Axes") -> "Axes":
    """Bars of the observed pools by outcome, and a mark for each column of expected pools."""
    # Negative pools would dwarf the rest, and the retests are what can disagree.
    retests = counts[counts["outcome"].str.contains("positive retest")]
    shown = retests if len(retests) else counts
    at, fits = np.arange(len(shown)), counts.columns[2:]
    legend: dict[str, Any] = {
        "Observed": ax.bar(at, shown["observed"], color=DATA_COLOUR, alpha=0.3)
    }
    for number, name in enumerate(fits):
        beside = at + 0.2 * (number - (len(fits) - 1) / 2)
        (legend[name.capitalize()],) = ax.plot(
            beside, shown[name], _MARKERS[number], color=colour(number), clip_on=False
        )
    labels = shown["outcome"].str.replace(r" positive retests?", "", regex=True)
    ax.set_xticks(at, labels.str.replace(" or more", "+"))
    return finish(ax, "positive retests in a pool" if len(retests) else "result", "pools", legend)


def plot_limits(bands: Mapping[str, xr.Dataset], name: str, ax: "Axes") -> "Axes":
    """One row for each estimate and its limits."""
    # One very wide interval would flatten the rest, so it is cut and its end is written out.
    uppers = [float(band["upper"]) for band in bands.values()]
    widest = max(2 * min(uppers), 1.5 * max(float(band["estimate"]) for band in bands.values()))
    for row, band in enumerate(bands.values()):
        if uppers[row] > widest:
            ax.text(widest, row - 0.08, f"up to {uppers[row]:.2g} →", ha="right", fontsize="small")
        ax.plot([band["lower"], band["upper"]], [row, row], color=colour(row), linewidth=2)
        ax.plot(band["estimate"], row, _MARKERS[row], color=colour(row), clip_on=False)
    ax.set_yticks(range(len(bands)), list(bands))
    ax.set_ylim(len(bands) - 0.5, -0.5)
    ax.set_xlim(0, min(1.3 * max(uppers), widest))
    return finish(ax, f"{name}, with {100 * band.attrs['level']:g}% limits", "", {})
