"""Compare the population with itself, as it would be at each level of one variable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats
from pooled_bayes.answers.answer import Answer, Limits, compared
from pooled_bayes.answers.cells import Cells, People, kinds
from pooled_bayes.answers.exposure import refuse_unknown_exposures, warn_of_sampling
from pooled_bayes.answers.mixture import totals
from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.answers.ranges import beyond_groups, warn_beyond_groups
from pooled_bayes.answers.reading import read_columns, warn_of_extrapolation
from pooled_bayes.answers.standardising import people_in
from pooled_bayes.answers.statistics import read_statistics
from pooled_bayes.answers.tables import CellAnswer, TableOptions, Tabulation
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.points import default_points, groups_along
from pooled_bayes.validation import check_choice, scalar

# A number with more distinct values than this is not compared value by value.
_MOST_LEVELS = 50
# So small a share of a cell may lie beyond the data of the level that it is given, with no warning.
_FEW_PEOPLE = 0.05


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The arguments of `Result.average_contrast` that a table does not have."""

    variable: str
    reference: Any = None
    kind: str = "ratio"
    step: float | None = None


def average_contrast(
    posterior: Posterior, comparison: Comparison, options: TableOptions
) -> CellAnswer:
    spec, kind = posterior.spec, check_choice("kind", comparison.kind, ("difference", "ratio"))
    if not isinstance(comparison.variable, str):
        raise InputError(
            f"`variable` must be one name; got {comparison.variable!r:.60}. To compare its levels "
            "within those of another variable, put that one in `by`."
        )
    (column,) = Cells.checked(spec, [comparison.variable], None).columns
    cells = Cells.checked(spec, options.by, options.bins)
    refuse_unknown_exposures(posterior, cells.columns, standardised=options.population.is_given)
    warn_of_sampling(posterior)
    statistics = read_statistics(options.statistics, None, spec.family)
    if comparison.step is None and (comparison.reference is not None or _has_levels(spec, column)):
        tabulation, against = _by_level(spec, column, comparison.reference, cells, options)
    else:
        tabulation, against = _by_step(spec, column, comparison, cells, options)
    people = tabulation.people
    drawn, which = tabulation.draws(posterior, statistics, options.discrepancy)

    # The cells come level after level, led by those of the reference.
    n_cells, n_groups = len(tabulation.labels), kinds(tabulation.labels[cells.columns])[1].size
    first, second = np.arange(n_groups, n_cells), np.arange(n_groups, n_cells) % n_groups
    if kind == "ratio" and spec.family.has_zeros:
        drawn = {statistic: _without_zeros(statistic.name, v) for statistic, v in drawn.items()}
    exact, pairs = exact_limits(posterior), np.r_[first, second]
    widening = exact.widening(people.rows).by_cell(people.cell)[pairs]
    values = np.stack([compared(kind, v[:, first], v[:, second]) for v in drawn.values()], axis=1)
    each = [
        exact.of_comparison(kind, v[:, pairs], widening, share=statistic.kind == "share")
        for statistic, v in drawn.items()
    ]
    coords = {"statistic": [s.name for s in statistics], "cell": np.arange(first.size)}
    answer = Answer.of(
        posterior,
        posterior.labelled(values, coords, which),
        Limits(*(np.array(part) for part in zip(*each, strict=True))),
        response_name=f"{kind} of {posterior.curve.names['response']}",
        compared=against,
    )
    labels = tabulation.labels.iloc[first]
    if column not in labels:  # it was raised by a step
        step = f"{scalar(comparison.step or 1):+g}"
        labels = labels.assign(**{column: step})[[column, *cells.columns]]
    counts = tabulation.counts(posterior).iloc[first]
    return CellAnswer(answer, labels.rename(columns=spec.shown_name), counts)


def _without_zeros(name: str, draws: Floats) -> Floats:
    """NaN in each cell where the statistic may be zero."""
    if (zero := np.any(draws == 0, axis=0)).any():
        warn(
            f"In {counted(int(zero.sum()), 'cell')} so many people may be zero that the {name} is "
            'too, so its ratio is given as NaN. Use kind="difference", or a higher percentile.'
        )
    return np.where(zero, np.nan, draws)


def _has_levels(spec: Specification, column: str) -> bool:
    """Whether a column is a factor, has two values, or is a number that the formula makes one."""
    if not spec.is_number(column):
        return True
    count = spec.pools.table[column].nunique()
    return count == 2 or (count <= _MOST_LEVELS and default_points(spec, column).size == count)


