"""The operations of `Members` on tensors, so that a family's formulas build PyMC graphs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.nuts.operations import Loop, given, linear, lookup, pt, record
from pooled_bayes.model.members import Members


class TensorMembers(Members):
    """Its data go into the buffer of the model in context. Scalar parameters have no axis."""

    math = pt

    @classmethod
    def of(cls, members: Members) -> Self:
        return cls(members.row, members.pool, members.share, members.count)

    @cached_property
    def _totals(self) -> dict[float, Callable[[Any], Any]]:
        return {}

    def total(self, values: Any, power: float = 1) -> Any:
        if power not in self._totals:
            self._totals[power] = linear(self.matrix(power))
        return self._totals[power](values)

    def product(self, matrix: Any, values: Any) -> Any:
        return linear(matrix)(values)

    def take(self, values: Any, index: Ints) -> Any:
        return lookup(index)(values)

    def given(self, values: Any) -> Any:
        return given(values)

    def log_ndtr(self, score: Any) -> Any:
        """With a finite value and gradient far into either tail."""
        margin = score / np.sqrt(2)
        # Each branch sees only its own side, or its overflow would reach the gradient.
        low, high = pt.switch(margin < 0, -margin, 0.0), pt.switch(margin < 0, 0.0, margin)
        below = pt.log(pt.erfcx(low) / 2) - low**2
        return pt.switch(margin < 0, below, pt.log1p(-pt.erfc(high) / 2))

    def normal_score(self, table: Floats, *arguments: Any) -> tuple[Any, Any]:
        value, *law, shape = map(pt.as_tensor, arguments)
        law = [each if each.ndim else pt.full_like(value, each, "float64") for each in law]
        score, log_derivative, _ = Loop("score")(*self._record(table), value, *law, shape.ravel())
        return score, log_derivative

    def _record(self, table: Floats) -> tuple[Any, int]:
        return record(table)
