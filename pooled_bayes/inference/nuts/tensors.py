"""The operations of `Members` on tensors, so that a family's formulas build PyMC graphs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import coo_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.nuts.operations import (
    Loop,
    constant_record,
    given,
    linear,
    lookup,
    pt,
    record,
)
from pooled_bayes.inference.stack import library
from pooled_bayes.model.members import Convolving, Members

_graph = library("pytensor.graph")


class TensorMembers(Members):
    """Its data go into the buffer of the model in context. Scalar parameters have no axis."""

    math = pt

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

    def scalar(self, values: Any, index: int) -> Any:
        return values[index]

    def special(self, name: str, values: Any) -> Any:
        return getattr(pt, name)(values)

    def softplus(self, values: Any) -> Any:
        return pt.softplus(values)

    def log_ndtr(self, score: Any) -> Any:
        """With a finite value and gradient far into either tail."""
        margin = score / np.sqrt(2)
        # Each branch sees only its own side, or its overflow would reach the gradient.
        low, high = pt.switch(margin < 0, -margin, 0.0), pt.switch(margin < 0, 0.0, margin)
        below = pt.log(pt.erfcx(low) / 2) - low**2
        return pt.switch(margin < 0, below, pt.log1p(-pt.erfc(high) / 2))

    def normal_score(self, table: Floats, *arguments: Any) -> tuple[Any, Any]:
        value, *law, shape = map(pt.as_tensor, arguments)
        if any(each.ndim > 1 for each in (value, *law)):
            each = pt.broadcast_arrays(value, *law)
            flat = self.normal_score(table, *(one.ravel() for one in each), shape)
            return flat[0].reshape(each[0].shape), flat[1].reshape(each[0].shape)
        law = [each if each.ndim else pt.full_like(value, each, "float64") for each in law]
        score, log_derivative, _ = Loop("score")(*self._record(table), value, *law, shape.ravel())
        return score, log_derivative

    def _record(self, table: Floats) -> tuple[Any, int]:
        return record(table)

    def convolve(self, convolution: Convolving, *arguments: Any) -> Any:
        return _Convolve(convolution)(*arguments)[0]


class PlainMembers(TensorMembers):
    """With PyTensor's own operations, on arrays or on `pymc.Data`."""

    def __init__(self, row: Any, pool: Any, share: Any, count: Any) -> None:
        self.row, self.pool, self.share, self.count = row, pool, share, count

    @classmethod
    def of(cls, members: Members) -> Self:
        return cls(members.row, members.pool, members.share, members.count)

    def total(self, values: Any, power: float = 1) -> Any:
        parts = pt.as_tensor(self.count * self.share**power) * values[self.row]
        return pt.zeros(self.pool.max() + 1)[self.pool].inc(parts)

    def product(self, matrix: Any, values: Any) -> Any:
        entries = coo_array(matrix)
        return pt.zeros(matrix.shape[0])[entries.row].inc(entries.data * values[entries.col])

    def take(self, values: Any, index: Ints) -> Any:
        return values[index]

    def given(self, values: Any) -> Any:
        return pt.as_tensor(values).astype("float64")

    def _record(self, table: Floats) -> tuple[Any, int]:
        return constant_record(table)


class _Convolve(_graph.Op):  # type: ignore[name-defined]
    """A pool's likelihood, with its Jacobian. The compiled graph calls back into Python for it."""

    def __init__(self, convolution: Convolving) -> None:
        self.convolution = convolution

    def make_node(self, *arguments: Any) -> Any:
        inputs = [pt.as_tensor(each).astype("float64") for each in arguments]
        return _graph.Apply(self, inputs, [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: list[Any], storage: list[list[Any]]) -> None:
        found = self.convolution(*(np.asarray(each)[None] for each in inputs), gradient=True)
        storage[0][0], storage[1][0] = found[0][0], found[1][0]

    def pullback(self, inputs: list[Any], outputs: list[Any], gradients: list[Any]) -> list[Any]:
        each = outputs[1] * gradients[0][self.convolution.pool]
        return [each[k] if given.ndim else each[k].sum() for k, given in enumerate(inputs)]

    if not hasattr(_graph.Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback
