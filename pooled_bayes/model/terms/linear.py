"""The intercept and the linear terms: numbers, factors and their interactions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array, hstack

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.statements import Statement, in_words
from pooled_bayes.model.terms.base import (
    Context,
    Penalty,
    Term,
    average_rows,
    columns_of,
    indicators,
)
from pooled_bayes.model.variables import Variable

MOST_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Product:
    """Variables multiplied together. `kept` marks the cells of its factors that get a column."""

    variables: tuple[Variable, ...]
    names: tuple[str, ...]
    kept: np.ndarray

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    def cells(self, table: pd.DataFrame) -> Ints:
        """Each row's position among the combinations of its factors' levels."""
        cell = np.zeros(len(table), np.intp)
        for variable in self.variables:
            if variable.levels is not None:
                cell = cell * len(variable.levels) + variable(table)
        return cell

    def __call__(self, table: pd.DataFrame) -> csr_array:
        cell, value = self.cells(table), np.ones(len(table))
        for variable in self.variables:
            if variable.levels is None:
                value = value * variable(table)
        place = np.maximum(np.cumsum(self.kept) - 1, 0)
        return indicators(place[cell], len(self.names), value * self.kept[cell])


def _coded(variables: tuple[Variable, ...], present: list[set[str]]) -> Product:
    """Code factors as R does: against the first level if the model has the term without it."""
    own = {variable.name for variable in variables}
    if np.prod([len(v.levels or "x") for v in variables], dtype=float) > 10 * MOST_COLUMNS:
        raise _too_wide(":".join(variable.name for variable in variables))
    labels = [
        [
            (f"{v.name}[{level}]", k > 0 or own - {v.name} not in present)
            for k, level in enumerate(v.levels)
        ]
        if v.levels
        else [(v.name, True)]
        for v in variables
    ]
    cells = list(product(*labels))
    kept = np.array([all(keep for _, keep in cell) for cell in cells])
    if kept.all() and {v.name for v in variables if not v.levels} in present and len(cells) > 1:
        kept[0] = False
    names = tuple(":".join(n for n, _ in cell) for cell, k in zip(cells, kept, strict=True) if k)
    return Product(variables, names, kept)


def _too_wide(name: str) -> InputError:
    return InputError(
        f"With {name}, the linear terms have more than {MOST_COLUMNS} columns. Merge some levels, "
        f"give it as numbers, or enter it as a random effect: (1 | {name})."
    )


class Linear(Term):
    """The prior is on columns that are orthonormal over the people, each given the earlier ones.

    It then depends on no variable's units or origin, and on no choice of a reference level.

    One sd of a rare level's column is a small step, so that level's prior is very wide. With
    `balanced`, the levels of a factor count equally, and each one's effect has about `effect_sd`.
    That matters where the data bound an effect on one side only, as with no positive pool.
    """

    name = "linear"

    def __init__(
        self,
        terms: Sequence[tuple[Variable, ...]],
        context: Context,
        *,
        intercept_sd: float,
        effect_sd: float,
        balanced: bool = False,
    ) -> None:
        self.balanced = balanced
        self._context, self._sds = context, (intercept_sd, effect_sd)
        self.variables = tuple({v.name: v for term in terms for v in term}.values())
        for variable in self.variables:
            if np.ptp(values := variable(context.table)) == 0:
                only = repr(variable.levels[values[0]]) if variable.levels else f"{values[0]:g}"
                raise InputError(f"{variable.name!r} is {only} throughout. Leave it out.")
        present = [set(), *({variable.name for variable in term} for term in terms)]
        self.products, self.names = [], ["Intercept"]
        for term in sorted(terms, key=len):
            self.products.append(_coded(term, present))
            self.names += self.products[-1].names
            if len(self.names) > MOST_COLUMNS:
                raise _too_wide(self.products[-1].name)
        if twice := sorted({name for name in self.names if self.names.count(name) > 1}):
            raise InputError(f"The formula has {listing(twice)} twice. Keep one of them.")
        self.width = len(self.names)

    def design(self, table: pd.DataFrame) -> csr_array:
        intercept = indicators(np.zeros(len(table), np.intp), 1)
        return csr_array(hstack([intercept, *(part(table) for part in self.products)], "csr"))

    @cached_property
    def transform(self) -> Floats:
        if self.width == 1:
            return np.ones((1, 1))
        rows, weight = self.design(self._context.table), self._context.weight
        average, weight = weight @ rows / weight.sum(), self._raked() if self.balanced else weight
        mean, root = weight @ rows / weight.sum(), np.sqrt(weight / weight.sum())[:, None]
        # In slices, and centred first: a date's square differs from its mean in the last digits.
        factor, step = np.zeros((0, self.width - 1)), 2_000_000 // self.width
        for start in range(0, weight.size, step):
            here = slice(start, start + step)
            centred = root[here] * (rows[here].toarray() - mean)[:, 1:]
            factor = np.linalg.qr(np.r_[factor, centred], mode="r")
        inverse = solve_triangular(
            np.sign(factor.diagonal())[:, None] * factor, np.eye(len(factor))
        )
        if self.balanced:
            widths = [len(part.names) for part in self.products]
            cells = [part.kept.size for part in self.products]
            inverse = inverse / np.sqrt(np.repeat(cells, widths))
        return np.r_[[np.r_[1, -average[1:] @ inverse]], np.c_[np.zeros(len(inverse)), inverse]]

    def _raked(self) -> Floats:
        """Weights under which the cells of each term are about equally large.

        Two passes suffice for a prior. Further ones could drive some rows' weights to zero.
        """
        table, weight = self._context.table, self._context.weight
        for part in 2 * self.products:
            cell = part.cells(table)
            weight = weight / np.bincount(cell, weight)[cell]
        return weight

    @cached_property
    def penalties(self) -> list[Penalty]:
        return [Penalty.fixed(np.repeat(self._sds, [1, self.width - 1]) ** -2.0)]

    @property
    def effects(self) -> dict[str, tuple[Variable, ...]]:
        return {part.name: part.variables for part in self.products}

    @property
    def references(self) -> dict[str, str]:
        """The level that each factor's coefficients are measured from."""
        return {v.name: v.levels[0] for v in self.variables if v.levels}

    def describe(self) -> list[str]:
        known = self.references
        return [
            f"{name}: against {known[name]}" if name in known else f"{name}: linear"
            for name in self.effects
        ]

    def statements(self) -> list[Statement]:
        known = self.references
        named = [f"{n} (reference: {known[n]})" if n in known else n for n in self.effects]
        lead = "The linear term was" if len(named) == 1 else "The linear terms were"
        return [Statement(f"{lead} {in_words(named)}")] if named else []

    def unpenalised(self, table: pd.DataFrame) -> dict[str, Floats]:
        return dict(zip(self.names[1:], self.pilot(table).T, strict=True))

    def pilot(self, table: pd.DataFrame) -> Floats:
        return self.design(table)[:, 1:].toarray()

    def averaged(self, table: pd.DataFrame, people: pd.DataFrame, weight: Floats) -> Floats:
        parts = [
            average_rows(p, columns_of(p.variables), table, people, weight) for p in self.products
        ]
        return np.hstack([np.ones((len(table), 1)), *parts])
