"""Graph operations that read a model's arrays from one buffer.

Compiling takes longer than sampling, and it grows with every operation and every `pymc.Data` in a
graph. So each model has one `pymc.Data`, and its linear algebra is a few precompiled loops. Other
data then reuse the compiled graph. The operations have first derivatives only, and no JAX form.
"""

from collections.abc import Callable, Sequence
from hashlib import sha256
from inspect import getsource
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array

from pooled_bayes.errors import InputError
from pooled_bayes.inference.nuts import loops
from pooled_bayes.inference.stack import library
from pooled_bayes.model import lookup as table_lookup
from pooled_bayes.model import splines, tabulated
from pooled_bayes.model.hierarchy import MOST_SMOOTHING
from pooled_bayes.model.members import selection

pm, pt = library("pymc"), library("pytensor.tensor")
_graph, _gradient = library("pytensor.graph"), library("pytensor.gradient")
_dispatch = library("pytensor.link.numba.dispatch.basic")

_SLOTS = 1000
# Vectors of unknowns are lengthened to a multiple of this, so that similar models share a graph.
_PADDING = 32
# From this length on, neighbours in a row are faster as a dot product than one by one.
_LEAST_RUN = 12
_OUTPUTS = {
    **dict.fromkeys(("vector", "linear", "linear_back"), 1),
    **dict.fromkeys(("whiten", "whiten_back", "score"), 3),
    "score_back": 5,
}
# PyTensor's cache outlives an upgrade, and its entries import these modules by name.
_COMPILED = [
    (module.__name__, getsource(module)) for module in (loops, table_lookup, splines, tabulated)
]
_VERSION = sha256(f"{_COMPILED}{MOST_SMOOTHING}".encode()).hexdigest()


def _function(loop: str) -> Any:
    if loop != "score":
        return getattr(loops, loop)
    # Not in `loops`, where numba's cache would outlive a change to `lookup`.
    part, score = loops.part, table_lookup.score_and_jacobian
    return lambda buffer, slot, a, b, c, d, e: score(part(buffer, slot, 0), a, b, c, d, e)


