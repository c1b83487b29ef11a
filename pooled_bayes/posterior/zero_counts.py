"""Upper limits for the levels of a factor in which no pool was positive.

The likelihood bounds such a level's log odds from above only. Most of the posterior then lies where
the prior alone put it, and its upper limit is about 1.7 infections among the level's n individuals.
That prevalence would leave all of them uninfected in one study of six. So the limit is raised to
the exact one-sided one, which at 95% is 3 / n.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import listing
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.base import columns_of
from pooled_bayes.model.terms.linear import Linear, Product


@dataclass(frozen=True, eq=False)
class ZeroCounts:
    """The `cells` of a product of factors that have individuals but no positive pool."""

    product: Product
    cells: Ints

    @classmethod
    def found_in(cls, spec: Specification) -> list["ZeroCounts"]:
        """For each term of factors that has any, and for the study as a whole."""
        pools, linear, found = spec.pools, spec.mean.terms[0], []
        if spec.observation.reads_mean or not isinstance(linear, Linear):
            return []
        for product in (Product((), (), np.ones(1, bool)), *linear.products):
            if all(variable.levels for variable in product.variables):
                cell = product.cells(pools.table)
                cells = np.setdiff1d(cell, cell[pools.pool_value[pools.pool_index] == 1])
                found += [cls(product, cells)] * bool(cells.size)
        return found

    def factors(self, spec: Specification, laws: Iterable[Summary], level: float) -> Floats:
        """By cell, the exact limit of the hazard over the posterior's, or 1 if that is more."""
        inside = self.product.cells(spec.rows)[:, None] == self.cells
        count = np.bincount(spec.row, spec.pools.count)[:, None] * inside
        rows, total = inside.any(axis=1), count.sum(axis=0)
        means = [spec.family.link.inverse(law.location[:, rows]) @ count[rows] for law in laws]
        upper = np.quantile(np.concatenate(means) / total, 0.5 + level / 2, axis=0)
        exact = -np.log1p(-level) / (total * spec.observation.detected)
        factors = np.ones(self.product.kept.size)
        factors[self.cells] = np.maximum(exact / -np.log1p(-np.minimum(upper, 1 - 1e-12)), 1)
        return factors

    def describe(self) -> str:
        """Its line in a summary."""
        variables = self.product.variables
        if not variables:
            return "No pool was positive, so report upper limits only"
        codes = np.unravel_index(self.cells, [len(v.levels or ()) for v in variables])
        levels = [np.array(v.levels)[code] for v, code in zip(variables, codes, strict=True)]
        names = [":".join(cell) for cell in zip(*levels, strict=True)]
        line = (
            f"No positive pool, so report upper limits only: {self.product.name} {listing(names)}"
        )
        if len(variables) == 1 and self.cells[0] == 0:
            line += (
                f". For useful ratios, choose another reference: C({self.product.name}, ref=...)"
            )
        return line


def raised(
    upper: Floats, factors: dict[ZeroCounts, Floats], rows: pd.DataFrame, cell: Ints | None = None
) -> Floats:
    """The `upper` limits of `rows`, or of the cells that they make up, with hazards so raised."""
    by_row = np.ones(len(rows))
    for zero, each in factors.items():
        if set(columns_of(zero.product.variables)) <= set(rows):
            by_row = np.maximum(by_row, each[zero.product.cells(rows)])
    factor = by_row if cell is None else pd.Series(by_row).groupby(cell).min().to_numpy()
    return upper if factor.max() == 1 else np.where(factor > 1, 1 - (1 - upper) ** factor, upper)
