"""cyclic(x): a smooth curve that repeats, such as the season."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.terms.base import Context, Penalty, Term
from pooled_bayes.model.variables import Variable, require_numbers
from pooled_bayes.validation import check_positive

_DAYS_IN_A_YEAR = 365.2425
# The shortest wave is then a month of a year, which draws a peak that lasts two weeks.
_HARMONICS = 12
# The prior of the first harmonic's log variance, in standard units: an sd of 0.05 to 20 holds 95%.
_LOG_VARIANCE = Gaussian.independent(0.0, 3.0)


class Cyclic(Term):
    """A Fourier series that averages to zero, with a penalty on its second derivative."""

    period: float

    def __init__(self, x: Variable, period: object, context: Context) -> None:
        self.name, self.x, self.along, self.variables = f"cyclic({x.name})", x, x, (x,)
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
        self.width, self.hyperpriors = 2 * self.orders.size, {"log_variance": _LOG_VARIANCE}
        self._mean = np.average(self._waves(context.table), axis=0, weights=context.weight)

    def _waves(self, table: pd.DataFrame) -> Floats:
        angles = np.outer(2 * np.pi * (self.x(table) / self.period % 1), self.orders)
        return np.c_[np.cos(angles), np.sin(angles)]

    def design(self, table: pd.DataFrame) -> csr_array:
        return csr_array(self._waves(table) - self._mean)

    @cached_property
    def penalties(self) -> list[Penalty]:
        parts = csr_array(np.tile(self.orders, 2)[None] ** 4.0)
        return [Penalty(parts, self.width, {"log_variance": -np.ones((1, 1))})]

    def pilot(self, table: pd.DataFrame) -> Floats:
        return self._waves(table)[:, np.tile(self.orders <= 2, 2)]

    def describe(self) -> list[str]:
        return [f"{self.name}: cyclic curve, period {self.period:.5g}"]

    def statements(self) -> list[Statement]:
        return [
            Statement(
                f"A curve in {self.x.name} repeated with the period {self.period:.5g}; it had "
                f"{self.orders.size} harmonics, and a learnt penalty on its second derivative"
            )
        ]
