"""(1 | g) and (z | g): a normal random intercept or slope for each level of a factor."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.terms.base import Context, Penalty, Term, indicators
from pooled_bayes.model.variables import Variable

# The prior of the effects' log variance, in standard units: an sd of 0.03 to 4 holds 95% of it.
LOG_VARIANCE = Gaussian.independent(-2.0, 2.5)


class GroupSpecific(Term):
    """Independent effects with a learnt variance. A slope is per sd of its centred variable."""

    def __init__(self, group: Variable, context: Context, slope: Variable | None = None) -> None:
        self.group = self.grouping = group
        self.name = f"({'1' if slope is None else slope.name} | {group.name})"
        self.variables = (group,) if slope is None else (slope, group)
        self.width, self.hyperpriors = len(group.levels or ()), {"log_variance": LOG_VARIANCE}
        if self.width < 2:
            raise InputError(f"{self.name} has one level, so it cannot vary. Leave it out.")
        if slope is not None:
            self._multiply_by(slope, context)

    def design(self, table: pd.DataFrame) -> csr_array:
        return indicators(self.group(table), self.width, self.multiplied(table))

    @cached_property
    def penalties(self) -> list[Penalty]:
        parts = csr_array(np.ones((1, self.width)))
        return [Penalty(parts, self.width, {"log_variance": -np.ones((1, 1))})]

    def describe(self) -> list[str]:
        return [f"{self.name}: random effects of {self.width:,} levels"]

    def statements(self) -> list[Statement]:
        effect = "intercept" if self.slope_of is None else f"slope in {self.slope_of.name}"
        return [
            Statement(
                f"Each of the {self.width:,} levels of {self.group.name} had a normal random "
                f"{effect}, whose variance was learnt"
            )
        ]

    def averaged(self, table: pd.DataFrame, people: pd.DataFrame, weight: Floats) -> Floats:
        """Without the group's column, the effect is that of a typical group: zero."""
        if all(name in table for name in self.group.columns):
            return super().averaged(table, people, weight)
        return np.zeros((len(table), self.width))