class Loop(_graph.Op):  # type: ignore[name-defined]
    """A function of `loops`, which takes the buffer, a slot and vectors, and returns vectors."""

    __props__ = ("loop",)

    def __init__(self, loop: str) -> None:
        self.loop = loop

    def make_node(self, buffer: Any, slot: Any, *vectors: Any) -> Any:
        given = [pt.as_tensor(vector).astype("float64") for vector in vectors]
        if any(vector.ndim != 1 for vector in given):
            raise InputError("A building block takes a vector. Apply it to one column at a time.")
        inputs = [buffer, pt.as_tensor(slot, dtype="int64"), *given]
        return _graph.Apply(self, inputs, [pt.dvector() for _ in range(_OUTPUTS[self.loop])])

    def perform(self, node: Any, inputs: list[Any], storage: list[list[Any]]) -> None:
        buffer, slot, *vectors = inputs
        found = _function(self.loop)(buffer, int(slot), *map(np.array, vectors))
        for cell, value in zip(storage, found if len(storage) > 1 else [found], strict=True):
            cell[0] = value

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[index > 1] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], slopes: list[Any]) -> list[Any]:
        constants = [_gradient.DisconnectedType()() for _ in range(2)]
        if self.loop == "linear":
            return [*constants, Loop("linear_back")(*inputs[:2], slopes[0])]
        if self.loop.endswith("_back"):
            raise NotImplementedError("The building blocks have first derivatives only.")
        slopes = [
            pt.zeros_like(output) if isinstance(slope.type, _gradient.DisconnectedType) else slope
            for output, slope in zip(outputs[:2], slopes[:2], strict=True)
        ]
        if self.loop == "score":
            return [*constants, *Loop("score_back")(*inputs[:2], outputs[2], *slopes)]
        return [*constants, *Loop(f"{self.loop}_back")(*inputs, outputs[0], outputs[2], *slopes)]

    if not hasattr(_graph.Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


@_dispatch.register_funcify_and_cache_key(Loop)
def _compile(op: Loop, node: Any, **options: Any) -> tuple[Any, str]:
    loop, flat = _function(op.loop), np.ascontiguousarray
    if op.loop == "score":
        loop = library("numba").njit(loop)
    wrappers = {
        2: lambda buffer, slot: loop(flat(buffer), slot.item()),
        3: lambda buffer, slot, a: loop(flat(buffer), slot.item(), flat(a)),
        5: lambda buffer, slot, a, b, c: loop(flat(buffer), slot.item(), flat(a), flat(b), flat(c)),
        7: lambda buffer, slot, a, b, c, d, e: loop(
            flat(buffer), slot.item(), flat(a), flat(b), flat(c), flat(d), flat(e)
        ),
        9: lambda buffer, slot, a, b, c, d, e, f, g: loop(
            flat(buffer), slot.item(), flat(a), flat(b), flat(c), flat(d), flat(e), flat(f), flat(g)
        ),
    }
    wrapper = wrappers[len(node.inputs)]
    wrapper.__name__ = op.loop
    return _dispatch.numba_njit(wrapper), f"{op.loop}_{_VERSION}"


def record(*arrays: ArrayLike) -> tuple[Any, int]:
    """Append arrays to the buffer of the model in context. Return the buffer and their slot."""
    model = pm.modelcontext(None)
    buffer = model.named_vars.get("_data")
    if buffer is None:
        buffer = pm.Data("_data", np.zeros(_SLOTS))
    held = buffer.get_value()
    slot = int(held[0]) + 1
    if slot >= _SLOTS:
        raise InputError(f"A model can hold {_SLOTS - 1} arrays. Combine some into one.")
    held[0], held[slot] = slot, held.size
    parts: Sequence[Any] = [part for a in arrays for part in ([np.size(a)], np.ravel(a))]
    buffer.set_value(np.concatenate([held, *parts], dtype=float), borrow=True)
    return buffer, slot


def constant_record(values: ArrayLike) -> tuple[Any, int]:
    """A buffer of its own for one array that never changes, and its slot."""
    return pt.constant(np.r_[1.0, np.size(values), np.ravel(values)]), 0


def given(values: ArrayLike) -> Any:
    """A number or a vector of data. Unlike a constant, it can change without recompiling."""
    if isinstance(values, pt.TensorVariable):
        return values
    if np.ndim(values) > 1:
        raise InputError("`given` takes a number or a vector. Use `linear` for a matrix.")
    vector = Loop("vector")(*record(values))
    return vector if np.ndim(values) else vector[0]


def linear(matrix: Any, offset: ArrayLike = 0.0) -> Callable[[Any], Any]:
    """The map v → offset + matrix @ v on tensors, for a dense or sparse matrix of data."""
    whole = csr_array(matrix, dtype=float, copy=True)
    whole.sum_duplicates()
    entries = whole.tocoo()
    row, column = entries.row.astype(np.intp), entries.col.astype(np.intp)
    starts = np.flatnonzero(np.diff(row * (whole.shape[1] + 1) + column, prepend=-2) != 1)
    lengths = np.diff(starts, append=row.size)
    long = lengths >= _LEAST_RUN
    in_run = np.repeat(long, lengths)
    # Neighbours that share neither a row nor a column do not wait for each other's sums.
    rest = np.flatnonzero(~in_run)
    rest = rest[np.argsort((row + column)[rest] % 8, kind="stable")]
    place = record(
        row[rest],
        column[rest],
        entries.data[rest],
        np.broadcast_to(offset, whole.shape[0]),
        whole.shape[1],
        np.c_[row[starts], column[starts], lengths][long],
        entries.data[in_run],
    )
    return lambda vector: Loop("linear")(*place, vector)


def lookup(index: ArrayLike) -> Callable[[Any], Any]:
    """The map v → v[index] on tensors, for a v with max(index) + 1 entries."""
    return linear(selection(np.asarray(index)))


def keep(name: str, value: Any, *shape: int) -> Any:
    """Record `value` in the trace. Its fixed shape lets other data reuse the graph."""
    return pm.Deterministic(name, pt.specify_shape(value, shape))


def padded(size: int) -> int:
    return (size // _PADDING + 1) * _PADDING


def refusal(message: str) -> Callable[..., Any]:
    """The `random` of a `pymc.CustomDist` that cannot be drawn from."""

    def random(*parameters: Any, rng: Any, size: Any) -> Any:
        raise InputError(message)

    return random


def flat_prior(name: str, size: int) -> Any:
    """A vector with a flat prior, which says why PyMC cannot draw from it."""
    message = (
        "The priors of the building blocks are potentials on the sampler's own coordinates, so "
        "PyMC cannot draw from them. Use `pooled_bayes.prior_predictive`, or state the model with "
        "`pooled_bayes.Model` and take its `build()`."
    )
    return pm.CustomDist(
        name,
        logp=lambda value: pt.zeros_like(value),
        random=refusal(message),
        support_point=lambda rv, size: pt.zeros(size),
        class_name="Flat",
        shape=size,
    )


def coordinates(name: str, size: int) -> Any:
    """A vector of unknowns with a flat prior. Its padding is standard normal."""
    whole = flat_prior(name, padded(size))
    idle = linear(eye_array(padded(size) - size, padded(size), k=size))(whole)
    pm.Potential(f"{name}_padding", -0.5 * pt.sum(idle**2))
    return linear(eye_array(size, padded(size)))(whole)


def keep_padded(name: str, value: Any, size: int) -> None:
    """Record `value` in the trace, followed by zeros."""
    keep(name, linear(eye_array(padded(size), size))(value), padded(size))
