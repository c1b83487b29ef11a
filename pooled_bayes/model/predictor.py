"""A sum of terms, with its design on the study's rows."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array, eye_array, hstack

from pooled_bayes._types import Floats
from pooled_bayes.model.priors import Units
from pooled_bayes.model.terms.base import Term, average_rows, columns_of
from pooled_bayes.model.variables import Variable


def slices(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    return [
        slice(int(end - size), int(end)) for end, size in zip(np.cumsum(sizes), sizes, strict=True)
    ]


class Predictor:
    """offset + design × coefficients. The first term holds the intercept.

    `coefficients` are on the link scale in the response's units, and are what a fit keeps. The
    free coefficients, which have the prior, are in standard `units`. Both are on the last axis.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        rows: pd.DataFrame,
        units: Units,
        offsets: Sequence[Variable] = (),
    ) -> None:
        self.terms, self.rows, self.units, self.offsets = list(terms), rows, units, tuple(offsets)
        self.where = dict(zip(self.terms, slices([term.width for term in terms]), strict=True))
        self.width = sum(term.width for term in terms)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (*(v for term in self.terms for v in term.variables), *self.offsets)

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_of(self.variables)

    @cached_property
    def free(self) -> dict[Term, slice]:
        """Where each term's free coefficients lie."""
        return dict(zip(self.terms, slices([term.size for term in self.terms]), strict=True))

    @cached_property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @cached_property
    def transform(self) -> csr_array:
        """Turns the free coefficients into the coefficients, less their `prior_mean`."""
        blocks = [
            eye_array(t.width) if t.transform is None else csr_array(t.transform)
            for t in self.terms
        ]
        return self.units.scale * csr_array(block_diag(blocks))

    def transform_factors(self) -> tuple[csr_array, csr_array]:
        """Two matrices whose product is `transform`. With many curves they are quicker to apply."""
        outer, inner = zip(*(term.transform_factors() for term in self.terms), strict=True)
        return csr_array(block_diag(outer)), self.units.scale * csr_array(block_diag(inner))

    def coefficients(self, free: Floats) -> Floats:
        values = free @ (self._dense_transform if free.ndim > 1 else self.transform).T
        return values + self.prior_mean

    def free_gradient(self, by_row: Floats) -> Floats:
        """A gradient in its value at each distinct row, as one in the free coefficients."""
        return (self.row_design.T @ by_row.T).T @ self._dense_transform

    @cached_property
    def prior_mean(self) -> Floats:
        """The coefficients where the free ones are zero."""
        values = self.units.scale * np.concatenate([term.prior_mean for term in self.terms])
        values[0] += self.units.center
        return values

    def free_coefficients(self, coefficients: Floats) -> Floats:
        """Undo `coefficients`, for a row of each draw."""
        standard, parts = (coefficients - self.prior_mean) / self.units.scale, []
        for term, where in self.where.items():
            if term.transform is None:
                parts.append(standard[:, where])
                continue
            # A variable's units can make one row vastly smaller than another.
            size = np.maximum(np.abs(term.transform).max(axis=1, keepdims=True), 1e-300)
            rows = term.transform / size, standard[:, where].T / size
            parts.append(np.linalg.lstsq(*rows, rcond=None)[0].T)
        return np.hstack(parts)

    @cached_property
    def _dense_transform(self) -> Any:
        sparse = self.transform.nnz < 0.05 * self.width * self.size
        return self.transform if sparse else self.transform.toarray()

    def design(self, table: pd.DataFrame, without: Collection[Term] = ()) -> csr_array:
        parts = [
            csr_array((len(table), t.width)) if t in without else t.design(table)
            for t in self.terms
        ]
        return csr_array(hstack(parts, "csr"))

    def offset(self, table: pd.DataFrame) -> Floats:
        return total_offset(self.offsets, table)

    @cached_property
    def row_design(self) -> csr_array:
        return self.design(self.rows)

    @cached_property
    def row_offset(self) -> Floats:
        return self.offset(self.rows)

    def __call__(
        self,
        coefficients: Floats,
        table: pd.DataFrame | None = None,
        without: Collection[Term] = (),
    ) -> Floats:
        """Its value at each row of `table`, or else at the study's distinct rows."""
        design = self.row_design if table is None else self.design(table, without)
        values = (design @ coefficients.T).T
        if self.offsets:
            values += self.row_offset if table is None else self.offset(table)
        return values

    def averaged(
        self,
        coefficients: Floats,
        table: pd.DataFrame,
        people: pd.DataFrame,
        weight: Floats,
        without: Collection[Term] = (),
    ) -> Floats:
        """Its value at `table`, averaged over `people` in the columns that `table` lacks."""
        values: Any = sum(
            coefficients[:, self.where[term]] @ term.averaged(table, people, weight).T
            for term in self.terms
            if term not in without
        )
        for offset in self.offsets:
            rows = average_rows(
                lambda t, o=offset: o(t)[:, None], offset.columns, table, people, weight
            )
            values += rows[:, 0]
        return values


def total_offset(offsets: Sequence[Variable], table: pd.DataFrame) -> Floats:
    return sum((offset(table) for offset in offsets), np.zeros(len(table)))
