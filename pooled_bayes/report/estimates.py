"""A fit's tables: coefficients, the population by cell, and the family's fit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes.answers import tables
from pooled_bayes.answers.replicas import predictive_check
from pooled_bayes.answers.tables import TableOptions
from pooled_bayes.answers.terms import coefficient_bands
from pooled_bayes.data.dates import IN_DAYS, as_numbers, format_column, from_days
from pooled_bayes.errors import InputError
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.statements import in_words
from pooled_bayes.plots.predictive import plot_predictive
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.report.document import PARTS, Block, Figure, Table, Text, quantity
from pooled_bayes.report.figures import drawing
from pooled_bayes.report.study import MOST_LEVELS
from pooled_bayes.report.subject import Choices
from pooled_bayes.results.bands import DRAWS, summarize
from pooled_bayes.validation import several

_HEADINGS = {"half_life": "Half-life", "n_people": "Individuals", "n_pools": "Pools"}
# A number with more distinct values than this is cut into bands.
_MOST_VALUES = 8
_SMALL_P = 0.01


def heading(name: str) -> str:
    """
    >>> heading("geometric_mean"), heading("p95")
    ('Geometric mean', 'Percentile 95')
    """
    if name[:1] == "p" and name[1:2].isdigit():
        return f"Percentile {name[1:]}"
    return _HEADINGS.get(name, name.replace("_", " ").capitalize())


def limits(level: float) -> str:
    return f"posterior means with {100 * level:g}% credible intervals"


def coefficients(posterior: Posterior) -> Iterator[Block]:
    bands = coefficient_bands(posterior)
    columns = {"Term": bands["term"].to_numpy(), "Coefficient": quantity(bands)}
    for name in map(str, bands):
        if f"{name}_lower" in bands and bands[name].notnull().any():
            columns[heading(name)] = quantity(bands, name)
    caption = f"The linear terms on the {bands.attrs['link']} scale: {limits(posterior.level)}."
    if any(not variable.levels for variable in posterior.spec.linear.variables):
        caption += " A number's coefficient is per unit, and a date's per day."
    if bands.attrs["references"]:
        caption += f" Reference levels are {bands.attrs['references']}."
    yield Table.of("Coefficients", columns, caption)


def parameters(posterior: Posterior) -> Iterator[Block]:
    """The posterior's single numbers, and the sds of random effects."""
    variables = posterior.variables
    named = {str(name): draws for name, draws in variables.items() if draws.dims == DRAWS}
    for term in variables["random_effect"].to_numpy() if "random_effect" in variables.dims else ():
        named[f"sd of {term}"] = variables["group_sd"].sel(random_effect=term, drop=True)
    if named:
        draws = xr.concat(list(named.values()), pd.Index(list(named), name="parameter"))
        columns = {"Parameter": list(named), "Value": quantity(summarize(draws, posterior.level))}
        dispersion = posterior.spec.family.dispersion
        meaning = f" {dispersion.meaning}." * (dispersion.name in named)
        caption = f"The other parameters: {limits(posterior.level)}.{meaning}"
        yield Table.of("Parameters", columns, caption)


def population(posterior: Posterior, choices: Choices) -> Table:
    """The cells that were asked for; by default everyone, and then each variable on its own."""
    wording = posterior.spec.observation.wording

    def table(by: list[str], bins: Any) -> pd.DataFrame:
        options = TableOptions(by=by, bins=bins, statistics=choices.statistics, per=wording.per)
        return tables.table(posterior, options).frame()

    caption = (
        f"{wording.table_subject.format(**posterior.curve.names)} in the population that each "
        f"row's individuals stand for: {limits(posterior.level)}."
    )
    if choices.by is not None:
        by = several(choices.by)
        return Table.of("Table", _wide(table(by, choices.bins), by, wording.table_heading), caption)
    frames = [table([], None).assign(Variable="All", Level="")]
    for name, points in {**_margins(posterior.spec), **(choices.bins or {})}.items():
        frame = table([name], None if points is None else {name: points})
        levels = frame.pop(name).map(_label)
        frames.append(frame.assign(Variable=name, Level=levels))
    columns = _wide(
        pd.concat(frames, ignore_index=True), ["Variable", "Level"], wording.table_heading
    )
    return Table.of("Table", columns, f"{caption} Rows are not adjusted.")


def _label(value: Any) -> Any:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _margins(spec: Specification) -> dict[str, Any]:
    """The model's variables that make a short table, each with its cut points if it needs any."""
    margins: dict[str, Any] = {}
    for name in spec.mean.columns:
        column, shown = spec.pools.table[name], spec.shown_name(name)
        if column.nunique() <= (_MOST_VALUES if spec.is_number(name) else MOST_LEVELS):
            margins[shown] = None
        elif spec.is_number(name):
            cuts = _round_quartiles(as_numbers(column))
            dated = spec.axis_name(name).endswith(IN_DAYS)
            margins[shown] = list(from_days(np.unique(cuts.round())) if dated else cuts)
    return margins


def _round_quartiles(values: Any) -> Any:
    """
    >>> _round_quartiles(np.arange(12, 81)).tolist()
    [30.0, 50.0, 60.0]
    """
    quartiles = np.quantile(values, [0.25, 0.5, 0.75])
    gaps = np.diff(np.unique(quartiles))
    places = -int(np.floor(np.log10(gaps.min() if gaps.size else values.std())))
    cuts = np.unique(quartiles.round(places))
    inside = cuts[(cuts > values.min()) & (cuts <= values.max())]
    return inside if inside.size else np.unique(values)[1:2]


def _wide(table: pd.DataFrame, by: list[str], mean: str) -> dict[str, Any]:
    """A row for each cell, and a quantity for each statistic. `mean` is the mean's heading."""
    each = dict(list(table.groupby("statistic", sort=False, observed=True)))
    first = next(iter(each.values()))
    columns: dict[str, Any] = {
        mean if name == "mean" else heading(str(name)): quantity(rows)
        for name, rows in each.items()
    }
    if "direct_mean" in table:
        columns[f"{mean} of its own pools"] = each["mean"]["direct_mean"]
    columns |= {heading(name): first[name] for name in ("n_people", "n_pools")}
    labels = {name: first[name] for name in by}
    for name, values in labels.items():
        if values.dtype.kind not in "fiu":
            labels[name] = values.map(_label)
    return {f"{name} " if name in columns else name: v for name, v in labels.items()} | columns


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


def family_fit(posterior: Posterior | None) -> Iterator[Block]:
    """The predictive check: its verdict, its plot and its table."""
    if posterior is None:
        raise InputError("This kind of fit makes no replicated pools to compare with.")
    compared, wording = predictive_check(posterior), posterior.spec.observation.wording.predictive
    labels = np.array(
        [name.removeprefix(wording.prefix) for name in compared["statistic"].to_numpy()]
    )
    p_values, family = compared["p_value"].to_numpy(), posterior.spec.family.name
    if odd := list(labels[p_values < _SMALL_P]):
        text = wording.misfits.format(family=family, statistics=in_words(odd), p=_SMALL_P)
        yield Text(text, "caution")
    else:
        yield Text(wording.fits.format(family=family))
    draw = partial(plot_predictive, posterior)
    yield Figure("The plot of the pools", lambda: (drawing(draw), wording.plot_caption))
    figures = labels, compared["observed"].to_numpy(), quantity(compared)
    columns = {**dict(zip(wording.headings, figures, strict=True)), "p": p_values}
    caption = f"{wording.table_caption}, with two-sided posterior predictive p-values."
    yield Table.of("Fit of the family", columns, caption)
