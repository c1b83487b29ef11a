"""Covariates that only one of a pooled exposure's two formulas has."""

from collections.abc import Iterator

from pooled_bayes.errors import listing
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.base import columns_of


def unshared_covariates(joint: Joint) -> Iterator[str]:
    """A caution for each formula that lacks some of the other's."""
    known = (joint.name, *joint.exposure.mean.columns)
    if absent := [name for name in joint.outcome.mean.columns if name not in known]:
        yield (
            f"The outcome's formula has {listing(absent)} and the exposure's has not, so the model "
            f"takes {joint.name} to be unrelated to it and cannot adjust for it fully. Add it to "
            "`exposure`, unless you know that it is unrelated."
        )
    # What people were matched on can be in no outcome's formula, and needs no adjustment.
    if instruments := [] if joint.sets else _only_in(joint.exposure, joint.outcome):
        yield (
            f"The exposure's formula has {listing(instruments)}, and the outcome's does not have "
            "it in that form. If it also affects the outcome directly, the estimated effect of "
            f"{joint.name} can be far off. Write it the same way in both formulas."
        )
    elif not joint.sets and (instruments := _only_in_dispersion(joint)):
        yield (
            f"The exposure's `dispersion` has {listing(instruments)}, and the outcome's formula "
            f"does not have it as a factor or a curve. The estimated effect of {joint.name} can "
            "then be far off. Put it there, as s() of a number, or leave it out of `dispersion`."
        )


def _curved(spec: Specification) -> set[str]:
    return {name for term in spec.mean.terms if term.along for name in term.along.columns}


def _only_in_dispersion(joint: Joint) -> list[str]:
    """A dispersion that is linear in a number bends the mean of the exposure's logarithm."""
    dispersion, outcome = joint.exposure.dispersion, joint.outcome
    covered = _curved(outcome) | {
        name
        for name in outcome.mean.columns
        if not outcome.is_number(name) or outcome.rows[name].nunique() <= 2
    }
    factors = {v.name for v in outcome.mean.variables if v.levels is not None}
    own = tuple(v for v in (dispersion.variables if dispersion else ()) if v.name not in factors)
    return [name for name in columns_of(own) if name not in covered]


def _only_in(spec: Specification, other: Specification) -> list[str]:
    """Its curves and variables that the `other` has neither as they are nor as a curve."""
    curved, found = _curved(other), list[str]()
    shared = {variable.name for variable in other.mean.variables}
    for term in (term for term in spec.mean.terms if not term.grouping):
        if term.along and not curved.issuperset(term.along.columns):
            found.append(term.name)
        else:
            own = (v for v in term.variables if not curved.issuperset(v.columns))
            found += [variable.name for variable in own if variable.name not in shared]
    return list(dict.fromkeys(found))
