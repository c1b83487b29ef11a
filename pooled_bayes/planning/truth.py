"""From guesses, or an earlier fit, to the law of each person under a formula."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.errors import InputError, listing
from pooled_bayes.inference.laplace.expected import Truth
from pooled_bayes.model.specification import Specification
from pooled_bayes.planning.guess import as_function
from pooled_bayes.validation import check_choice, check_positive, scalar


def main_number(spec: Specification) -> str | None:
    """The column of the first smooth, or else the first number."""
    terms, table = sorted(spec.mean.terms, key=lambda t: t.along is None), spec.pools.table
    columns = (name for term in terms for name in term.columns)
    return next((name for name in columns if table[name].dtype.kind in "fM"), None)


def guess_truth(
    spec: Specification,
    known: Mapping[str, Any],
    mean: Any,
    effects: Mapping[str, float] | None,
    sigma: float | None,
) -> tuple[Truth, list[str]]:
    """The law of each of the people of `spec`, and lines that state what it assumes.

    `known` is what `fitted_law` gives of an earlier fit, or is empty.
    """
    table, family, linear = spec.pools.table, spec.family, spec.linear
    if mean is None and not known:
        raise InputError("Give `mean`, a guess of the typical response, or an `earlier` fit.")
    means = known["mean"] if mean is None else _means(spec, mean)
    with np.errstate(all="ignore"):
        predictor = np.array(family.link(means), dtype=float)
    if (bad := ~np.isfinite(predictor)).any():
        raise InputError(
            f"The {family.name} family cannot have a `mean` of {listing(means[bad], 1)}. Give it "
            "in the response's units, and a prevalence as a fraction."
        )

    random = [term for term in spec.mean.terms if term.grouping]
    given = checked_effects(effects, [*linear.names[1:], *(term.name for term in random)])
    already = known.get("coefficients", {}) if mean is None else {}
    change = [given[n] - already.get(n, 0.0) if n in given else 0.0 for n in linear.names]
    moved = linear.design(table) @ np.array(change)
    predictor += moved - moved.mean()
    sds = known.get("sds", {}) | given
    for term in random:
        if term.name not in sds:
            raise InputError(
                f"Guess the sd of the random effect too, as in effects={{{term.name!r}: 0.3}}."
            )
        sd = check_positive(term.name, sds[term.name], or_zero=True)
        predictor += term.design(table) @ (sd * _normal_scores(term.width))
    predictor += spec.mean.offset(table) if mean is not None else 0.0

    origin = "as in the earlier fit"
    guessed = f"{mean:g}" if isinstance(mean, Real) else "as guessed"
    said = [f"mean {origin if mean is None else guessed}"]
    said += [f"{name} {value:g}" for name, value in given.items()]
    log_dispersion = known.get("log_dispersion", np.zeros(len(table)))
    if not family.has_dispersion:
        if sigma is not None:
            raise InputError(f"The {family.name} family has no `sigma`. Leave it out.")
    elif sigma is not None:
        log_dispersion = np.full(len(table), 2 * np.log(check_positive("sigma", sigma)))
        said.append(f"sigma {sigma:g}")
    elif known:
        said.append(f"sigma {origin}")
    else:
        raise InputError(
            "Give `sigma`, a guess of the sd of individuals who are otherwise alike (of its "
            "logarithm, for a positive family), or an `earlier` fit."
        )
    lines = [f"Assumed: {'; '.join(said)}"]
    if spec.smooth and isinstance(mean, Real):
        lines.append(
            f"{spec.smooth.name} is taken to be flat. If it bends, intervals along it are wider: "
            "give `mean` at a few values."
        )
    return Truth(predictor, log_dispersion, known.get("values", {})), lines


def _means(spec: Specification, mean: Any) -> Floats:
    table, along = spec.pools.table, main_number(spec)
    if isinstance(mean, Mapping) and along is not None:
        return as_function("mean", mean)(as_numbers(table[along]))
    if not (callable(mean) or isinstance(scalar(mean), Real)):
        raise InputError(
            "`mean` must be a number, a function of the table of the formula's variables, or "
            f"values along its first number, such as {{20: 1.5, 60: 4}}; got {mean!r:.60}."
        )
    values = np.asarray(mean(table.copy()) if callable(mean) else mean, dtype=float)
    if values.shape not in ((), (len(table),)):
        raise InputError(f"`mean` must give one number for each person; it gave {values!r:.60}.")
    return np.broadcast_to(values, len(table))


def checked_effects(effects: Any, names: list[str]) -> dict[str, float]:
    if not isinstance(effects, Mapping | None):
        raise InputError(f'`effects` must be such as {{"sex[male]": 0.2}}; got {effects!r:.60}.')
    for name, value in (effects or {}).items():
        check_choice("effects", name, names)
        if not isinstance(scalar(value), Real) or not np.isfinite(value):
            raise InputError(f"The effect of {name} must be one finite number; got {value!r:.60}.")
    return {name: float(value) for name, value in (effects or {}).items()}


def _normal_scores(n: int) -> Floats:
    """Effects of n levels in a fixed random order, with a sample sd of exactly one."""
    scores = ndtri((np.arange(n) + 0.5) / n)
    return np.random.default_rng(0).permutation(scores / scores.std(ddof=1))
