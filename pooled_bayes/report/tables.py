"""The tables of the population and of adjusted comparisons, and the figure of the first."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.answers.tables import TableOptions
from pooled_bayes.report.analysis import Analysis, Contrast
from pooled_bayes.report.document import Block, Figure, Table, Text, limits, quantity
from pooled_bayes.report.figures import captioned_drawing
from pooled_bayes.results import style
from pooled_bayes.results.intervals import draw_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADINGS = {
    "half_life": "Half-life",
    "n_people": "Individuals",
    "n_pools": "Pools",
    "n_positive": "Positive pools",
}


def heading(name: str, *, short: bool = False) -> str:
    """That of a statistic's column, or `short`, its name within a sentence.

    >>> heading("geometric_mean"), heading("p95"), heading("p2", short=True)
    ('Geometric mean', 'Percentile 95', '2nd percentile')
    """
    if name[:1] == "p" and name[1:2].isdigit():
        ending = {"1": "st", "2": "nd", "3": "rd"}.get(name[-1]) if name[-2] not in "1." else None
        return f"{name[1:]}{ending or 'th'} percentile" if short else f"Percentile {name[1:]}"
    words = _HEADINGS.get(name, name.replace("_", " ").capitalize())
    return words.lower() if short else words


def level_label(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def population(analysis: Analysis) -> Iterator[Block]:
    """The cells that were asked for; by default everyone, and then each variable on its own."""
    choices = analysis.choices
    if choices.by is not None:
        options = replace(choices.table_options(analysis.per), by=choices.by, bins=choices.bins)
        yield crossed(analysis, "Table", options)
    elif not analysis.posterior.joint:
        frames = [
            frame.assign(Variable=name or "All", Level=frame[name].map(level_label) if name else "")
            for name, frame in analysis.margins.items()
        ]
        frame = pd.concat(frames, ignore_index=True)
        columns = wide(analysis, frame, ["Variable", "Level"])
        yield Table.of("Table", columns, _caption(analysis, frame), shown=shown_names(analysis))
    for number, options in enumerate(choices.further_tables(analysis.per), start=2):
        yield crossed(analysis, f"Table {number}", options)
    for cells in exact_limits(analysis.posterior).shifts:
        yield Text(f"{cells.describe()}.", "note")


def crossed(analysis: Analysis, name: str, options: TableOptions) -> Table:
    frame = analysis.table(options)
    columns = wide(analysis, frame, cell_columns(frame), per=options.per)
    return Table.of(name, columns, _caption(analysis, frame), shown=shown_names(analysis))


def cell_columns(frame: pd.DataFrame) -> list[str]:
    return list(frame)[: list(frame).index("statistic")]  # type: ignore[return-value]


def shown_names(analysis: Analysis) -> dict[str, str]:
    names = map(analysis.spec.shown_name, analysis.spec.columns)
    return {name: analysis.captions.axis(name) for name in names}


def _caption(analysis: Analysis, frame: pd.DataFrame) -> str:
    response = analysis.captions.axis(analysis.posterior.curve.names["response"])
    subject = analysis.spec.observation.wording.table_subject.format(response=response)
    standard = analysis.choices.population.is_given
    return (
        f"{subject} {analysis.whose}: {limits(analysis.posterior.level)}. "
        + ("Rows are standardised to it." if standard else "Rows are not adjusted.")
        + " Pools are counted as blocks of tests." * (analysis.spec.pools.tests is not None)
        + " The direct estimate is from a row's own pools, with no model."
        * ("direct_mean" in frame)
    )


def wide(
    analysis: Analysis, table: pd.DataFrame, by: list[str], per: float | None = None
) -> dict[str, Any]:
    """A row for each cell, and a quantity for each statistic."""
    mean = analysis.spec.observation.wording.statistic.capitalize()
    scale = f" per {per or analysis.per:,.15g}" if per or analysis.per else ""
    each = dict(list(table.groupby("statistic", sort=False, observed=True)))
    first, columns = next(iter(each.values())), dict[str, Any]()
    for name, rows in each.items():
        is_share = analysis.per or str(name).startswith("share")
        title = mean if name == "mean" else heading(str(name))
        columns[title + scale * bool(is_share)] = quantity(rows)
    if "direct_mean" in table:
        columns["Direct estimate"] = each["mean"]["direct_mean"]
    columns |= {heading(n): first[n] for n in ("n_people", "n_pools", "n_positive") if n in first}
    return with_labels(first, by, columns)


def with_labels(rows: pd.DataFrame, by: list[str], columns: dict[str, Any]) -> dict[str, Any]:
    """Numbers that label a row are floats, so that a year gets no thousands separator."""
    labels = {
        n: rows[n].astype(float) if rows[n].dtype.kind in "fiu" else rows[n].map(level_label)
        for n in by
    }
    return {f"{name} " if name in columns else name: v for name, v in labels.items()} | columns


def margins_figure(analysis: Analysis) -> Iterator[Block]:
    """The means of the table by each variable."""
    parts = []
    for name, frame in analysis.margins.items():
        rows = frame[frame["statistic"] == "mean"]
        if name is not None and len(rows):
            parts.append(pd.DataFrame({"label": [analysis.captions.axis(name)], "heads": True}))
            parts.append(rows.assign(label=rows[name].map(level_label), heads=False))
    if parts:
        draw = partial(_plot_margins, analysis, pd.concat(parts, ignore_index=True))
        caption = f"{analysis.quantity} {analysis.whose}, by each variable on its own."
        yield Figure("The plot of the means", partial(captioned_drawing, draw, caption))


def _plot_margins(analysis: Analysis, rows: pd.DataFrame) -> "Axes":
    ax = style.axes_or_new(None, height=0.7 + 0.19 * len(rows))
    draw_intervals(ax, rows, log=analysis.on_log_axis)
    ax.set_yticks(range(len(rows)), map(style.literal, rows["label"]), fontsize="small")
    ax.tick_params(axis="y", length=0)
    for label, heads in zip(ax.get_yticklabels(), rows["heads"], strict=True):
        label.set_fontweight("bold" if heads else "normal")
    return style.finish(
        ax, f"{analysis.axis}, {100 * analysis.posterior.level:g}% interval", "", {}
    )


def comparisons(analysis: Analysis) -> Iterator[Block]:
    for number, contrast in enumerate(analysis.contrasts, start=1):
        yield _comparison(analysis, contrast, "Contrast" + f" {number}" * (number > 1))
    if analysis.contrasts:
        yield Text(
            "These compare whole populations, so quote them in preference to the coefficients. "
            "They can differ from those, since they compare means, and also follow each group's "
            "own pools.",
            "note",
        )


def _comparison(analysis: Analysis, contrast: Contrast, sheet: str) -> Table:
    frame, name, kind = contrast.frame, contrast.comparison.variable, contrast.comparison.kind
    by, mean = cell_columns(frame), analysis.spec.observation.wording.statistic
    each = dict(list(frame.groupby("statistic", sort=False, observed=True)))
    columns = {
        f"{kind.capitalize()} of {mean if s == 'mean' else heading(str(s), short=True)}s": quantity(
            rows
        )
        for s, rows in each.items()
    }
    others, label = analysis.other_variables(*by), analysis.captions.in_sentence(name)
    against = frame.attrs["compared"].replace(f"against {name} ", "each level against ")
    against = against.replace(f"in everyone's {name}", "against the values observed")
    how = f"Adjusted for {others}: everyone" if others else "Everyone"
    how += " in the standard population" * analysis.choices.population.is_given
    unit = f", in {analysis.unit}" * bool(
        kind == "difference" and analysis.unit and not analysis.per
    )
    caption = (
        f"By {label}, {against}{unit}. {how} is taken to have each value in turn. These are "
        f"{limits(analysis.posterior.level)}."
    )
    labelled = with_labels(next(iter(each.values())), by, columns)
    return Table.of(sheet, labelled, caption, shown=shown_names(analysis))
