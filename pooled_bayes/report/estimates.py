"""The tables of a fit's parameters, and the comparison of its pools with simulated ones."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes.answers.replicas import predictive_check
from pooled_bayes.answers.terms import coefficient_bands
from pooled_bayes.checks.parts import Check
from pooled_bayes.checks.whole import exposure_given_outcome
from pooled_bayes.data.dates import IN_DAYS, format_column
from pooled_bayes.model.names import EXPOSURE
from pooled_bayes.plots.fit import PlotOptions, plot
from pooled_bayes.plots.predictive import plot_predictive
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.report import verdict
from pooled_bayes.report.choices import Choices
from pooled_bayes.report.document import PARTS, Block, Figure, Table, Text, limits, quantity
from pooled_bayes.report.figures import captioned_drawing
from pooled_bayes.report.tables import heading
from pooled_bayes.results.bands import DRAWS, summarize


def coefficients(posterior: Posterior) -> Iterator[Block]:
    bands = coefficient_bands(posterior)
    # A factor whose levels have their own curves has no one ratio.
    by = [f"{term.by.name}[" for term in posterior.spec.mean.terms if term.along and term.by]
    has_curves = np.array([name.startswith(tuple(by)) for name in bands["term"].data])
    columns = {"Term": bands["term"].to_numpy(), "Coefficient": quantity(bands)}
    for name in map(str, bands):
        if f"{name}_lower" in bands and bands[name][~has_curves].notnull().any():
            parts = quantity(bands, name).items()
            columns[heading(name)] = {k: np.where(has_curves, np.nan, v) for k, v in parts}
    caption = (
        f"The linear terms on the {bands.attrs['link']} scale: {limits(posterior.level)}."
        + " Each is adjusted for the others." * (len(posterior.spec.mean.columns) > 1)
        + " The other columns are worked out from those three numbers." * (len(columns) > 2)
    )
    if has_curves.any():
        caption += (
            " For a factor whose levels have their own curves, it is the average gap between the "
            "curves on that scale, and does not compare the groups' means."
        )
    if numbers := [v for v in posterior.spec.linear.variables if not v.levels]:
        dated = ", and a date's per day" * any(variable.dated for variable in numbers)
        caption += f" A number's coefficient is per unit{dated}."
        if any(variable.expression.function == "log2" for variable in numbers):
            caption += " One unit of log2 is a doubling."
    if "Half-life" in columns:
        caption += " A half-life is in those units."
    if bands.attrs["references"]:
        caption += f" Reference levels: {bands.attrs['references']}."
    yield Table.of("Coefficients", columns, caption)


def parameters(posterior: Posterior) -> Iterator[Block]:
    """The posterior's single numbers, and the sds of random effects."""
    variables = posterior.variables
    named = {str(name): draws for name, draws in variables.items() if draws.dims == DRAWS}
    for prefix, place in (("", ""), (EXPOSURE, " in the exposure")):
        if (dim := f"{prefix}random_effect") in variables.dims:
            sds = variables[f"{prefix}group_sd"]
            named |= {f"sd of {t}{place}": sds.sel({dim: t}, drop=True) for t in sds[dim].data}
    if named:
        draws = xr.concat(list(named.values()), pd.Index(list(named), name="parameter"))
        columns = {"Parameter": list(named), "Value": quantity(summarize(draws, posterior.level))}
        dispersion = posterior.spec.family.dispersion
        meaning = f" {dispersion.meaning}." * (dispersion.name in named)
        caption = f"The other parameters: {limits(posterior.level)}.{meaning}"
        yield Table.of("Parameters", columns, caption)


def curve_figure(posterior: Posterior, choices: Choices) -> Figure:
    draw = partial(plot, posterior, None, PlotOptions(log=choices.log))
    return Figure("The plot", partial(captioned_drawing, draw, "The mean curve."))


def bands_table(bands: xr.Dataset) -> Iterator[Block]:
    """What a fit without a table of the population has instead."""
    frame = bands[list(PARTS)].to_dataframe().reset_index()
    columns: dict[str, Any] = {}
    for dim in bands["estimate"].dims:
        name, values = str(bands.attrs.get(f"{dim}_name", dim)), frame[dim].to_numpy()
        dated = name.endswith(IN_DAYS)
        columns[name.removesuffix(IN_DAYS)] = format_column(values, name) if dated else values
    columns["Posterior"] = quantity(frame)
    yield Table.of("Estimates", columns, f"The estimates: {limits(bands.attrs['level'])}.")


def family_fit(posterior: Posterior, check: Check) -> Iterator[Block]:
    """The check's verdict on the family, over a plot and a table of replicated pools."""
    if joint := posterior.joint:
        yield Text(f"This judges the model of {joint.name}, with the outcome as a further term.")
        posterior = exposure_given_outcome(posterior)
    compared, wording = predictive_check(posterior), posterior.spec.observation.wording.predictive
    yield from verdict.of_family(check)
    yield Text(wording.cannot_show, "note")
    draw = partial(plot_predictive, posterior)
    yield Figure("The plot of the pools", partial(captioned_drawing, draw, wording.plot_caption))
    labels = [name.removeprefix(wording.prefix) for name in compared["statistic"].to_numpy()]
    figures = labels, compared["observed"].to_numpy(), quantity(compared)
    columns = dict(zip(wording.headings, figures, strict=True))
    yield Table.of("Fit of the family", columns, f"{wording.table_caption}.")
