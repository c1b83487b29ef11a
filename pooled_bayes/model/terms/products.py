"""One linear term: a number, a factor or a product of several, and the columns that code it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pooled_bayes._types import Bools, Ints
from pooled_bayes.errors import InputError
from pooled_bayes.model.variables import TRUTH_LEVELS, Variable

MOST_COLUMNS = 200
# Most cells of nested factors are empty, and get no column.
_MOST_CELLS = 1000 * MOST_COLUMNS


@dataclass(frozen=True, eq=False)
class Product:
    """Variables multiplied together.

    `levels` has those of each factor, and None for a number. A variable that is true or false is a
    factor here, as in R. `kept` marks the cells of the factors that get a column.
    """

    name: str
    variables: tuple[Variable, ...]
    levels: tuple[tuple[str, ...] | None, ...]
    kept: Bools

    @classmethod
    def of(cls, name: str, variables: Sequence[Variable]) -> Self:
        """With a column for every cell."""
        levels = tuple(v.levels or (TRUTH_LEVELS if v.logical else None) for v in variables)
        if (n_cells := prod(len(each) for each in levels if each)) > _MOST_CELLS:
            raise too_wide(name)
        return cls(name, tuple(variables), levels, np.ones(n_cells, bool))

    @property
    def factors(self) -> list[Variable]:
        return [v for v, levels in zip(self.variables, self.levels, strict=True) if levels]

    @property
    def numbers(self) -> list[Variable]:
        return [v for v, levels in zip(self.variables, self.levels, strict=True) if not levels]

    @cached_property
    def positions(self) -> Ints:
        """For each factor a row, with its level in each cell."""
        return np.indices([len(each) for each in self.levels if each]).reshape(
            len(self.factors), self.kept.size
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Its columns. A truth value goes by its bare name if only True has columns."""
        positions, parts = iter(self.positions[:, self.kept]), []
        for variable, levels in zip(self.variables, self.levels, strict=True):
            own = next(positions) if levels else None
            if levels is None or own is None or (variable.levels is None and own.all()):
                parts.append([variable.name] * int(self.kept.sum()))
            else:
                parts.append([f"{variable.name}[{levels[k]}]" for k in own])
        return tuple(":".join(cell) for cell in zip(*parts, strict=True))

    def describe_cell(self, cell: int) -> str:
        """Write "lake 'A' with niche 'deep'"."""
        levels = [each for each in self.levels if each]
        named = zip(self.factors, levels, self.positions[:, cell], strict=True)
        return " with ".join(f"{factor.name} {labels[k]!r}" for factor, labels, k in named)

    def cells(self, table: pd.DataFrame) -> Ints:
        """Each row's position among the combinations of its factors' levels."""
        cell = np.zeros(len(table), np.intp)
        for variable, levels in zip(self.variables, self.levels, strict=True):
            if levels is not None:
                cell = cell * len(levels) + _positions(variable, table)
        return cell

    def __call__(self, table: pd.DataFrame) -> csr_array:
        cell = self.cells(table)
        value = prod((variable(table) for variable in self.numbers), start=np.ones(len(table)))
        coded = self.kept[cell]
        entries = value[coded], (np.cumsum(self.kept) - 1)[cell[coded]], np.r_[0, np.cumsum(coded)]
        return csr_array(entries, shape=(len(table), int(self.kept.sum())))

    def keeping(self, kept: Bools) -> Self:
        return replace(self, kept=kept)

    def beyond(self, earlier: Sequence["Product"]) -> Self:
        """With only the columns that the `earlier` terms do not span.

        A cell departs from the reference in some of the factors. An earlier term with the same
        numbers and at least those factors has that departure already. This is R's treatment coding,
        but that R also drops a level where the numbers differ, as from x:z + x:g.
        """
        numbers, kept = {variable.key for variable in self.numbers}, self.kept.copy()
        for other in earlier:
            if {variable.key for variable in other.numbers} == numbers:
                theirs = {variable.key for variable in other.factors}
                lacking = [factor.key not in theirs for factor in self.factors]
                kept &= self.positions[np.array(lacking, bool)].any(axis=0)
        return self.keeping(kept)


def _positions(variable: Variable, table: pd.DataFrame) -> Any:
    values = variable(table)
    if variable.levels is None and not np.isin(values, (0, 1)).all():
        raise InputError(
            f"{variable.name} was true or false in the fit. Give it as such, or 0 or 1."
        )
    return values.astype(np.intp, copy=False)


def too_wide(name: str) -> InputError:
    return InputError(
        f"With {name}, the linear terms have more than {MOST_COLUMNS} columns. Merge some levels, "
        f"give it as numbers, or enter it as a random effect: (1 | {name})."
    )
