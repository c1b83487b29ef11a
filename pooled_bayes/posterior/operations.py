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
from scipy.sparse import coo_array

from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.model import MOST_STIFFNESS
from pooled_bayes.inference.stack import library
from pooled_bayes.posterior import loops

pm, pt = library("pymc"), library("pytensor.tensor")
_graph, _gradient = library("pytensor.graph"), library("pytensor.gradient")
_dispatch = library("pytensor.link.numba.dispatch.basic")

_SLOTS = 1000
_OUTPUTS = {"vector": 1, "linear": 1, "linear_back": 1, "curve": 3, "curve_back": 2}
_VERSION = sha256(f"{getsource(loops)}{MOST_STIFFNESS}".encode()).hexdigest()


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
        found = getattr(loops, self.loop)(buffer, int(slot), *map(np.array, vectors))
        for cell, value in zip(storage, found if len(storage) > 1 else [found], strict=True):
            cell[0] = value

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[index > 1] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], slopes: list[Any]) -> list[Any]:
        constants = [_gradient.DisconnectedType()() for _ in range(2)]
        if self.loop == "linear":
            return [*constants, Loop("linear_back")(*inputs[:2], slopes[0])]
        if self.loop == "linear_back":
            raise NotImplementedError("The building blocks have first derivatives only.")
        slopes = [
            pt.zeros_like(output) if isinstance(slope.type, _gradient.DisconnectedType) else slope
            for output, slope in zip(outputs[:2], slopes[:2], strict=True)
        ]
        return [*constants, *Loop(f"{self.loop}_back")(*inputs, outputs[0], outputs[2], *slopes)]

    if not hasattr(_graph.Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


@_dispatch.register_funcify_and_cache_key(Loop)
def _compile(op: Loop, node: Any, **options: Any) -> tuple[Any, str]:
    loop, flat = getattr(loops, op.loop), np.ascontiguousarray
    wrappers = {
        2: lambda buffer, slot: loop(flat(buffer), slot.item()),
        3: lambda buffer, slot, a: loop(flat(buffer), slot.item(), flat(a)),
        4: lambda buffer, slot, a, b: loop(flat(buffer), slot.item(), flat(a), flat(b)),
        8: lambda buffer, slot, a, b, c, d, e, f: loop(
            flat(buffer), slot.item(), flat(a), flat(b), flat(c), flat(d), flat(e), flat(f)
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


def given(values: ArrayLike) -> Any:
    """A number or a vector of data. Unlike a constant, it can change without recompiling."""
    if np.ndim(values) > 1:
        raise InputError("`given` takes a number or a vector. Use `linear` for a matrix.")
    vector = Loop("vector")(*record(values))
    return vector if np.ndim(values) else vector[0]


def linear(matrix: Any, offset: ArrayLike = 0.0) -> Callable[[Any], Any]:
    """The map v → offset + matrix @ v on tensors, for a dense or sparse matrix of data."""
    entries = coo_array(matrix)
    # Neighbours that share neither a row nor a column do not wait for each other's sums.
    order = np.argsort((entries.row + entries.col) % 8 * entries.nnz + np.arange(entries.nnz))
    offsets = np.broadcast_to(offset, entries.shape[0])
    place = record(
        entries.row[order], entries.col[order], entries.data[order], offsets, entries.shape[1]
    )
    return lambda vector: Loop("linear")(*place, vector)


def lookup(index: ArrayLike) -> Callable[[Any], Any]:
    """The map v → v[index] on tensors, for a v with max(index) + 1 entries."""
    return linear(selection(index))


def selection(index: ArrayLike) -> coo_array:
    """The matrix that picks these entries of a vector. Its transpose sums by `index`."""
    count = np.size(index)
    return coo_array((np.ones(count), (np.arange(count), np.asarray(index))))


def keep(name: str, value: Any, *shape: int) -> Any:
    """Record `value` in the trace. Its fixed shape lets other data reuse the graph."""
    return pm.Deterministic(name, pt.specify_shape(value, shape))
