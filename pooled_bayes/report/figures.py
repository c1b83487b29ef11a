"""A fit's plots, at a size whose text can still be read in a narrow window."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pooled_bayes.answers.terms import effects
from pooled_bayes.data.dates import IN_DAYS
from pooled_bayes.errors import InputError
from pooled_bayes.model.statements import in_words
from pooled_bayes.plots.fit import PlotOptions, plot
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.report.document import Figure
from pooled_bayes.report.subject import Subject
from pooled_bayes.results.style import page_width

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Drawing

_WIDTH = 6.0  # inches
# Pools that span more than this ratio crowd the foot of a linear axis.
_WIDE_RANGE = 20


def drawing(draw: Callable[[], Any]) -> "Drawing":
    """The new figure that `draw` makes, which no window or notebook will show."""
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    try:
        with plt.ioff(), page_width(_WIDTH):
            return np.ravel(draw())[0].figure
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def term_figures(fit: Subject, log: bool | None) -> Iterator[Figure]:
    if fit.plot is not None:
        yield Figure("The plot", partial(_captioned, fit.plot, f"{fit.printout.title}."))
        return
    assert fit.posterior is not None
    spec = fit.posterior.spec
    if not (names := effects(spec)):
        raise InputError("The model has only an intercept.")
    if log is None:
        values, link = spec.pools.pool_value, spec.family.link
        log = bool(link.lowest >= 0 and values.max() > _WIDE_RANGE * values.min() > 0)
    for name in names:
        yield Figure(f"The plot of {name}", partial(term_figure, fit.posterior, name, log))


def _captioned(draw: Callable[[], Any], caption: str) -> tuple["Drawing", str]:
    return drawing(draw), caption


def term_figure(posterior: Posterior, name: str, log: bool) -> tuple["Drawing", str]:
    spec, (term, variables) = posterior.spec, effects(posterior.spec)[name]
    by = [v.name.removesuffix(IN_DAYS) for v in variables if v is not term.slope_of]
    mean = spec.observation.wording.mean.format(**posterior.curve.names)
    what = mean if term.slope_of is None else f"The slope in {term.slope_of.name}"
    caption = f"{what} by {in_words(by)}"
    if set(spec.mean.columns) - {column for v in variables for column in v.columns}:
        caption += f", with the other variables averaged on the {spec.family.link.name} scale"
    options = PlotOptions(log=log and term.slope_of is None)
    return _captioned(partial(plot, posterior, name, options), f"{caption}.")
