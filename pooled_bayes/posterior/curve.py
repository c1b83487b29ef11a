"""Where a fit's main curve lies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.grids import check_grid
from pooled_bayes.errors import InputError
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.variables import Variable
from pooled_bayes.posterior.points import default_points, levels_table, points_table

# A dose-response is shown where most people are. Beyond, it rests on the family's tails.
_CENTRAL_EXPOSURES = (0.025, 0.975)


@dataclass(frozen=True, eq=False)
class Curve:
    """It runs along `column`, if the model has a number, with a curve for each level of `by`.

    `labels` name those levels. `chosen_grid` takes the place of the default one.
    """

    spec: Specification
    column: str | None
    by: Variable | None
    labels: NDArray[Any]
    chosen_grid: Floats | None = None

    @classmethod
    def of(cls, spec: Specification) -> Self:
        """Along the first smooth and by its factor, or else along the first number."""
        smooth = spec.smooth
        variables = [smooth.along] if smooth and smooth.along else spec.linear.variables
        columns = [name for v in variables if v.levels is None for name in v.columns]
        by = smooth.by if smooth else None
        return cls(spec, next(filter(spec.is_number, columns), None), by, _labels(by))

    @classmethod
    def of_exposure(cls, joint: Joint) -> Self:
        """Along the exposure, and by the first factor that changes its effect."""
        spec = joint.outcome
        random = {term.name for term in spec.random_terms}
        pieces = [piece for piece in joint.dose_response.pieces if piece.name not in random]
        by = next((v for piece in pieces for v in piece.variables if v.levels), None)
        grid = check_grid(None, np.quantile(spec.pools.table[joint.name], _CENTRAL_EXPOSURES))
        return cls(spec, joint.name, by, _labels(by), grid)

    @property
    def along(self) -> str:
        """`column`, for a question that needs a curve."""
        if self.column is None:
            raise InputError(
                "This model has no numeric variable, so it has no curve. Ask it for "
                "`coefficients`, `predict` on a table, or `table`."
            )
        return self.column

    @cached_property
    def x(self) -> Floats:
        """Each of the study's rows' place along it."""
        return as_numbers(self.spec.pools.table[self.along])

    @cached_property
    def grid(self) -> Floats:
        if self.chosen_grid is None:
            return default_points(self.spec, self.along)
        return self.chosen_grid

    @property
    def names(self) -> dict[str, str]:
        """Those of "x", "group" and the "response"."""
        x = self.spec.axis_name(self.column) if self.column else "x"
        group = self.by.name if self.by else "group"
        return {"x": x, "group": group, "response": self.spec.pools.names["response"]}

    def table(self, x: Floats) -> pd.DataFrame:
        """The points of the curves at `x`, group after group."""
        table = points_table(self.spec, self.along, x)
        if self.by is None:
            return table
        levels = levels_table(self.spec, self.by).drop(columns=list(table), errors="ignore")
        return levels.merge(table, how="cross")

    def coords(self, x: Floats) -> dict[str, Any]:
        """The dimensions that the rows of `table` run over."""
        return {"x": x} if self.by is None else {"group": self.labels, "x": x}


def _labels(by: Variable | None) -> NDArray[Any]:
    return np.array(by.levels if by else [], dtype=str)
