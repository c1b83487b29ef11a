"""A fit's tables: coefficients, the population by cell, and the family's fit."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes.data.dates import IN_DAYS, as_numbers, format_column, from_days
from pooled_bayes.errors import InputError
from pooled_bayes.model.statements import in_words
from pooled_bayes.posterior.base import DRAWS, CurvePosterior, Posterior
from pooled_bayes.posterior.result import Result
from pooled_bayes.report.document import PARTS, Block, Figure, Table, Text, quantity
from pooled_bayes.report.figures import drawing
from pooled_bayes.report.study import MOST_LEVELS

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


def limits(fit: Posterior) -> str:
    return f"posterior means with {100 * fit.options['level']:g}% credible intervals"


def coefficients(fit: Result) -> Iterator[Block]:
    bands = fit.coefficients()
    columns = {"Term": bands["term"].to_numpy(), "Coefficient": quantity(bands)}
    for name in map(str, bands):
        if f"{name}_lower" in bands and bands[name].notnull().any():
            columns[heading(name)] = quantity(bands, name)
    caption = f"The linear terms on the {bands.attrs['link']} scale: {limits(fit)}."
    if any(not variable.levels for variable in fit._linear.variables):
        caption += " A number's coefficient is per unit, and a date's per day."
    if bands.attrs["references"]:
        caption += f" Reference levels are {bands.attrs['references']}."
    yield Table.of("Coefficients", columns, caption)


def parameters(fit: Result) -> Iterator[Block]:
    """The posterior's single numbers, and the sds of random effects."""
    named = {str(n): draws for n, draws in fit._draws.items() if set(draws.dims) == set(DRAWS)}
    if "group_sd" in fit._draws and "random_effect" in fit._draws.dims:
        for term in fit._draws["random_effect"].to_numpy():
            named[f"sd of {term}"] = fit._draws["group_sd"].sel(random_effect=term, drop=True)
    if named:
        draws = xr.concat(list(named.values()), pd.Index(list(named), name="parameter"))
        columns = {"Parameter": list(named), "Value": quantity(fit._summarise(draws))}
        sigma = " sigma is the scale of individuals about their mean." * ("sigma" in named)
        yield Table.of("Parameters", columns, f"The other parameters: {limits(fit)}.{sigma}")


def population(fit: Result, asked: Mapping[str, Any]) -> Table:
    """The cells that were asked for; by default everyone, and then each variable on its own."""
    options = {k: v for k, v in asked.items() if k != "by" and v is not None}
    caption = f"{fit._names['response']} in the population that each row's individuals stand for"
    mean = "Mean"
    if not fit._spec.observation.reads_mean:
        options["per"], mean = 1000, "Prevalence per 1,000"
        caption = "The prevalence in the population that each row's individuals stand for"
    if asked.get("by") is not None:
        by = [asked["by"]] if isinstance(asked["by"], str) else list(asked["by"])
        columns = _wide(fit.table(by=by, **options), by, mean)
        return Table.of("Table", columns, f"{caption}: {limits(fit)}.")
    cuts = dict(options.pop("bins", {}))
    margins = {**_margins(fit), **cuts}
    frames = [fit.table(by=[], **options).assign(Variable="All", Level="")]
    for name, points in margins.items():
        frame = fit.table(by=[name], bins=None if points is None else {name: points}, **options)
        levels = frame.pop(name).map(_label)
        frames.append(frame.assign(Variable=name, Level=levels))
    columns = _wide(pd.concat(frames, ignore_index=True), ["Variable", "Level"], mean)
    return Table.of("Table", columns, f"{caption}: {limits(fit)}. Rows are not adjusted.")


