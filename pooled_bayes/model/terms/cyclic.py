"""cyclic(x): a smooth curve that repeats, such as the season."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.terms.base import Context, Penalty, Term, contrasts
from pooled_bayes.model.terms.factor_smooth import RELATIVE_PENALTY, count_groups
from pooled_bayes.model.variables import Variable, require_numbers
from pooled_bayes.validation import check_positive

_DAYS_IN_A_YEAR = 365.2425
# The shortest wave is then a month of a year, which draws a peak that lasts two weeks.
_HARMONICS = 12
# The prior of the first harmonic's log variance, in standard units: an sd of 0.05 to 20 holds 95%.
_LOG_VARIANCE = Gaussian.independent(0.0, 3.0)


class Cyclic(Term):
    """A Fourier series that averages to zero, with a penalty on its second derivative.

    With `by`, each level has its own coefficients: those of a common curve, plus a departure whose
    variance is learnt too.
    """

    period: float

    def __init__(
        self, x: Variable, period: object, context: Context, by: Variable | None = None
    ) -> None:
        self.name = f"cyclic({x.name}{f', by={by.name}' if by else ''})"
        self.x, self.along, self.by, self.variables = x, x, by, (x, by) if by else (x,)
        require_numbers(self.name, x)
        if period is None and not x.dated:
            raise InputError(
                f"{x.name!r} holds no dates, so {self.name} needs its period. For weeks of the "
                f"year write cyclic({x.name}, period=52)."
            )
        self.period = _DAYS_IN_A_YEAR if period is None else check_positive("period", period)
        phases = np.unique(np.round(x(context.table) / self.period % 1, 6) % 1).size
        if phases < 3:
            raise InputError(
                f"{self.name} needs at least 3 distinct points of its period, {self.period:g}, and "
                f"has {phases}. Check `period`, or enter {x.name} as a factor."
            )
        # Faster waves than the points can tell apart would only wiggle between them.
        self.orders = np.arange(min(_HARMONICS, phases // 2)) + 1
        self._n_curves = count_groups(by) if by else 1
        self.width = 2 * self.orders.size * self._n_curves
        self.hyperpriors = {"log_variance": _LOG_VARIANCE}
        if by:
            self.hyperpriors = {**self.hyperpriors, "log_relative_penalty": RELATIVE_PENALTY}
            self._contrasts = contrasts(by(context.table), context.count, self._n_curves)
        self._mean = np.average(self._waves(context.table), axis=0, weights=context.weight)

    def _waves(self, table: pd.DataFrame) -> Floats:
        angles = np.outer(2 * np.pi * (self.x(table) / self.period % 1), self.orders)
        return np.c_[np.cos(angles), np.sin(angles)]

    def design(self, table: pd.DataFrame) -> csr_array:
        waves = self._waves(table) - self._mean
        level, size = self.by(table) if self.by else np.zeros(len(table), int), waves.shape[1]
        columns = np.add.outer(size * level, np.arange(size)).ravel()
        starts = size * np.arange(len(table) + 1)
        return csr_array((waves.ravel(), columns, starts), (len(table), self.width))

    @cached_property
    def transform(self) -> Floats | None:
        if not self.by:
            return None
        by_level = np.c_[np.ones(self._n_curves), self._contrasts]
        return np.kron(by_level, np.eye(self._mean.size)).astype(float)

    @cached_property
    def penalties(self) -> list[Penalty]:
        parts = csr_array(np.tile(self.orders, 2)[None] ** 4.0)
        common = Penalty(parts, self._mean.size, {"log_variance": -np.ones((1, 1))})
        design = {**common.design, "log_relative_penalty": np.ones((1, 1))}
        return [
            common,
            *[replace(common, design=design, copies=self._n_curves - 1)] * bool(self.by),
        ]

    def pilot(self, table: pd.DataFrame) -> Floats:
        return self._waves(table)[:, np.tile(self.orders <= 2, 2)]

    def describe(self) -> list[str]:
        kind = f"curves for {self._n_curves} groups" if self.by else "curve"
        return [f"{self.name}: cyclic {kind}, period {self.period:.5g}"]

    def statements(self) -> list[Statement]:
        return [
            Statement(
                f"A curve in {self.x.name} repeated with the period {self.period:.5g}; it had "
                f"{self.orders.size} harmonics, and a learnt penalty on its second derivative"
            ),
            *(
                Statement(f"Each level of {by.name} had its own, shrunk towards a common one")
                for by in self.variables[1:]
            ),
        ]
