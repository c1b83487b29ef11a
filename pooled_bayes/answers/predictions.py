"""The mean at the rows of a table, and the comparison of two such settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.answers import curves
from pooled_bayes.answers.answer import Answer, compared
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
from pooled_bayes.data.table import read_table
from pooled_bayes.data.variables import EXACTLY
from pooled_bayes.errors import InputError
from pooled_bayes.inference.options import check_memory
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.validation import check_choice, check_positive

_TAKEN = ("chain", "draw", "row", "estimate", "sd", "lower", "upper", "one_sided")


def predict(posterior: Posterior, x: Any, per: float | None = None) -> Answer:
    """At the rows of a table, or at points of the curve."""
    if per is not None and posterior.spec.observation.wording.per is None:
        raise InputError("`per` scales a prevalence, and this is a measured mean. Leave it out.")
    warn_of_sampling(posterior)
    if is_table(x):
        answer = _at_rows(posterior, x)
    else:
        answer = curves.means_at(posterior, curve_points(posterior, x, "x"))
    return answer if per is None else _per(answer, check_positive("per", per))


def _per(answer: Answer, per: float) -> Answer:
    draws, limits = answer.draws.copy(data=per * answer.draws.to_numpy()), answer.limits
    if limits is not None:
        limits = limits._replace(lower=per * limits.lower, upper=per * limits.upper)
    return Answer(
        draws.assign_attrs(response_name=f"prevalence per {per:,.15g}"), answer.level, limits
    )


def _at_rows(posterior: Posterior, source: Any) -> Answer:
    spec, parameters = posterior.spec, posterior.parameters
    optional = group_columns(spec)
    if not isinstance(source, pd.DataFrame | Mapping):
        needed = [spec.shown_name(name) for name in spec.mean.columns if name not in optional]
        source = read_table(source, needed, optional, **EXACTLY | date_options(spec))
    columns = [name for name in spec.mean.columns if name not in optional or name in source]
    table = with_enclosing_groups(spec, read_columns(spec, source, columns, new_levels=optional))
    check_memory(len(parameters), len(table), "rows", "Ask for fewer at once.")
    predictor = spec.mean(parameters.mean, table, without=spec.random_terms)
    if spec.random_terms:
        predictor += given_effects(spec, parameters, table, posterior.rng("new groups"))
    means = mean_over_other_groups(spec, parameters, table, predictor)
    draws = posterior.labelled(means, {"row": np.arange(len(table))})
    answer = Answer.of(posterior, draws, exact_limits(posterior).of_means(means, table))
    shown = {spec.shown_name(str(name)): ("row", as_labels(v)) for name, v in table.items()}
    labels = {name: values for name, values in shown.items() if name not in _TAKEN}
    return replace(answer, draws=answer.draws.assign_coords(labels))


def contrast(posterior: Posterior, first: Any, second: Any, kind: str) -> Answer:
    """The mean at the settings `first` against that at `second`."""
    spec = posterior.spec
    check_choice("kind", kind, ("difference", "ratio"))
    warn_of_sampling(posterior)
    # In one table, so that a new group has the same effect in both settings.
    both = _read_settings(posterior, first, second)
    both = with_enclosing_groups(spec, with_group_level_columns(spec, both))
    predictor = posterior.predictor_at(both, without=spec.random_terms)
    predictor += given_effects(spec, posterior.parameters, both, posterior.rng("new groups"))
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
