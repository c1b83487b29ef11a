"""ar(x): departures that last from one step of time to the next."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.terms.base import Context, Penalty, Term, indicators
from pooled_bayes.model.variables import Variable, require_numbers
from pooled_bayes.validation import check_positive

_WEEK, _FIRST_MONDAY = 7.0, 4.0  # in days since 1970-01-01
# The process is followed for so many steps after each that has data.
_REACH = 8
# Each step is a coefficient, and their precision is factorised at every draw.
_MOST_STEPS = 800
# In standard units the sd is then between 0.04 and 2, and the correlation between 0.2 and 0.96.
_PRIORS = {
    "log_variance": Gaussian.independent(-1.5, 2.0),
    "logit_correlation": Gaussian.independent(1.0, 1.2),
}


class Autoregressive(Term):
    """A stationary first-order autoregression, whose variance and correlation ρ are learnt.

    Its steps lie in runs, which are independent. A last coefficient stands for any step that is
    far from the data. With the innovation a u_t + b (u_t − u_{t−1}), ρ is b / (a + b), and the
    precision is linear in a², ab and b². "log_variance" is −log ab.
    """

    def __init__(self, x: Variable, step: object, context: Context) -> None:
        self.name, self.x, self.along, self.variables = f"ar({x.name})", x, x, (x,)
        require_numbers(self.name, x)
        self.step = (_WEEK if x.dated else 1.0) if step is None else check_positive("step", step)
        seen = np.unique(self._numbered(context.table))
        self._steps = np.unique(seen[:, None] + np.arange(_REACH + 1))
        if np.sum(np.diff(seen) <= _REACH) < 2 or self._steps.size > _MOST_STEPS:
            remedy = "a shorter" if seen.size < 3 else "a longer"
            raise InputError(
                f"{self.name} has data in {seen.size:,} steps of {self.step:g}{self._unit}, and "
                f"needs 3 to {_MOST_STEPS - _REACH} that lie close together. Give it {remedy} "
                f"step, as in ar({x.name}, step=...)."
            )
        self.width, self.hyperpriors = self._steps.size + 1, _PRIORS

    @property
    def _unit(self) -> str:
        return " days" * self.x.dated

    def _numbered(self, table: pd.DataFrame) -> Floats:
        """Weeks begin on Mondays, and the steps of a number lie around its multiples."""
        origin = _FIRST_MONDAY if self.x.dated else -self.step / 2
        return np.floor((self.x(table) - origin) / self.step)

    def design(self, table: pd.DataFrame) -> csr_array:
        place = pd.Index(self._steps).get_indexer(pd.Index(self._numbered(table)))
        return indicators(place % self.width, self.width)

    @cached_property
    def penalties(self) -> list[Penalty]:
        joined = np.r_[np.diff(self._steps) == 1, False] * 1.0
        neighbours = np.r_[joined, 0] + np.r_[0, joined]
        differences = diags_array([neighbours, -joined, -joined], offsets=[0, 1, -1])
        parts = eye_array(self.width), differences + diags_array(2 - neighbours), differences
        design = {"log_variance": -np.ones((3, 1)), "logit_correlation": np.c_[[-1.0, 0.0, 1.0]]}
        flat = csr_array(vstack([part.reshape((1, -1)) for part in parts]))
        return [Penalty(flat, self.width, design)]

    def describe(self) -> list[str]:
        return [f"{self.name}: autoregression in steps of {self.step:g}{self._unit}"]

    def statements(self) -> list[Statement]:
        return [
            Statement(
                f"Departures in steps of {self.step:g}{self._unit} of {self.x.name} followed a "
                "first-order autoregression, whose variance and correlation were learnt"
            )
        ]