def _label(value: Any) -> Any:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _margins(fit: Result) -> dict[str, Any]:
    """The model's variables that make a short table, each with its cut points if it needs any."""
    found: dict[str, Any] = {}
    for name in fit._spec.mean.columns:
        column, shown = fit._spec.pools.table[name], fit._shown_name(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            if len(column.cat.categories) <= MOST_LEVELS:
                found[shown] = None
        elif column.nunique() <= _MOST_VALUES:
            found[shown] = None
        else:
            cuts = _round_quartiles(as_numbers(column))
            dated = fit._axis_name(name).endswith(IN_DAYS)
            found[shown] = list(from_days(np.unique(cuts.round())) if dated else cuts)
    return found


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
    columns |= {heading(name): first[name] for name in ("n_people", "n_pools")}
    labels = {name: first[name] for name in by}
    for name, values in labels.items():
        if values.dtype.kind not in "fiu":
            labels[name] = values.map(_label)
    return {f"{name} " if name in columns else name: v for name, v in labels.items()} | columns


def bands_table(fit: Posterior) -> Iterator[Block]:
    """What a fit without a table of the population has instead."""
    bands = fit._table_bands() if isinstance(fit, CurvePosterior) else fit.bands
    frame = bands[list(PARTS)].to_dataframe().reset_index()
    columns: dict[str, Any] = {}
    for dim in bands["estimate"].dims:
        name, values = str(bands.attrs.get(f"{dim}_name", dim)), frame[dim].to_numpy()
        dated = name.endswith(IN_DAYS)
        columns[name.removesuffix(IN_DAYS)] = format_column(values, name) if dated else values
    columns["Posterior"] = quantity(frame)
    yield Table.of("Estimates", columns, f"The estimates: {limits(fit)}.")


def family_fit(fit: Posterior) -> Iterator[Block]:
    if not isinstance(fit, Result):
        raise InputError("This kind of fit makes no replicated pools to compare with.")
    found = fit.predictive_check()
    if not fit._spec.observation.reads_mean:
        yield from _fit_by_size(fit, found)
        return
    names, p_values = found["statistic"].to_numpy(), found["p_value"].to_numpy()
    family = f"the {fit._spec.family.name} family"
    if odd := list(names[p_values < _SMALL_P]):
        yield Text(
            f"Pools simulated from the fit, with {family}, seldom match the measured pools' "
            f"{in_words(odd)} (p < {_SMALL_P}). Percentiles depend on the family far more than "
            "means do, so read them with care.",
            "caution",
        )
    else:
        yield Text(
            f"Pools simulated from the fit, with {family}, resemble the measured ones in each "
            "statistic below. Pools say little about the tails of individuals, so this does not "
            "prove the family right."
        )
    yield from _predictive(
        fit,
        found,
        {"Statistic": names},
        headings=("Measured", "Simulated"),
        plot="The measured pools in order, and the band in which the model expects them.",
        table="Statistics of the pools' values",
    )


def _fit_by_size(fit: Result, found: xr.Dataset) -> Iterator[Block]:
    sizes = np.array([name.split(" of ")[1] for name in found["statistic"].to_numpy()])
    if odd := list(sizes[found["p_value"].to_numpy() < _SMALL_P]):
        yield Text(
            f"Pools of {in_words(odd)} are positive more or less often than the fit expects "
            f"(p < {_SMALL_P}). Dilution, infection that clusters in pools, or a missing term can "
            "do this, and each biases the prevalence.",
            "caution",
        )
    else:
        yield Text(
            "Pools of each size are positive about as often as the fit expects. A loss of "
            "sensitivity that is the same at every size would not show here."
        )
    yield from _predictive(
        fit,
        found,
        {"Pool size": sizes},
        headings=("Positive pools", "Expected"),
        plot="The positive pools of each size, and the range in which the model expects them.",
        table="Positive pools by size",
    )


def _predictive(
    fit: Result,
    found: xr.Dataset,
    labels: Mapping[str, Any],
    *,
    headings: tuple[str, str],
    plot: str,
    table: str,
) -> Iterator[Block]:
    """A predictive check's plot and table, so captioned. `headings` are observed and simulated."""
    yield Figure("The plot of the pools", lambda: (drawing(fit.plot_predictive), plot))
    figures = dict(zip(headings, (found["observed"].to_numpy(), quantity(found)), strict=True))
    columns = {**labels, **figures, "p": found["p_value"].to_numpy()}
    caption = f"{table}, with two-sided posterior predictive p-values."
    yield Table.of("Fit of the family", columns, caption)
