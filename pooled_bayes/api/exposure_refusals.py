"""Models of a pooled exposure that cannot be fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pooled_bayes.api.stating import StudyTables
from pooled_bayes.data.covariates import redundant
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.formulas.parsing import Formula
from pooled_bayes.model.matched_sets import MatchedSets, group_column
from pooled_bayes.model.specification import Specification

USE_MATCHED = (
    "A term for each matched set biases the odds ratio. Leave it out, and name the sets' column in "
    "`matched`, which gives the conditional likelihood."
)
# So many small groups, nearly all with one same number of cases, do not arise by chance.
_FEWEST_SETS, _LARGEST_SET, _ALIKE = 15, 12, 0.9


def require_plain_sets(
    matched: Any, tables: StudyTables, prevalence: Any, columns: Sequence[str]
) -> None:
    if not isinstance(matched, str):
        raise InputError(f"`matched` must name one column; got {matched!r:.80}.")
    if prevalence is not None or tables.layout["weight"] is not None:
        raise InputError(
            "Matched sets are compared within themselves, so they take no `prevalence` or "
            "`weight`. Leave that out."
        )
    if taken := [name for name in (matched, group_column(matched)) if name in columns]:
        raise InputError(f"`matched` takes the place of {taken[0]!r} in a formula. Leave it out.")


def _require_variation_within(sets: MatchedSets, outcome: Specification) -> None:
    """The sets cannot show the effect of what people were matched on."""
    mean, rows = outcome.mean, outcome.rows
    named = {k: v for term in mean.terms for k, v in term.unpenalised(rows).items()}
    named |= {term.name: term.group(rows) for term in outcome.random_terms if not term.slope_of}
    columns = np.array(list(named.values()), float).T
    lost = redundant(np.ones((len(rows), 1)), sets.departures(columns) / columns.std(axis=0))
    if lost.any():
        raise InputError(
            f"{listing(np.array(list(named))[lost])} does not vary within the matched sets, beyond "
            "the other terms. The matching already allows for it, so leave it out of the outcome's "
            "formula. It can still modify the exposure's effect, as in x + x:sex."
        )


def _require_effects_across_outcomes(joint: Joint) -> None:
    people, outcome = joint.exposure.pools.table, joint.outcome.pools.names["response"]
    for term in joint.exposure.random_terms:
        if people[outcome].groupby(term.group(people)).nunique().max() == 1:
            raise InputError(
                f"No level of {term.name} holds both a case and a control, so its effects would "
                "take up the differences between them. Leave it out of `exposure`. An error of "
                "each pool's measurement goes in `assay_cv`."
            )


def require_positive_family(formula: Formula, exposure: Specification) -> None:
    """Refuse a logarithm or a root of an exposure that may be negative."""

    def rooted(whole: Any) -> bool:
        calls = (part for part in whole.walk() if str(part.function).startswith(("log", "sqrt")))
        return any(name in call.columns for call in calls)

    name, products = exposure.pools.names["response"], formula.common
    products += tuple(effect.slope for effect in formula.group_specific)
    if exposure.family.link.lowest < 0 and any(rooted(p) for each in products for p in each):
        raise InputError(
            f"The formula takes a logarithm or a root of {name}, which may be negative in the "
            f'{exposure.family.name} family. Set exposure_family="gengamma" or "lognormal", and '
            "flag "
            "any pool below the detection limit with `below_limit`."
        )


def validate(joint: Joint) -> None:
    """Refuse a term for matched sets, and terms that the sampler cannot take."""
    outcome, rows = joint.outcome, joint.outcome.rows
    for factor in (v for v in outcome.mean.variables if joint.binary and v.levels):
        size, cases = np.bincount(factor(rows)), np.bincount(factor(rows), outcome.pools.pool_value)
        mixed = cases[(cases > 0) & (cases < size) & (size <= _LARGEST_SET)].astype(int)
        if size.size >= _FEWEST_SETS and np.bincount(mixed, minlength=1).max() > _ALIKE * size.size:
            raise InputError(f"The levels of {factor.name} are matched sets. {USE_MATCHED}")
    _ = joint.dose_response
    if joint.sets:
        _require_variation_within(joint.sets, outcome)
        _require_effects_across_outcomes(joint)
    outcome.validate()
