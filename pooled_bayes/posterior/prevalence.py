"""Plots and cautions for pools whose results are yes or no, and so are not on the mean's scale."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.dates import IN_DAYS, format_x
from pooled_bayes.errors import counted, warn
from pooled_bayes.model.observation.pool_sizes import size_classes
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.base import DRAWS
from pooled_bayes.results import style
from pooled_bayes.results.plots import plot_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A gap is this many times the usual step between values, which chance alone all but never gives,
# and this share of their range, below which a curve bridges it safely.
_GAP_IN_STEPS, _GAP_IN_RANGE = 12, 0.02
# Gaps among the outermost values are only a thin tail, which the bands show well enough.
_TAIL = 0.02
# So many runs of values, which last under this share of the time between them, are visits.
_FEWEST_VISITS, _BRIEF = 4, 0.25
# A cycle has an off season if it lacks data for this share of its period.
_GAP_IN_PERIOD = 0.4
_MOST_TICKS = 500
# A curve of many seasons needs more points than one of age.
_PLOT_POINTS = 400
# The room that a row of ticks takes, as a share of the curve's height.
_RUG = 0.045


def _usual_step(values: Floats) -> float:
    """The median step between sorted values. Many brief visits, each with several times or days,
    count as one value each."""
    steps = np.diff(values)
    between = steps > _GAP_IN_STEPS * np.median(steps)
    first, last = values[np.r_[True, between]], values[np.r_[between, True]]
    if first.size >= _FEWEST_VISITS and np.median(last - first) < _BRIEF * np.median(
        steps[between]
    ):
        return _usual_step((first + last) / 2)
    return float(np.median(steps))


def gaps(x: Floats) -> Floats:
    """The long stretches without data, such as winters, as rows of (start, end)."""
    values, (low, high) = np.unique(x), np.quantile(x, [_TAIL, 1 - _TAIL])
    long = np.diff(values) > max(
        _GAP_IN_STEPS * _usual_step(values), _GAP_IN_RANGE * np.ptp(values)
    )
    long &= (values[:-1] >= low) & (values[1:] <= high)
    return np.c_[values[:-1][long], values[1:][long]]


def _unseen(x: Floats, period: float | None) -> Floats:
    """The gaps in which a curve rests on no data. If it repeats, other periods may fill them."""
    found = gaps(x)
    if period is None:
        return found
    phases, usual = np.unique(x % period), _usual_step(np.unique(x))

    def longest_step(start: float, end: float) -> float:
        inside = np.sort((phases - start) % period)
        length = min(end - start, period)
        return float(np.diff(np.r_[0, inside[inside < length], length]).max())

    return found[[longest_step(*gap) > _GAP_IN_STEPS * usual for gap in found]]


def warn_of_gaps(
    x: Floats, name: str, period: float | None = None, *, seasonal: bool = False
) -> None:
    """Say where a curve rests on no data. `seasonal` says that the model has a cyclic term."""
    if (found := _unseen(x, period)).size:
        start, end = (format_x(v, name, np.ptp(x)) for v in found[np.diff(found).argmax()])
        advice = (name.endswith(IN_DAYS) and not seasonal) * (
            " For several seasons, a `Model` with cyclic(date) and a term for the year often suits "
            "better than one long curve."
        )
        warn(
            f"There are no pools in {counted(len(found), 'long stretch', 'long stretches')} of "
            f"{name.removesuffix(IN_DAYS)!r}, such as {start} to {end}. The curve there comes from "
            f"the prior, so do not read it; plots leave it out.{advice}"
        )


def warn_of_gaps_in(spec: Specification) -> None:
    """The same for each curve of a prevalence."""
    table, terms = spec.pools.table, () if spec.observation.reads_mean else spec.mean.terms
    for x in {term.along.name: term.along for term in terms if term.along}.values():
        dated = x.expression.column and table[x.columns[0]].dtype.kind == "M"
        period, seasonal = period_of(spec, x.columns[0]), any(term.period for term in terms)
        warn_of_gaps(x(table), x.name + IN_DAYS * bool(dated), period, seasonal=seasonal)


def period_of(spec: Specification, column: str) -> float | None:
    """The step in `column` after which the whole mean repeats, if it does."""
    terms = [term for term in spec.mean.terms if column in term.columns]
    plain = all(term.along and term.along.expression.column for term in terms)
    return terms[0].period if plain and len({term.period for term in terms}) == 1 else None


def _one_period(x: Floats, period: float) -> tuple[Floats, Floats]:
    """`x` moved into one period, and the span to draw: the whole period, or if there is a long
    stretch without data, from its end to its start."""
    phases = np.unique(x % period)
    steps = np.diff(phases, prepend=phases[-1] - period)
    if steps.max() <= min(_GAP_IN_STEPS * _usual_step(phases), _GAP_IN_PERIOD * period):
        return x % period, np.array([0, period])
    start = phases[steps.argmax()]
    moved = start + (x % period - start) % period
    return moved, moved


def _plot_points(low: float, high: float, empty: Floats) -> Floats:
    """Points from `low` to `high` that are all spent outside the `empty` stretches."""
    ends = np.clip(np.r_[low, empty.ravel(), high], low, high).reshape(-1, 2)
    counts = np.ceil(_PLOT_POINTS * np.diff(ends)[:, 0] / (np.diff(ends).sum() or 1)) + 1
    runs = [np.linspace(a, b, int(count)) for (a, b), count in zip(ends, counts, strict=True)]
    return np.unique(np.concatenate(runs))


def plot_prevalence(
    bands_at: Callable[[Floats], xr.Dataset],
    x: Floats,
    positive: Bools,
    *,
    within: Floats | None = None,
    period: float | None = None,
    pools: bool = True,
    save: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "Axes":
    """`plot_curve`, blank and shaded in the gaps, with the pools' members as ticks at `x`.

    It spans `within`, or else `x`. A curve with a `period` is drawn once.
    """
    if save is not None:
        style.figure_format(save)
    first_x, period = x.min(), period if period and np.ptp(x) > period else None
    x, span = _one_period(x, period) if period else (x, x)
    span, empty = span if within is None else within, gaps(x)
    at = _plot_points(span.min(), span.max(), empty)
    empty = empty[(at[0] < empty[:, 1]) & (empty[:, 0] < at[-1])].clip(at[0], at[-1])
    seen, place = np.unique(first_x + (at - first_x) % period if period else at, False, True)
    bands = bands_at(seen).isel(x=place).assign_coords(x=at)
    bands = bands.reindex(x=np.union1d(at, empty.mean(axis=1)))
    own_figure = options.get("ax") is None
    first = plot_curve(bands.assign_attrs(response_name="prevalence"), **options)
    shown = (at[0] <= x) & (x <= at[-1])
    top, key = first.get_ylim()[1], {}
    for ax in first.figure.axes if own_figure else [first]:
        if ax.get_yscale() == "linear":
            ax.set_ylim(-_RUG * top * pools, (1 + _RUG) * top)
        for start, end in empty:
            key["No pools"] = ax.axvspan(start, end, color="0.93", linewidth=0, zorder=0)
        if pools:
            key["Positive pools"] = _rug(ax, x[shown & positive], 0.985, "firebrick")
            key["Negative pools"] = _rug(ax, x[shown & ~positive], 0.015, style.DATA_COLOUR)
    if legend := first.get_legend():
        names = [text.get_text().replace(r"\$", "$") for text in legend.get_texts()]
        drawn = dict(zip(names, legend.legend_handles, strict=True))
        style.finish(first, bands.attrs["x_name"], "prevalence", drawn | key)
    if period and bands.attrs["x_name"].endswith(IN_DAYS):  # it belongs to no one year
        from matplotlib.dates import DateFormatter

        first.xaxis.set_major_formatter(DateFormatter("%a %H:%M" if period <= 7 else "%b %d"))
    return style.save_figure(first, save)


def _rug(ax: "Axes", x: Floats, height: float, colour: str) -> Any:
    """Ticks at this share of the axes' height."""
    values = np.unique(x)
    values = values[:: values.size // _MOST_TICKS + 1]
    look: dict[str, Any] = {"color": colour, "alpha": 0.5, "transform": ax.get_xaxis_transform()}
    return ax.plot(values, np.full(values.size, height), "|", **look)[0]


def positives_by_size(
    size: Ints, result: Floats, replicas: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """The positive pools in each class of size: as observed, and in each replicated study."""
    label, names = size_classes(size, replicas.mean(DRAWS).to_numpy())
    member = np.eye(len(names))[label]
    coords = {"statistic": [f"positive pools of {name}" for name in names]}
    drawn = xr.DataArray(replicas.to_numpy() @ member, coords, (*DRAWS, "statistic"))
    return xr.DataArray(result @ member, coords, "statistic"), drawn


def plot_by_size(compared: xr.Dataset, ax: "Axes | None") -> "Axes":
    """The positive pools of each size, against the range in which the model expects them."""
    ax, at = style.axes_or_new(ax), np.arange(compared.sizes["statistic"])
    limits = compared["lower"], compared["upper"]
    legend = {
        "Observed": ax.scatter(at, compared["observed"], 30, style.DATA_COLOUR, zorder=3),
        f"{100 * compared.attrs['level']:g}% range that the model expects": ax.vlines(
            at, *limits, color=style.colour(0), alpha=0.4, linewidth=12
        ),
    }
    ax.set_xticks(at, [name.split(" of ")[1] for name in compared["statistic"].to_numpy()])
    ax.set(xlim=(-0.5, at.size - 0.5), ylim=(0, None))
    return style.finish(ax, "pool size", "positive pools", legend)
