"""The answers that a report's sentences, figures and tables share, so that they cannot differ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pooled_bayes.answers import tables
from pooled_bayes.answers.average_contrasts import Comparison, average_contrast
from pooled_bayes.answers.forecasts import date_columns
from pooled_bayes.answers.one_sided import bounds
from pooled_bayes.answers.tables import TableOptions
from pooled_bayes.data.captions import Captions
from pooled_bayes.data.dates import IN_DAYS, as_numbers, from_days
from pooled_bayes.data.periods import period_labels
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.statements import in_words
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.report.choices import Choices
from pooled_bayes.report.study import MOST_LEVELS

# A number with more distinct values than this is cut into bands.
MOST_VALUES = 8
# Pools that span more than this ratio crowd the foot of a linear axis.
_WIDE_RANGE = 20
# With more distinct rows, a standardised comparison takes as long as the fit.
_MOST_ROWS_COMPARED = 50_000


class Contrast(NamedTuple):
    comparison: Comparison
    frame: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Analysis:
    """Its tables are those of `Result.table`, with the column `bound` of `one_sided.bounds`."""

    posterior: Posterior
    choices: Choices

    @property
    def spec(self) -> Specification:
        return self.posterior.spec

    @property
    def captions(self) -> Captions:
        return self.spec.pools.captions

    @property
    def per(self) -> int | None:
        """The number of individuals that a prevalence is stated per."""
        return self.spec.observation.wording.per

    @property
    def unit(self) -> str:
        response = self.posterior.curve.names["response"]
        return f"per {self.per:,}" if self.per else self.captions.units.get(response, "")

    @property
    def quantity(self) -> str:
        """What the mean is called at the start of a sentence."""
        response = self.captions.in_sentence(self.posterior.curve.names["response"])
        return self.spec.observation.wording.mean.format(response=response)

    @property
    def axis(self) -> str:
        """The same with its unit."""
        text = self.quantity
        return f"{text} {self.unit}" if self.per else f"{text} ({self.unit})" if self.unit else text

    @property
    def whose(self) -> str:
        if self.choices.population.is_given:
            return "in the standard population"
        return "in the population" if self.spec.pools.weight is not None else "among those sampled"

    @property
    def on_log_axis(self) -> bool:
        values, link = self.spec.pools.pool_value, self.spec.family.link
        wide = link.lowest >= 0 and values.max() > _WIDE_RANGE * values.min() > 0
        return bool(wide if self.choices.log is None else self.choices.log)

    @cached_property
    def date(self) -> str | None:
        """The mean's one column of dates."""
        return dated[0] if len(dated := date_columns(self.spec)) == 1 else None

    def table(self, options: TableOptions) -> pd.DataFrame:
        """Where all of a cell's pools lie beyond a limit, only the prior says how far."""
        found = tables.table(self.posterior, options)
        frame = found.frame()
        if found.side is not None and found.side.any():
            side = np.repeat(found.side, len(frame) // found.side.size) * frame["sd"].notna()
            frame["one_sided"] = frame.get("one_sided", False) | (side != 0)
            frame.loc[side < 0, "lower"], frame.loc[side > 0, "upper"] = -np.inf, np.inf
        return _with_bounds(frame)

    @cached_property
    def margins(self) -> dict[str | None, pd.DataFrame]:
        """Everyone, under None, and then each variable on its own."""
        options = self.choices.table_options(self.per)
        bins: dict[str, Any] = _short_tables(self.spec)
        if self.choices.by is None:
            bins |= self.choices.bins or {}
        else:  # the crossed table has the statistics that were asked for
            options = replace(options, statistics="mean")
        found: dict[str | None, pd.DataFrame] = {None: self.table(options)}
        for name, cuts in bins.items():
            own = None if cuts is None else {name: cuts}
            found[name] = self.table(replace(options, by=[name], bins=own))
        return found

    @cached_property
    def contrasts(self) -> list[Contrast]:
        """Those that were asked for. By default, one for each factor with a few levels."""
        choices, kind = self.choices, "ratio" if self.spec.family.link.ratio else "difference"
        is_costly = self.posterior.joint or len(self.spec.rows) > _MOST_ROWS_COMPARED
        if choices.contrasts is None and not (choices.brief or is_costly):
            factors = [
                v for v in self.spec.linear.variables if 0 < len(v.levels or ()) <= MOST_LEVELS
            ]
            columns = [v.columns[0] for v in factors if self._has_own_levels(v.columns, v.levels)]
            choices = replace(
                choices, contrasts=[*map(self.spec.shown_name, dict.fromkeys(columns))]
            )
        found = []
        for comparison, options in choices.comparisons(kind):
            frame = average_contrast(self.posterior, comparison, options).frame()
            found.append(Contrast(comparison, _with_bounds(frame)))
        return found

    def _has_own_levels(self, columns: tuple[str, ...], levels: Any) -> bool:
        return len(columns) == 1 and self.spec.pools.table[columns[0]].nunique() == len(levels)

    def other_variables(self, *names: Any) -> str:
        """The mean's variables but for these, in words."""
        shown = map(self.spec.shown_name, _variables(self.spec))
        labels = [self.captions.in_sentence(name) for name in shown if name not in names]
        if len(labels) > 1 and any(" and " in label for label in labels):
            return f"{', '.join(labels[:-1])}, and {labels[-1]}"
        return in_words(labels) if labels else ""


def _with_bounds(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(bound=bounds(frame))


def _variables(spec: Specification) -> list[str]:
    """The mean's columns, but for a survey's strata and PSUs, which are no groups of people."""
    return [name for name in spec.mean.columns if name not in spec.design.columns]


def _short_tables(spec: Specification) -> dict[str, Any]:
    """The model's variables that make a short table, each with its `bins` if it needs any."""
    found: dict[str, Any] = {}
    table = spec.pools.table
    places = {column for term in spec.mean.terms if term.map_aspect for column in term.columns}
    for name in (name for name in _variables(spec) if name not in places):
        if table[name].nunique() <= (MOST_VALUES if spec.is_number(name) else MOST_LEVELS):
            found[spec.shown_name(name)] = None
        elif spec.axis_name(name).endswith(IN_DAYS):
            found |= _by_period(spec, name)
        elif spec.is_number(name):
            found[spec.shown_name(name)] = list(_round_quartiles(as_numbers(table[name])))
    return found


def _by_period(spec: Specification, name: str) -> dict[str, Any]:
    """A date by month or else by year, unless another variable has just those levels."""
    days, table = as_numbers(spec.pools.table[name]), spec.pools.table
    for period in ("month", "year"):
        codes = period_labels(days, period).codes
        if 1 < codes.max() + 1 <= MOST_LEVELS:
            same = (np.array_equal(pd.factorize(table[c], sort=True)[0], codes) for c in table)
            return {} if any(same) else {spec.shown_name(name): period}
    return {spec.shown_name(name): list(from_days(np.unique(_round_quartiles(days).round())))}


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
