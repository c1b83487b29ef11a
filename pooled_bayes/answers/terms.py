"""What a fit says of its terms: the linear ones' coefficients, and the mean along each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.answers import curves
from pooled_bayes.answers.answer import Answer
from pooled_bayes.answers.cells import kinds
from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.answers.random_effects import with_group_level_columns
from pooled_bayes.answers.ranges import warn_beyond_groups
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.grids import check_grid
from pooled_bayes.errors import InputError, listing
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.names import named_blocks
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.base import Term, columns_of
from pooled_bayes.model.variables import Variable, as_factor, cell_names, column
from pooled_bayes.posterior.core import Posterior, flat
from pooled_bayes.posterior.points import default_points, groups_along, points_table, typical_rows
from pooled_bayes.posterior.variables import pymc_names, pymc_variables
from pooled_bayes.validation import check_choice

# A second number is shown at its own values if it has at most this many, and else at quantiles.
_MOST_SECOND, _SECOND_QUANTILES = 6, (0.1, 0.3, 0.5, 0.7, 0.9)


class Effect(NamedTuple):
    """One of the formula's terms: the model's `term` that holds it, and its `variables`."""

    term: Term
    variables: tuple[Variable, ...]


def effects(spec: Specification) -> dict[str, Effect]:
    """By name, with the smooths first."""
    terms = sorted(spec.mean.terms, key=lambda term: term.along is None)
    return {name: Effect(term, own) for term in terms for name, own in term.effects.items()}


def coefficients(posterior: Posterior) -> Answer:
    spec, linear = posterior.spec, posterior.spec.linear
    draws = posterior.labelled(posterior.parameters.mean[:, : linear.width], {"term": linear.names})
    references = "; ".join(f"{name}: {level}" for name, level in linear.references.items())
    limits = exact_limits(posterior).of_coefficients(flat(draws))
    return Answer.of(posterior, draws, limits, link=spec.family.link.name, references=references)


def coefficient_bands(posterior: Posterior) -> xr.Dataset:
    """With the other ways to state them that the link has, such as ratios."""
    spec, bands = posterior.spec, coefficients(posterior).bands()
    alone = [part.variables[0] for part in spec.linear.products if len(part.variables) == 1]
    per_unit = bands["term"].isin([v.name for v in alone if v.expression.column and not v.logical])
    for name, values in spec.family.link.interpret(bands, per_unit).items():
        bands[name] = values.where(bands["term"] != "Intercept")
    return bands


def named(posterior: Posterior, name: str, grid: Any = None) -> Answer:
    """One of the formula's terms, or a variable of the posterior."""
    spec, known = posterior.spec, effects(posterior.spec)
    if name == "curve":
        return curves.curve(posterior, grid)
    if name in known:
        return _term(posterior, name, grid)
    if name not in posterior.variables and name in pymc_names(spec):
        return Answer(pymc_variables(posterior)[name], posterior.level)
    random = [block.name for block in named_blocks(spec) if block.level_dim]
    check_choice("name", name, [*known, *map(str, posterior.variables), *random])
    return Answer(posterior.variables[name], posterior.level)


def _term(posterior: Posterior, name: str, grid: Any) -> Answer:
    spec, (term, variables) = posterior.spec, effects(posterior.spec)[name]
    table, coords, axes = _points(spec, [v for v in variables if v is not term.slope_of], grid)
    check_memory(
        len(posterior.draws), len(table), "points", "Use a shorter `grid`, or fewer draws."
    )
    if grid is not None:
        warn_beyond_groups(spec, table)
    without = [other for other in groups_along(spec, table) if other is not term]
    if term.slope_of is None:
        table = with_group_level_columns(spec, table) if term.grouping else table
        means = posterior.mean_at(table, without)
        limits = exact_limits(posterior).of_means(means, table)
        return Answer.of(posterior, posterior.labelled(means, coords), limits, term=name, **axes)
    link, response = spec.family.link, posterior.curve.names["response"]
    scale = f"{link.name} {response}" if link.ratio else response
    draws = posterior.labelled(_slopes(posterior, term.slope_of, table, without), coords)
    quantity = f"slope of {scale} in {term.slope_of.name}"
    return Answer.of(posterior, draws, term=name, response_name=quantity, **axes)


def _slopes(
    posterior: Posterior, variable: Variable, table: pd.DataFrame, without: list[Term]
) -> Floats:
    """The linear predictor's slope in `variable` at each row."""
    people = posterior.spec.pools.table[list(variable.columns)]
    values, others = variable(people), table.drop(columns=list(people), errors="ignore")
    low, high = (
        posterior.predictor_at(others.merge(people.iloc[[row]], how="cross"), without)
        for row in (values.argmin(), values.argmax())
    )
    return (high - low) / np.ptp(values)


def _points(
    spec: Specification, variables: list[Variable], grid: Any
) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """The points of a term's bands, their coordinates, and the names of their axes."""
    people = spec.pools.table
    columns = columns_of(tuple(variable for variable in variables if not variable.levels))
    numbers = list(filter(spec.is_number, columns))[:2]
    factors = [variable for variable in variables if variable.levels]
    factors += [as_factor(column(c, people), people) for c in columns if not spec.is_number(c)]
    grids = dict(grid) if isinstance(grid, Mapping) else dict(zip(numbers, [grid], strict=False))
    if (grid is not None and not numbers) or not set(grids) <= set(numbers):
        raise InputError(
            f"`grid` is for this term's numbers, which are: {listing(numbers) or 'none'}."
        )
    table, coords, axes = pd.DataFrame(index=[0]), {}, {}
    if factors:
        table, coords["group"] = _cells(spec, factors, numbers)
        axes["group_name"] = ":".join(factor.name for factor in factors)
    for dim, name in reversed(list(zip("xz", numbers, strict=False))):
        observed, axis = as_numbers(people[name]), spec.axis_name(name)
        if (points := grids.get(name)) is None:
            points = default_points(spec, name) if dim == "x" else _few_points(observed)
        coords[dim], axes[f"{dim}_name"] = check_grid(points, observed, x_name=axis), axis
        table = table.merge(points_table(spec, name, coords[dim]), how="cross")
    return table.reset_index(drop=True), coords, axes


def _cells(
    spec: Specification, factors: list[Variable], numbers: list[str]
) -> tuple[pd.DataFrame, Any]:
    """A row for each combination of levels that the study has, and its label."""
    people = spec.pools.table
    codes = pd.DataFrame({k: factor(people) for k, factor in enumerate(factors)})
    own = people[[name for name in columns_of(tuple(factors)) if name not in numbers]]
    typical = typical_rows(spec, own, kinds(codes)[0])
    labels = [np.array(f.levels)[codes[k].iloc[typical]].tolist() for k, f in enumerate(factors)]
    return own.iloc[typical], np.array(cell_names(list(zip(*labels, strict=True))))


def _few_points(observed: Floats) -> Floats:
    if (values := np.unique(observed)).size <= _MOST_SECOND:
        return values
    return np.unique(np.quantile(observed, _SECOND_QUANTILES, method="nearest"))
