"""The people whom a table describes: the study's own, or those of a standard population."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats
from pooled_bayes.answers.cells import Cells, People, cross, gather, kinds, shared_numbers
from pooled_bayes.answers.reading import read_columns
from pooled_bayes.data.sources import read_table
from pooled_bayes.data.variables import read_rows
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.model.specification import Specification


@dataclass(frozen=True, eq=False)
class Population:
    """A user's table of people, if there is one, and its column that counts them."""

    source: Any = None
    weight: str | None = None

    def __post_init__(self) -> None:
        if self.source is None and self.weight is not None:
            raise InputError("`population_weight` names a column of `population`. Give that too.")

    @property
    def is_given(self) -> bool:
        return self.source is not None


def people_in(
    spec: Specification, cells: Cells, population: Population, apart_from: str | None = None
) -> People:
    """The kinds of people in `cells`. They are not told apart by the column `apart_from`."""
    if population.is_given:
        return _standardised(spec, cells, population, apart_from)
    study, table = cells.label(spec.pools.table), spec.pools.table
    kind = spec.row
    if apart_from is not None:
        kind = kinds(table[[name for name in spec.columns if name != apart_from]])[0]
    keys = pd.DataFrame({"cell": kinds(study)[0], "kind": kind})
    first, weight, size = gather(keys, spec.weight, spec.pools.count)
    cell, row = kinds(study.iloc[first])[0], None if apart_from else spec.row[first]
    return People(table.iloc[first], cell, weight, np.arange(first.size), size, row, person=first)


def _standardised(
    spec: Specification, cells: Cells, population: Population, apart_from: str | None
) -> People:
    """Each row of `population` with the other variables of the study's people in each cell."""
    (given, mass), table = _read(spec, population), spec.pools.table
    others = [name for name in spec.columns if name not in given]
    split = cells.only([name for name in cells.columns if name in given])
    own, theirs = shared_numbers(split.label(table), split.label(given))
    if not others or not np.isin(theirs, own).all():
        # Where the study has no one, the other variables are those of all its people.
        own, theirs = 0 * own, 0 * theirs
    kind = kinds(table[[name for name in others if name != apart_from]])[0]
    keys = pd.DataFrame({"cell": own, "kind": kind})
    first, total, size = gather(keys, spec.weight, spec.pools.count)
    left, right = cross(theirs, own[first])
    sides = given.iloc[left], table[others].iloc[first[right]]
    rows = pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
    return People(rows, kinds(cells.label(rows))[0], mass[left] * total[right], right, size)


def _read(spec: Specification, population: Population) -> tuple[pd.DataFrame, Floats]:
    """The distinct rows of a user's population, and their weights."""
    source, weight = population.source, population.weight
    known = {spec.shown_name(name): name for name in spec.columns}
    names = list(source if isinstance(source, pd.DataFrame | Mapping) else read_table(source))
    if not (columns := [known[name] for name in known if name in names and name != weight]):
        raise InputError(
            f"`population` has the columns {listing(names)}. It needs some of the model's "
            f"variables: {listing(known, 30) or 'it has none'}."
        )
    rows = read_columns(spec, source, columns)
    mass = np.ones(len(rows))
    if weight is not None:
        mass = read_rows(source, pd.DataFrame({weight: [0.0]}))[weight].to_numpy()
        if mass.min() < 0 or not 0 < mass.sum() < np.inf:
            raise InputError(f"{weight!r} must count people: none negative, and some above 0.")
    elif len(unused := [name for name in names if name not in known]) == 1:
        warn(
            f"Each row of `population` counts once, and its column {unused[0]!r} is not used. If "
            "that counts people, name it in `population_weight`."
        )
    first, total, _ = gather(rows, mass, np.ones(len(rows), np.intp))
    return rows.iloc[first], total
