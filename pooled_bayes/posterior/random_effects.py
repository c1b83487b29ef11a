"""Random effects in a prediction: of a group that was seen, of a new one, or over all groups."""

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.model.specification import Parameters, Specification, context_of
from pooled_bayes.model.statements import in_words
from pooled_bayes.model.terms.base import average_rows, columns_of
from pooled_bayes.model.terms.group_specific import GroupSpecific

_NODES, _NODE_WEIGHTS = hermegauss(15)


def random_terms(spec: Specification) -> list[GroupSpecific]:
    return [term for term in spec.mean.terms if isinstance(term, GroupSpecific)]


def effect_sd(spec: Specification, term: GroupSpecific, draws: Parameters) -> Floats:
    """Draws of the sd of a term's effects, on the link scale."""
    return spec.units.scale * term.sd(draws.phi[:, spec.where[term.name, "log_variance"]][:, 0])


def group_columns(spec: Specification) -> list[str]:
    """The columns that only name the groups of random effects. A prediction can do without them."""
    groups = [term.group for term in random_terms(spec)]
    needed = columns_of(tuple(v for v in spec.mean.variables if v not in groups))
    return [name for name in columns_of(tuple(groups)) if name not in needed]


def with_enclosing_groups(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    """Add each group that a given one lies within, as a site's village.

    Refuses a given group that would go unused for lack of another.
    """
    people, optional = spec.pools.table, group_columns(spec)
    for inner in (name for name in optional if name in table):
        for outer in [name for name in optional if name not in table]:
            pairs = people[[inner, outer]].drop_duplicates()
            if pairs[inner].is_unique:
                place = pd.Index(pairs[inner].tolist()).get_indexer(pd.Index(table[inner].tolist()))
                if (place < 0).any():
                    raise InputError(
                        f"The fit has seen no {inner} of "
                        f"{listing(table[inner][place < 0].unique())}, so it does not know its "
                        f"{outer}. Check the spelling. For a new {inner}, give {outer!r} too."
                    )
                table = table.assign(**{outer: pairs[outer].array[place]})
    used = columns_of(tuple(t.group for t in random_terms(spec) if _is_given(t, table)))
    for name in (name for name in optional if name in table and name not in used):
        term = next(term for term in random_terms(spec) if name in term.group.columns)
        lacking = in_words([repr(column) for column in term.group.columns if column not in table])
        raise InputError(
            f"{name!r} alone does not name a group of {term.name}. Give {lacking} too, or leave "
            f"{name!r} out for the mean over all groups."
        )
    return table


def _is_given(term: GroupSpecific, table: pd.DataFrame) -> bool:
    return all(name in table for name in term.group.columns)


def _multiplier(spec: Specification, term: GroupSpecific, table: pd.DataFrame) -> Floats:
    """What multiplies the effect in each row: 1, or the slope's variable, or else its average."""
    people = spec.pools.table, context_of(spec.pools, spec.priors).weight
    columns = term.slope_of.columns if term.slope_of else ()
    return average_rows(lambda rows: term.multiplied(rows)[:, None], columns, table, *people)[:, 0]


def given_effects(
    spec: Specification, draws: Parameters, table: pd.DataFrame, rng: np.random.Generator
) -> Floats:
    """The sum of the effects of the groups that `table` names, over (draw, row).

    A new group's effect is drawn from those of all groups, once for all its rows.
    """
    total, new = np.zeros((len(draws), len(table))), {}
    for term in (term for term in random_terms(spec) if _is_given(term, table)):
        place, labels = term.group.locate(table)
        effects = draws.mean[:, spec.mean.where[term]]
        if labels:
            new[term.group.name] = labels
            normal = rng.normal(size=(len(draws), len(labels)))
            effects = np.c_[effects, effect_sd(spec, term, draws)[:, None] * normal]
        total += effects[:, place] * _multiplier(spec, term, table)
    for name, labels in new.items():
        warn(
            f"The fit has seen no {name} of {listing(labels)}. That is taken for a new group: the "
            "estimate is the mean over such groups, and the limits include how they vary."
        )
    return total


def mean_over_other_groups(
    spec: Specification, draws: Parameters, table: pd.DataFrame, predictor: Floats
) -> Floats:
    """The mean at `predictor`, over all groups of each random effect that `table` does not name."""
    inverse = spec.family.link.inverse
    absent = [term for term in random_terms(spec) if not _is_given(term, table)]
    if not absent:
        return inverse(predictor)
    variance = sum(
        np.outer(effect_sd(spec, term, draws), _multiplier(spec, term, table)) ** 2
        for term in absent
    )
    nodes = zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True)
    return np.asarray(
        sum(weight * inverse(predictor + z * np.sqrt(variance)) for z, weight in nodes)
    )
