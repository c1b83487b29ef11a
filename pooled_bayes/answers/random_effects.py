"""Random effects in a prediction: of a group that was seen, of a new one, or over all groups."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.specification import Parameters, Specification
from pooled_bayes.model.statements import in_words
from pooled_bayes.model.terms.base import average_rows, columns_of
from pooled_bayes.model.terms.group_specific import GroupSpecific

_NODES, _NODE_WEIGHTS = hermegauss(15)


def group_columns(spec: Specification) -> list[str]:
    """The columns that only name the groups of random effects. A prediction can do without them."""
    groups = [term.group for term in spec.random_terms]
    needed = columns_of(tuple(v for v in spec.mean.variables if v not in groups))
    return [name for name in columns_of(tuple(groups)) if name not in needed]


def with_group_level_columns(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    """Add each of the mean's columns that a given group fixes, as a site fixes its village."""
    return _with_fixed_columns(spec, table, spec.mean.columns)


def _with_fixed_columns(
    spec: Specification, table: pd.DataFrame, candidates: Sequence[str]
) -> pd.DataFrame:
    people = spec.pools.table
    for inner in [name for name in group_columns(spec) if name in table]:
        for outer in (name for name in spec.mean.columns if name != inner):
            pairs = people[[inner, outer]].drop_duplicates()
            if not pairs[inner].is_unique:
                continue
            place = pd.Index(pairs[inner].tolist()).get_indexer(pd.Index(table[inner].tolist()))
            if outer in table and not spec.is_number(outer):
                _warn_of_moved_groups(table[place >= 0], pairs.iloc[place[place >= 0]])
            elif outer not in table and outer in candidates:
                if (place < 0).any():
                    raise InputError(
                        f"The fit has seen no {inner} of "
                        f"{listing(table[inner][place < 0].unique())}, so it does not know its "
                        f"{outer}. Check the spelling. For a new {inner}, give {outer!r} too."
                    )
                table = table.assign(**{outer: pairs[outer].array[place]})
    return table


def _warn_of_moved_groups(given: pd.DataFrame, own: pd.DataFrame) -> None:
    """`own` has the group of each row that was `given`, and that group's level in the study."""
    inner, outer = own.columns
    moved = np.flatnonzero(given[outer].to_numpy(str) != own[outer].to_numpy(str))
    if moved.size:
        (group, level), asked = own.iloc[moved[0]], given[outer].iloc[moved[0]]
        warn(
            f"In the study, {inner} {group!r} has the {outer} {level!r}, and not {asked!r}. The "
            f"answer is for that {inner} moved there; check that you mean this."
        )


def with_enclosing_groups(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    """Add each random effect's group that a given one lies within.

    Refuses a given group that would go unused for lack of another.
    """
    optional = group_columns(spec)
    table = _with_fixed_columns(spec, table, optional)
    used = columns_of(tuple(t.group for t in spec.random_terms if _is_given(t, table)))
    for name in (name for name in optional if name in table and name not in used):
        term = next(term for term in spec.random_terms if name in term.group.columns)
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
    people = spec.pools.table, spec.weight
    columns = term.slope_of.columns if term.slope_of else ()
    return average_rows(lambda rows: term.multiplied(rows)[:, None], columns, table, *people)[:, 0]


def given_effects(
    spec: Specification, draws: Parameters, table: pd.DataFrame, rng: np.random.Generator
) -> Callable[[slice], Any]:
    """A function of some rows of `table`: the sum of their groups' effects, over (draw, row).

    A new group's effect is drawn from those of all groups, once for all its rows.
    """
    parts, new = [], {}
    for term in (term for term in spec.random_terms if _is_given(term, table)):
        place, labels = term.group.locate(table)
        effects = draws.mean[:, spec.mean.where[term]]
        if labels:
            new[term.group.name] = labels
            check_memory(len(draws), len(labels), "new groups", "Ask for fewer at once.")
            normal = rng.normal(size=(len(draws), len(labels)))
            effects = np.c_[effects, spec.effect_sd(term, draws.phi)[:, None] * normal]
        parts.append((effects, place, _multiplier(spec, term, table)))
    for name, labels in new.items():
        warn(
            f"The fit has seen no {name} of {listing(labels)}. That is taken for a new group: the "
            "estimate is the mean over such groups, and the limits include how they vary."
        )
    return lambda rows: sum(each[:, place[rows]] * times[rows] for each, place, times in parts)


def mean_over_other_groups(
    spec: Specification, draws: Parameters, table: pd.DataFrame, predictor: Floats
) -> Floats:
    """The mean at `predictor`, over all groups of each random effect that `table` does not name."""
    inverse = spec.family.link.inverse
    absent = [term for term in spec.random_terms if not _is_given(term, table)]
    if not absent:
        return inverse(predictor)
    variance = sum(
        np.outer(spec.effect_sd(term, draws.phi), _multiplier(spec, term, table)) ** 2
        for term in absent
    )
    nodes = zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True)
    return np.asarray(
        sum(weight * inverse(predictor + z * np.sqrt(variance)) for z, weight in nodes)
    )
