"""A fit's plots, at a size whose text can still be read in a narrow window."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pooled_bayes.data.dates import IN_DAYS
from pooled_bayes.errors import InputError
from pooled_bayes.model.statements import in_words
from pooled_bayes.posterior.base import Posterior
from pooled_bayes.posterior.result import Result
from pooled_bayes.report.document import Figure
from pooled_bayes.results.style import page_width

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Drawing

_WIDTH = 6.0  # inches
# Pools that span more than this ratio crowd the foot of a linear axis.
_WIDE_RANGE = 20


def drawing(plot: Callable[[], Any]) -> "Drawing":
    """The new figure that `plot` makes, which no window or notebook will show."""
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    try:
        with plt.ioff(), page_width(_WIDTH):
            return np.ravel(plot())[0].figure
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def term_figures(fit: Posterior, log: bool | None) -> Iterator[Figure]:
    if not isinstance(fit, Result):
        yield Figure("The plot", lambda: (drawing(fit.plot), f"{fit._describe()[0]}."))  # type: ignore[attr-defined]
        return
    if not fit.terms:
        raise InputError("The model has only an intercept.")
    if log is None:
        values, link = fit._spec.pools.pool_value, fit._spec.family.link
        log = bool(link.lowest >= 0 and values.max() > _WIDE_RANGE * values.min() > 0)
    for term in fit.terms:
        yield Figure(f"The plot of {term}", partial(term_figure, fit, term, log))


def term_figure(fit: Result, name: str, log: bool) -> tuple["Drawing", str]:
    term, variables = fit._effects[name]
    of_mean, response = term.slope_of is None, fit._names["response"]
    drawn = drawing(lambda: fit.plot(term=name, log=log and of_mean))
    by = [v.name.removesuffix(IN_DAYS) for v in variables if v is not term.slope_of]
    mean = f"Mean {response}" if fit._spec.observation.reads_mean else "Prevalence"
    what = mean if term.slope_of is None else f"The slope in {term.slope_of.name}"
    caption = f"{what} by {in_words(by)}"
    if set(fit._spec.mean.columns) - {column for v in variables for column in v.columns}:
        caption += f", with the other variables averaged on the {fit._spec.family.link.name} scale"
    return drawn, f"{caption}."
