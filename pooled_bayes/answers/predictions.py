"""The mean at the rows of a table, and the comparison of two such settings."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes.answers import curves
from pooled_bayes.answers.answer import Answer, checked_means, compared
from pooled_bayes.answers.exposure import warn_of_sampling
from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.answers.random_effects import (
    given_effects,
    group_columns,
    mean_over_other_groups,
    with_enclosing_groups,
    with_group_level_columns,
)
from pooled_bayes.answers.reading import (
    as_labels,
    curve_points,
    date_options,
    is_table,
    read_columns,
)
from pooled_bayes.data.sources import read_table
from pooled_bayes.data.variables import EXACTLY
from pooled_bayes.errors import InputError
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.validation import check_choice, check_positive

# Rows times draws in one array.
_AT_ONCE = 2_000_000
_TAKEN = ("chain", "draw", "row", "estimate", "sd", "lower", "upper", "one_sided")


def predict(posterior: Posterior, x: Any, per: float | None = None) -> Answer:
    """At the rows of a table, or at points of the curve."""
    return next(_in_slices(posterior, x, per, None))


def predicted_bands(posterior: Posterior, x: Any, per: float | None = None) -> xr.Dataset:
    """The bands of `predict`. Only the draws of a slice of the rows are held at a time."""
    slices = _in_slices(posterior, x, per, _AT_ONCE // len(posterior.draws) + 1)
    first, *rest = (answer.bands() for answer in slices)
    if rest and any("one_sided" in part.coords for part in (first, *rest)):
        for part in (part for part in (first, *rest) if "one_sided" not in part.coords):
            part.coords["one_sided"] = "row", np.zeros(part.sizes["row"], bool)
    return checked_means(xr.concat([first, *rest], "row") if rest else first)


def _in_slices(
    posterior: Posterior, x: Any, per: float | None, n_rows: int | None
) -> Iterator[Answer]:
    per = None if per is None else check_per(posterior.spec, per)
    warn_of_sampling(posterior)
    answers: Iterable[Answer]
    if is_table(x):
        answers = at_rows(posterior, rows_to_predict(posterior.spec, x), n_rows)
    else:
        answers = [curves.means_at(posterior, curve_points(posterior, x, "x"))]
    for answer in answers:
        yield answer if per is None else _per(answer, per)


def check_per(spec: Specification, per: float) -> float:
    if spec.observation.wording.per is None:
        raise InputError("`per` scales a prevalence, and this is a measured mean. Leave it out.")
    return check_positive("per", per)


def _per(answer: Answer, per: float) -> Answer:
    draws, limits = answer.draws.copy(data=per * answer.draws.to_numpy()), answer.limits
    if limits is not None:
        limits = limits._replace(lower=per * limits.lower, upper=per * limits.upper)
    return Answer(
        draws.assign_attrs(response_name=f"prevalence per {per:,.15g}"), answer.level, limits
    )


def rows_to_predict(spec: Specification, source: Any) -> pd.DataFrame:
    optional = group_columns(spec)
    if not isinstance(source, pd.DataFrame | Mapping):
        needed = [spec.shown_name(name) for name in spec.mean.columns if name not in optional]
        source = read_table(source, needed, optional, **EXACTLY | date_options(spec))
    columns = [name for name in spec.mean.columns if name not in optional or name in source]
    return with_enclosing_groups(spec, read_columns(spec, source, columns, new_levels=optional))


def at_rows(posterior: Posterior, table: pd.DataFrame, n_rows: int | None) -> Iterator[Answer]:
    """For so many rows at a time, or for all."""
    spec, parameters, step = posterior.spec, posterior.parameters, n_rows or len(table)
    check_memory(len(parameters), step, "rows", "Ask for the draws of fewer at once.")
    effects = given_effects(spec, parameters, table, posterior.rng("new groups"))
    for rows in (slice(k, k + step) for k in range(0, len(table), step)):
        part = table.iloc[rows]
        predictor = spec.mean(parameters.mean, part, without=spec.random_terms) + effects(rows)
        means = mean_over_other_groups(spec, parameters, part, predictor)
        draws = posterior.labelled(means, {"row": np.arange(len(table))[rows]})
        answer = Answer.of(posterior, draws, exact_limits(posterior).of_means(means, part))
        shown = {spec.shown_name(str(name)): ("row", as_labels(v)) for name, v in part.items()}
        labels = {name: values for name, values in shown.items() if name not in _TAKEN}
        yield replace(answer, draws=answer.draws.assign_coords(labels))


def contrast(posterior: Posterior, first: Any, second: Any, kind: str) -> Answer:
    """The mean at the settings `first` against that at `second`."""
    spec = posterior.spec
    check_choice("kind", kind, ("difference", "ratio"))
    warn_of_sampling(posterior)
    # In one table, so that a new group has the same effect in both settings.
    both = _read_settings(posterior, first, second)
    both = with_enclosing_groups(spec, with_group_level_columns(spec, both))
    predictor = posterior.predictor_at(both, without=spec.random_terms)
    predictor += given_effects(spec, posterior.parameters, both, posterior.rng("new groups"))(
        slice(None)
    )
    means, exact = spec.family.link.inverse(predictor), exact_limits(posterior)
    draws = compared(kind, *np.split(means, 2, axis=1))
    about = {"response_name": f"{kind} of {posterior.curve.names['response']}"}
    if others := [spec.shown_name(name) for name in spec.mean.columns if name not in both]:
        about["note"] = (
            f"This compares two settings, with {', '.join(others)} at the average on the "
            f"{spec.family.link.name} scale. To compare populations, use `average_contrast`."
        )
    return Answer.of(
        posterior,
        posterior.labelled(draws, {"row": np.arange(draws.shape[1])}),
        exact.of_comparison(kind, means, exact.widening(both)),
        **about,
    )


def _read_settings(posterior: Posterior, first: Any, second: Any) -> pd.DataFrame:
    """The rows of `first`, and then as many of `second`."""
    spec, tables = (
        posterior.spec,
        all(isinstance(s, pd.DataFrame | Mapping) for s in (first, second)),
    )
    if not tables or not list(first) or sorted(map(str, first)) != sorted(map(str, second)):
        raise InputError(
            'A contrast needs two settings of the same variables, such as {"year": 2015} and '
            f'{{"year": 2005}}; got {first!r:.60} and {second!r:.60}.'
        )
    known = {spec.shown_name(name): name for name in spec.mean.columns}
    columns = [known[check_choice("variable", name, known)] for name in first]
    sides = [read_columns(spec, side, columns, group_columns(spec)) for side in (first, second)]
    if len({len(side) for side in sides} - {1}) > 1:
        raise InputError(
            f"The settings have {len(sides[0])} and {len(sides[1])} rows. Give them as many, or "
            "one of them a single row."
        )
    count = max(map(len, sides))
    check_memory(len(posterior.draws), 2 * count, "rows", "Ask for fewer at once.")
    return pd.concat([side.iloc[np.arange(count) % len(side)] for side in sides], ignore_index=True)
