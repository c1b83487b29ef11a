"""The intercept and the linear terms: numbers, factors and their interactions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array, hstack

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.model.links import Link
from pooled_bayes.model.priors import Units
from pooled_bayes.model.statements import Statement, in_words
from pooled_bayes.model.terms.base import (
    Context,
    Penalty,
    Term,
    average_rows,
    columns_of,
    indicators,
)
from pooled_bayes.model.terms.empty_cells import (
    Estimability,
    covariance_root,
    seen_cells,
    stacked_design,
    without_aliases,
)
from pooled_bayes.model.terms.products import MOST_COLUMNS, Product, too_wide
from pooled_bayes.model.variables import Variable, as_factor, told_apart
from pooled_bayes.validation import check_choice

# Values that differ by less than this share of their size differ by rounding alone.
_ROUNDING = 1e-15
INTERCEPT = Product("", (), (), np.ones(1, bool))


class Linear(Term):
    """The prior is on columns that are orthonormal over the people, each given the earlier ones.

    It then depends on no variable's units or origin, and on no choice of a reference level.

    One sd of a rare level's column is a small step, so that level's prior is very wide. With
    `balanced`, the levels of a factor count equally, and each one's effect has about `effect_sd`.
    That matters where the data bound an effect on one side only, as with no positive pool.

    `elsewhere` lists variables whose main effect another term holds, as s(age) holds that of age.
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
        elsewhere: Sequence[Variable] = (),
    ) -> None:
        self.balanced = balanced
        self._context, self._sds = context, (intercept_sd, effect_sd)
        self.variables = tuple({v.key: v for term in terms for v in term}.values())
        for variable in self.variables:
            values = variable(context.table)
            if np.ptp(values) <= _ROUNDING * np.abs(values).max():
                only = repr(variable.levels[values[0]]) if variable.levels else f"{values[0]:g}"
                raise InputError(f"{variable.name!r} is {only} throughout. Leave it out.")
        whole = [self._product(term) for term in sorted(terms, key=len)]
        self._with_empty_cells = [p for p in whole if not seen_cells(p, context.table).all()]
        if saved := context.saved.get(self.name):
            self.products = [
                product.keeping(np.isin(np.arange(product.kept.size), cells))
                for product, cells in zip(whole, saved["cells"], strict=True)
            ]
        else:
            self.products = self._coded(whole, elsewhere)
        self.names = ["Intercept", *(name for part in self.products for name in part.names)]
        if twice := sorted({name for name in self.names if self.names.count(name) > 1}):
            raise InputError(f"The formula has {listing(twice)} twice. Keep one of them.")
        self.width = len(self.names)
        self._prior_mean = np.zeros(self.width)

    def _product(self, variables: Sequence[Variable]) -> Product:
        name = ":".join(told_apart(variable, self.variables).name for variable in variables)
        return Product.of(name, variables)

    def _coded(self, whole: list[Product], elsewhere: Sequence[Variable]) -> list[Product]:
        """The products with the columns of a design of full rank."""
        table, coded = self._context.table, list[Product]()
        main_effects = [self._product([variable]) for variable in elsewhere]
        for k, product in enumerate(whole):
            earlier = [INTERCEPT, *whole[:k], *main_effects * (len(product.variables) > 1)]
            coded.append(product.keeping(product.beyond(earlier).kept & seen_cells(product, table)))
            if sum(part.kept.sum() for part in coded) >= MOST_COLUMNS:
                raise too_wide(product.name)
        return without_aliases(coded, table) if self._with_empty_cells else coded

    @cached_property
    def _estimability(self) -> Estimability | None:
        empty = self._with_empty_cells
        return Estimability.of(self.products, self._context.table) if empty else None

    def design(self, table: pd.DataFrame) -> csr_array:
        if self._estimability:
            self._estimability.require(table)
        intercept = indicators(np.zeros(len(table), np.intp), 1)
        return csr_array(hstack([intercept, stacked_design(self.products, table)], "csr"))

    @cached_property
    def classes(self) -> list[Product]:
        """The factors of each term, among which a number with two values counts."""
        table, found = self._context.table, []
        two_valued = {
            v.key: as_factor(v, table)
            for v in self.variables
            if v.levels is None and pd.unique(v(table)).size == 2
        }
        for part in self.products:
            factors = [two_valued.get(variable.key, variable) for variable in part.variables]
            found.append(Product.of(part.name, [v for v in factors if v.levels]))
        return found

    def scale_priors(self, link: Link, units: Units, pools_sd: float) -> None:
        """Give the coefficients that `Priors` names their own independent priors. The others keep
        their default prior, conditional on those."""
        if not (given := self._context.priors.coefficients):
            return
        named = [self.names.index(check_choice("coefficients", name, self.names)) for name in given]
        mean, sd = np.transpose(list(given.values()))
        mean = mean - units.center * np.equal(named, 0)
        # The default prior is that of `root` times standard normal numbers. Rotate those, so that
        # the first few alone move the named coefficients.
        root, count = self._orthonormalising * self._default_sds, len(named)
        rotation, triangle = np.linalg.qr(root[named].T, mode="complete")
        by_named = root @ solve_triangular(triangle[:count], rotation[:, :count].T).T
        whitened = np.c_[by_named * sd / units.scale, root @ rotation[:, count:]]
        self.transform = whitened / self._default_sds
        self._prior_mean = by_named @ mean / units.scale

    def narrow_intercept(self, sd: float) -> None:
        """Give the people's average predictor this prior sd. `scale_priors` must follow."""
        self._sds = sd, self._sds[1]
        vars(self).pop("penalties", None)

    @property
    def prior_mean(self) -> Floats:
        return self._prior_mean

    @property
    def _default_sds(self) -> Floats:
        return np.repeat(self._sds, [1, self.width - 1])

    @cached_property
    def transform(self) -> Floats:
        return self._orthonormalising

    @cached_property
    def _orthonormalising(self) -> Floats:
        if self.width == 1:
            return np.ones((1, 1))
        rows, weight = stacked_design(self.products, self._context.table), self._context.weight
        root = covariance_root(rows, self._raked() if self.balanced else weight)[1]
        inverse = solve_triangular(np.sign(root.diagonal())[:, None] * root, np.eye(len(root)))
        if self.balanced:
            widths = [len(part.names) for part in self.products]
            cells = [seen_cells(part, self._context.table).sum() for part in self.classes]
            inverse = inverse / np.sqrt(np.repeat(cells, widths))
        average = weight @ rows / weight.sum()
        return np.r_[[np.r_[1, -average @ inverse]], np.c_[np.zeros(len(inverse)), inverse]]

    def _raked(self) -> Floats:
        """Weights under which the cells of each term are about equally large.

        Two passes suffice for a prior. Further ones could drive some rows' weights to zero.
        """
        table, weight = self._context.table, self._context.weight
        for part in 2 * self.classes:
            cell = part.cells(table)
            weight = weight / np.bincount(cell, weight)[cell]
        return weight

    @cached_property
    def penalties(self) -> list[Penalty]:
        return [Penalty.fixed(self._default_sds**-2.0)]

    @property
    def effects(self) -> dict[str, tuple[Variable, ...]]:
        return {part.name: part.variables for part in self.products}

    @property
    def settings(self) -> dict[str, Any]:
        return {"cells": [np.flatnonzero(part.kept).tolist() for part in self.products]}

    @property
    def references(self) -> dict[str, str]:
        """The level that each factor's coefficients are measured from."""
        return {told_apart(v, self.variables).name: v.levels[0] for v in self.variables if v.levels}

    def describe(self) -> list[str]:
        lines = {name: f"{name}: linear" for name in self.effects}
        lines |= {n: f"{n}: against {level}" for n, level in self.references.items() if n in lines}
        for part in self._with_empty_cells:
            n_empty = np.sum(~seen_cells(part, self._context.table))
            lines[part.name] += f"; no one is in {n_empty:,} of its {part.kept.size:,} cells"
        return list(lines.values())

    def statements(self) -> list[Statement]:
        known = self.references
        named = [f"{n} (reference: {known[n]})" if n in known else n for n in self.effects]
        lead = "The linear term was" if len(named) == 1 else "The linear terms were"
        return [Statement(f"{lead} {in_words(named)}")] if named else []

    def unpenalised(self, table: pd.DataFrame) -> dict[str, Floats]:
        return dict(zip(self.names[1:], self.pilot(table).T, strict=True))

    def pilot(self, table: pd.DataFrame) -> Floats:
        return stacked_design(self.products, table).toarray()

    def averaged(self, table: pd.DataFrame, people: pd.DataFrame, weight: Floats) -> Floats:
        """An average leaves out the people whom a row's levels would move into an empty cell."""
        factors = columns_of(tuple(v for part in self._with_empty_cells for v in part.factors))
        if self._estimability is None or not (given := [c for c in factors if c in table]):
            return self._averaged(table, people, weight)
        design, left_out = np.zeros((len(table), self.width)), []
        for rows in table.groupby(given, observed=True).indices.values():
            moved = people.assign(**{name: table[name].iloc[rows[0]] for name in given})
            estimable = self._estimability(moved)
            if not estimable.any():
                self._estimability.require(moved)
            if not estimable.all():
                left_out.append(self._estimability.describe(moved[~estimable].iloc[:1]))
            design[rows] = self._averaged(table.iloc[rows], people, weight * estimable)
        if left_out:
            warn(
                f"No one in the study has {left_out[0]}, so averages leave out such combinations, "
                f"and are not over the same people for each {in_words(given)}. To compare like "
                f"with like, set all of {in_words(factors)}."
            )
        return design

    def _averaged(self, table: pd.DataFrame, people: pd.DataFrame, weight: Floats) -> Floats:
        parts = [
            average_rows(p, columns_of(p.variables), table, people, weight) for p in self.products
        ]
        return np.hstack([np.ones((len(table), 1)), *parts])
