"""(1 | g) and (z | g): a normal random intercept or slope for each level of a factor."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.model.links import Link
from pooled_bayes.model.priors import Gaussian, Units
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.terms.base import Context, Penalty, Term, indicators
from pooled_bayes.model.variables import Variable

# The prior of the effects' log variance, in standard units: an sd of 0.03 to 4 holds 95% of it.
_LOG_VARIANCE = (-2.0, 2.5)


class GroupSpecific(Term):
    """Independent effects with a learnt variance.

    A slope is per sd of its variable. It pivots at that variable's mean if it is `centred`, and
    else at zero. The variance levels off at `largest_variance`, in the link's units, if that is
    set.
    """

    def __init__(
        self,
        group: Variable,
        context: Context,
        slope: Variable | None = None,
        *,
        centred: bool = True,
    ) -> None:
        self.group = self.grouping = group
        self.name = f"({'1' if slope is None else slope.name} | {group.name})"
        self.variables = (group,) if slope is None else (slope, group)
        self.width, self._saved = len(group.levels or ()), context.saved.get(self.name, {})
        if self.width < 2:
            raise InputError(f"{self.name} has one level, so it cannot vary. Leave it out.")
        self.centred = self._saved.get("centred", centred)
        self.largest_variance: float | None = None
        self._least_precision = 0.0
        # The priors are for the effect on a typical person, who may lie far from a slope's pivot.
        self._mean_square = 1.0
        if slope is not None:
            self._multiply_by(slope, context, centred=self.centred)
            self._mean_square = float(
                context.per_person(self.multiplied(context.table) ** 2).mean()
            )
        mean, sd = _LOG_VARIANCE
        prior = Gaussian.independent(mean - np.log(self._mean_square), sd)
        self.hyperpriors = {"log_variance": prior}

    def scale_priors(self, link: Link, units: Units, pools_sd: float) -> None:
        """Under a log link the mean over groups has the factor exp(sd² / 2). A few groups cannot
        rule out a vast sd, so without a bound that factor has no posterior mean, and one draw
        decides the estimate. The bound lies well above what the pools show, and it recedes as more
        groups make it needless.
        """
        bound = (1 + (1.5 * pools_sd) ** 2) * max(self.width / 3, 1) ** 2
        self.largest_variance = self._saved.get(
            "largest_variance", bound if link.name == "log" else None
        )
        if self.largest_variance is not None:
            self._least_precision = self._mean_square * units.scale**2 / self.largest_variance

    def design(self, table: pd.DataFrame) -> csr_array:
        return indicators(self.group(table), self.width, self.multiplied(table))

    @cached_property
    def penalties(self) -> list[Penalty]:
        """The precision is one over the learnt variance, plus the least that it may be."""
        parts = np.outer([1.0, self._least_precision], np.ones(self.width))
        return [Penalty(csr_array(parts), self.width, {"log_variance": np.array([[-1.0], [0.0]])})]

    def sd(self, log_variance: Any, math: Any = np) -> Any:
        """The effects' sd in standard units."""
        return (math.exp(-log_variance) + self._least_precision) ** -0.5

    def log_variance(self, sd: Floats) -> Floats:
        """Undo `sd`. It is infinite at the largest sd and beyond."""
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(sd**-2.0 - self._least_precision, 0))

    @property
    def settings(self) -> dict[str, Any]:
        return {"centred": self.centred, "largest_variance": self.largest_variance}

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