def _in_turn(people: People, versions: Sequence[pd.DataFrame]) -> People:
    """The same people with each version of their rows, in cells of their own. All versions share
    the bootstrap's weights."""
    n_cells, times = people.cell.max() + 1, len(versions)
    return replace(
        people,
        rows=pd.concat(versions, ignore_index=True),
        cell=np.add.outer(n_cells * np.arange(times), people.cell).ravel(),
        weight=np.tile(people.weight, times),
        sampled=np.tile(people.sampled, times),
        person=None if people.person is None else np.tile(people.person, times),
        row=None,
    )


def _by_level(
    spec: Specification, column: str, reference: Any, cells: Cells, options: TableOptions
) -> tuple[Tabulation, str]:
    shown, study = spec.shown_name(column), spec.pools.table
    if column in cells.columns:
        raise InputError(f"Everyone takes each {shown} in turn, so it cannot be in `by` too.")
    levels = study[column].drop_duplicates().sort_values().reset_index(drop=True)
    if spec.is_number(column) and len(levels) > _MOST_LEVELS:
        raise InputError(
            f"{shown!r} has {len(levels):,} values, which are too many to compare with a "
            "`reference`. Give `step` for the effect of raising it, or use `table`."
        )
    position = _reference_position(spec, levels, reference)
    levels = levels.iloc[[position, *levels.index.drop([position])]]
    people = people_in(spec, cells, options.population, apart_from=column)
    rows, count = people.rows.reset_index(drop=True), len(people.rows)
    versions = [rows.assign(**{column: levels.array[[k] * count]}) for k in range(len(levels))]
    people, with_level = _in_turn(people, versions), cells.led_by(column)
    extrapolated = totals(people.weight * beyond_groups(spec, people.rows), people.cell)
    if np.any(extrapolated > _FEW_PEOPLE * totals(people.weight, people.cell)):
        warn_beyond_groups(spec, people.rows)
    labels = with_level.of(people)
    tabulation = Tabulation(people, labels, with_level.label(study))
    return tabulation, f"against {shown} {labels[column].iloc[0]}"


def _reference_position(spec: Specification, levels: "pd.Series[Any]", reference: Any) -> int:
    """By default it is that of the formula's factor."""
    column, shown = str(levels.name), spec.shown_name(str(levels.name))
    if reference is None:
        factors = (v for v in spec.linear.variables if v.levels and v.columns == (column,))
        factor = next(factors, None)
        return 0 if factor is None else int(np.argmin(factor(levels.to_frame())))
    if np.ndim(reference):
        raise InputError(f"`reference` must be one level of {shown!r}; got {reference!r:.60}.")
    value = read_columns(spec, {shown: reference}, [column])[column].iloc[0]
    if not (levels == value).any():
        raise InputError(
            f"No one has the {shown} {reference!r}. Take `reference` from {listing(levels, 30)}."
        )
    return int(np.argmax(levels == value))


def _by_step(
    spec: Specification, column: str, comparison: Comparison, cells: Cells, options: TableOptions
) -> tuple[Tabulation, str]:
    shown, step = spec.shown_name(column), scalar(1 if comparison.step is None else comparison.step)
    if not spec.is_number(column) or comparison.reference is not None:
        raise InputError(
            f"`step` raises a number, and `reference` names a level. For {shown!r} give "
            + ("one of them." if spec.is_number(column) else "`reference` alone.")
        )
    if not isinstance(step, Real) or not 0 < abs(float(step)) < np.inf:
        raise InputError(f"`step` must be one number other than 0; got {comparison.step!r:.60}.")
    people = people_in(spec, cells, options.population)
    labels, rows = cells.of(people), people.rows.reset_index(drop=True)
    rise: Any = pd.Timedelta(days=float(step)) if rows[column].dtype.kind == "M" else step
    raised = rows.assign(**{column: rows[column] + rise})
    # A pooled exposure's column holds one imputation, whose range is no limit of the data.
    unknown = [spec.exposure.pools.names["response"]] if spec.exposure else []
    warn_of_extrapolation(spec, raised[[name for name in spec.columns if name not in unknown]])
    both = replace(_in_turn(people, [rows, raised]), without=groups_along(spec, rows[[column]]))
    # Both versions of a cell have the same people, so the model is equally wrong for both.
    group = np.tile(np.arange(len(labels)), 2)
    twice = labels.iloc[group].reset_index(drop=True)
    tabulation = Tabulation(both, twice, cells.label(spec.pools.table), group)
    return tabulation, f"{step:+g} in everyone's {shown}"
