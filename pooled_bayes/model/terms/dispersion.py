"""Terms of the log dispersion. Pools say little of it, so their priors are fixed, not learnt."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import helmert
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.terms.base import Context, Penalty, Term, contrasts, indicators
from pooled_bayes.model.variables import Variable, require_numbers
from pooled_bayes.smoothing.basis import Basis

DISPERSION_KNOTS = 6


class RandomWalk(Term):
    """s(x): straight lines between knots, whose heights are a random walk with mean zero."""

    def __init__(self, x: Variable, context: Context) -> None:
        self.name, self.variables, self.width = f"s({x.name})", (x,), DISPERSION_KNOTS
        require_numbers(self.name, x)
        values, self._step = x(context.table), context.priors.spread_step
        self.basis = Basis.piecewise_linear(values.min(), values.max(), self.width)

    def design(self, table: pd.DataFrame) -> csr_array:
        return self.basis.sparse(self.variables[0](table))

    @cached_property
    def transform(self) -> Floats:
        return helmert(self.width).T

    @cached_property
    def penalties(self) -> list[Penalty]:
        walk = Gaussian.random_walk(self.width, 0, 1, self._step)
        return [Penalty.fixed(self.transform.T @ walk.precision @ self.transform)]


class Exchangeable(Term):
    """A factor whose levels depart from the average person by independent normal amounts."""

    def __init__(self, factor: Variable, context: Context) -> None:
        self.name, self.variables, self.width = factor.name, (factor,), len(factor.levels or ())
        self._context = context

    def design(self, table: pd.DataFrame) -> csr_array:
        return indicators(self.variables[0](table), self.width)

    @cached_property
    def transform(self) -> Floats:
        return contrasts(self.variables[0](self._context.table), self._context.count, self.width)

    @cached_property
    def penalties(self) -> list[Penalty]:
        return [Penalty.fixed(np.full(self.width - 1, self._context.priors.group_spread_sd**-2))]
