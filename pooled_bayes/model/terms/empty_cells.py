"""Interactions in which some combination of levels does not occur."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from pooled_bayes._types import Bools, Floats
from pooled_bayes.errors import InputError
from pooled_bayes.model.terms.products import Product

# A standardised column that differs by less from a sum of others is that sum.
_ALIASED = 1e-7


def stacked_design(products: Sequence[Product], table: pd.DataFrame) -> csr_array:
    return csr_array(hstack([csr_array((len(table), 0)), *(p(table) for p in products)], "csr"))


def covariance_root(rows: csr_array, weight: Floats) -> tuple[Floats, Floats]:
    """The columns' weighted mean, and a triangular R for which R'R is their covariance."""
    share = weight / weight.sum()
    mean, root, step = share @ rows, np.zeros((0, rows.shape[1])), 2_000_000 // rows.shape[1]
    # In slices, and centred first: a date's square differs from its mean in the last digits.
    for start in range(0, share.size, step):
        here = slice(start, start + step)
        centred = np.sqrt(share[here])[:, None] * (rows[here].toarray() - mean)
        root = np.linalg.qr(np.r_[root, centred], mode="r")
    return mean, root


def seen_cells(product: Product, table: pd.DataFrame) -> Bools:
    return np.bincount(product.cells(table), minlength=product.kept.size) > 0


def without_aliases(products: Sequence[Product], table: pd.DataFrame) -> list[Product]:
    """Drop each column that the earlier ones add up to, as R's `lm` does, but only from a term with
    an empty cell. Elsewhere such a column is a mistake, and the model is refused."""
    root = covariance_root(stacked_design(products, table), np.ones(len(table)))[1]
    columns, basis, found = iter(root.T), np.zeros((len(root), 0)), []
    for product in products:
        kept, may_drop = product.kept.copy(), not seen_cells(product, table).all()
        for cell, column in zip(np.flatnonzero(kept), columns, strict=False):
            new = column - basis @ (column @ basis)
            new -= basis @ (new @ basis)  # once more, for the rounding
            if np.linalg.norm(new) > _ALIASED * np.linalg.norm(column):
                basis = np.c_[basis, new / np.linalg.norm(new)]
            elif may_drop:
                kept[cell] = False
        found.append(product.keeping(kept))
    return found


@dataclass(frozen=True, eq=False)
class Estimability:
    """Tells the rows at which the fitted people determine the linear terms.

    `products` have a column for each cell that was seen. A row is estimable if it lies in such
    cells, and its columns, less `mean`, obey every linear relation that the people's obey.
    """

    products: list[Product]
    mean: Floats
    relations: Floats

    @classmethod
    def of(cls, products: Sequence[Product], table: pd.DataFrame) -> Self:
        full = [product.keeping(seen_cells(product, table)) for product in products]
        mean, root = covariance_root(stacked_design(full, table), np.ones(len(table)))
        sd = np.linalg.norm(root, axis=0)
        sd = np.where(sd > 0, sd, 1)
        _, lengths, directions = np.linalg.svd(root / sd)
        return cls(full, mean, directions[np.sum(lengths > _ALIASED) :].T / sd[:, None])

    def __call__(self, table: pd.DataFrame) -> Bools:
        departure = (
            stacked_design(self.products, table) @ self.relations - self.mean @ self.relations
        )
        seen = [product.kept[product.cells(table)] for product in self.products]
        return np.all(seen, axis=0) & np.all(np.abs(departure) < 1000 * _ALIASED, axis=1)

    def describe(self, row: pd.DataFrame) -> str:
        """What no one has, of a table with one row that is not estimable."""
        for product in self.products:
            if not product.kept[cell := int(product.cells(row)[0])]:
                return product.describe_cell(cell)
        columns = dict.fromkeys(c for p in self.products for v in p.variables for c in v.columns)
        return " with ".join(f"{name} {row[name].iloc[0]}" for name in columns)

    def require(self, table: pd.DataFrame) -> None:
        if not (estimable := self(table)).all():
            raise InputError(
                f"No one in the study has {self.describe(table[~estimable].iloc[:1])}, so the "
                "interaction has no value there. Ask for combinations that occur, or fit the "
                "factors without their interaction."
            )
