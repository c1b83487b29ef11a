"""A fit's plots, at a size whose text can still be read in a narrow window."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pooled_bayes.answers.terms import Effect, effects
from pooled_bayes.model.statements import in_words
from pooled_bayes.plots.fit import PlotOptions, plot, plot_population
from pooled_bayes.report.analysis import MOST_VALUES, Analysis
from pooled_bayes.report.document import Figure
from pooled_bayes.results.style import page_width

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Drawing

_WIDTH = 6.0  # inches


def captioned_drawing(draw: Callable[[], Any], caption: str) -> tuple["Drawing", str]:
    """The new figure that `draw` makes, which no window or notebook will show."""
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    try:
        with plt.ioff(), page_width(_WIDTH):
            return np.ravel(draw())[0].figure, caption
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def has_population_curve(analysis: Analysis) -> bool:
    """Whether the curve runs along a number with too many values for a row each."""
    column = analysis.posterior.curve.column
    return column is not None and analysis.spec.pools.table[column].nunique() > MOST_VALUES


def population_curve(analysis: Analysis) -> Iterator[Figure]:
    curve, spec, label = analysis.posterior.curve, analysis.spec, analysis.captions.in_sentence
    by = [spec.shown_name(curve.along), *([curve.by.name] if curve.by else [])]
    whose = "in the population" if spec.pools.weight is not None else "among those sampled"
    caption = f"{analysis.quantity} {whose}, by {in_words([*map(label, by)])}."
    caption += " It is not adjusted or standardised."
    options = PlotOptions(log=analysis.on_log_axis, per=analysis.per, kernel_estimate=False)
    draw = partial(plot_population, analysis.posterior, options)
    yield Figure("The plot of the curve", partial(captioned_drawing, draw, caption))


def adjusted_terms(
    analysis: Analysis, series: str | None = None, *, maps: bool = False
) -> Iterator[Figure]:
    """The terms whose shape no table shows, and that the main figure does not: or else the maps.
    `series` is the date, if the main figure is the series by week."""
    posterior, joint = analysis.posterior, analysis.posterior.joint
    # A season that repeats has a figure of its own.
    shown: set[tuple[Any, ...]] = set()
    if series and not analysis.spec.period_of(series):
        shown.add((series,))
    for name, effect in effects(analysis.spec).items():
        term = effect.term
        if term.columns in shown:
            continue
        is_main = term is analysis.spec.smooth and not joint and not term.period
        in_tables = term is analysis.spec.linear or term.grouping is not None
        of_exposure = joint and joint.name in term.columns
        if bool(term.map_aspect) == maps and not (is_main or in_tables or of_exposure):
            shown.add(term.columns)  # a term's plot is of all the terms in its variables
            of_mean = term.slope_of is None
            options = PlotOptions(log=analysis.on_log_axis and of_mean, per=analysis.per)
            draw = partial(plot, posterior, name, options)
            caption = _caption(analysis, effect)
            yield Figure(f"The plot of {name}", partial(captioned_drawing, draw, caption))


def _caption(analysis: Analysis, effect: Effect) -> str:
    spec, slope_of, label = analysis.spec, effect.term.slope_of, analysis.captions.in_sentence
    by = [label(variable.name) for variable in effect.variables if variable is not slope_of]
    what = analysis.quantity if slope_of is None else f"The slope in {label(slope_of.name)}"
    caption = f"{what} by {in_words(by)}."
    if set(spec.mean.columns) - {column for v in effect.variables for column in v.columns}:
        caption = (
            f"Adjusted. {caption} The other variables are at their average on the "
            f"{spec.family.link.name} scale, so its level is not that of the population."
        )
    if (joint := analysis.posterior.joint) and joint.may_oversample:
        caption = (
            f"{caption} Read only its shape: {joint.case_share:.0%} of the sample are cases, and "
            "that sets its level."
        )
    return caption
