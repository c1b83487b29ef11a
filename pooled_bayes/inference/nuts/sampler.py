"""Sample a PyMC model with nutpie, compiling each distinct graph once in a process."""

import dataclasses
import gc
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from typing import Any, cast

import numpy as np
import xarray as xr
from scipy import sparse

from pooled_bayes.errors import writable_caches
from pooled_bayes.inference.options import Sampling, stream
from pooled_bayes.inference.stack import as_tree, library, quiet
from pooled_bayes.progress import progress_bar, someone_is_watching

_MOST_COMPILED = 16
# Their operations are equal only if they compute the same. Another may hide data from its `__eq__`.
_TRUSTED = ("pytensor", "pymc", "pooled_bayes")
_compiled: OrderedDict[Hashable, Any] = OrderedDict()
_compiling = threading.Lock()


def sample_model(
    model: Any, names: Sequence[str], sampling: Sampling, progress: bool | None = None
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the draws of the variables `names`, and the sampler's statistics.

    Compiling takes longer than sampling. A model whose data enter through `pymc.Data` reuses the
    machine code of an earlier one with the same graph.
    """
    with (
        progress_bar("Compiling the model", None, progress),
        _compiling,
        quiet(),
        writable_caches(),
        _collector_paused(),
    ):
        compiled = _compile(model, names)
    trace = _sample(compiled, sampling, progress)
    posterior = xr.Dataset(coords=sampling.coords())
    for name in names:
        values = trace["posterior"][name].to_numpy()
        declared = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 2)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]
        posterior[name] = (("chain", "draw", *dims), values)
        posterior.coords.update(
            {d: np.asarray(model.coords[d]) for d in dims if model.coords.get(d)}
        )
    stats = trace["sample_stats"].to_dataset()
    kept = [name for name, v in stats.items() if v.ndim == 2 and v.dtype.kind in "biuf"]
    return posterior, stats[kept].drop_attrs().assign_coords(sampling.coords())


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and looking for garbage among them takes a second."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _sample(compiled: Any, sampling: Sampling, progress: bool | None) -> xr.DataTree:
    """nutpie has a bar of its own for a terminal or a notebook, and nothing for a log."""
    sample, done = library("nutpie").sample, 0
    own_bar = progress is not False and someone_is_watching()
    counts = "progress_callback" in inspect.signature(sample).parameters  # not in nutpie 0.16.8
    total = sampling.chains * (sampling.tune + sampling.draws) if counts else None
    with progress_bar("Sampling", total, False if own_bar else progress) as advance:

        def count(chains: list[Any]) -> None:
            nonlocal done
            last, done = done, sum(chain.finished_draws for chain in chains)
            advance(done - last)

        running = sample(
            compiled,
            draws=sampling.draws,
            tune=sampling.tune,
            chains=sampling.chains,
            target_accept=sampling.target_accept,
            seed=int(stream(sampling.entropy, "sampler").integers(2**63)),
            progress_bar=own_bar,
            save_warmup=False,
            blocking=False,  # when it blocks, nutpie answers Ctrl-C with a partial trace
            **({"progress_callback": count} if counts and not own_bar else {}),
        )
        try:
            return as_tree(running.wait())
        except BaseException:
            running.cancel()
            raise


def _compile(model: Any, names: Sequence[str]) -> Any:
    key, data = _fingerprint(model, names)
    if key not in _compiled:
        compiled = library("nutpie").compile_pymc_model(model, var_names=list(names))
        if key is not None:
            _compiled[key] = compiled
            if len(_compiled) > _MOST_COMPILED:
                _compiled.popitem(last=False)
        return compiled
    _compiled.move_to_end(key)
    compiled = _compiled[key]
    # nutpie keys its data by name up to 0.16.8, and by variable later.
    keys = getattr(compiled, "shared_var_keys", None)
    held = set(compiled.shared_data) if keys is None else {variable.name for variable in keys}
    compiled = compiled.with_data(**{name: data[name] for name in held})
    # The earlier model's start follows its own initial values and its own data.
    return dataclasses.replace(compiled, initial_point_func=_starting_points(model))


def _starting_points(model: Any) -> Callable[[Any], Any]:
    """The function from a seed to a chain's start that nutpie makes when it compiles `model`."""
    draw = library("pymc.initial_point").make_initial_point_fn(
        model=model, jitter_rvs=set(model.free_RVs), return_transformed=True
    )
    names, lock = [model.rvs_to_values[rv].name for rv in model.free_RVs], threading.Lock()

    def start(seed: Any = None) -> Any:
        with lock:  # the chains call it from their own threads
            point = draw(seed)
            return np.concatenate([np.ravel(point[name]) for name in names], dtype=float)

    return start


def _fingerprint(model: Any, names: Sequence[str]) -> tuple[Hashable | None, dict[str, Any]]:
    """A key that is equal only for models that compile alike, and the values of the model's data.

    It holds every operation and constant of the log density and of the kept variables, and the
    shapes that nutpie fixes. It is None if the graph has a part that cannot be compared.
    """
    kept = model.replace_rvs_by_values([model[name] for name in names])
    fixed = [*kept, *model.value_vars]
    data: dict[str, Any] = {}
    try:
        steps = _steps([model.logp(), *fixed], data)
        hash(steps)
    except TypeError:
        return None, data
    shapes = [variable.type.shape for variable in fixed]
    if any(None in shape for shape in shapes):
        measure = model.compile_fn(
            [variable.shape for variable in fixed],
            inputs=model.value_vars,
            on_unused_input="ignore",
            mode="FAST_COMPILE",
        )
        shapes = [tuple(shape) for shape in measure(model.initial_point(0))]
    return (tuple(names), model.check_bounds, tuple(shapes), steps), data


def _steps(outputs: list[Any], data: dict[str, Any]) -> Hashable:
    """The graph of `outputs`, in order. Adds its data to `data`. TypeError if it is opaque."""
    constant = library("pytensor.graph.basic").Constant
    number: dict[Any, int] = {}
    steps: list[Hashable] = []

    def refer(variable: Any) -> int:
        if variable not in number:
            number[variable] = len(number)
            is_constant = isinstance(variable, constant)
            steps.append((variable.type, _content(variable.data) if is_constant else variable.name))
            if hasattr(variable, "get_value"):
                if not variable.name or variable.name in data:
                    raise TypeError("data are replaced by name")
                data[variable.name] = variable.get_value()
        return number[variable]

    for node in library("pytensor.graph.traversal").io_toposort([], outputs):
        steps.append((_operation(node.op, data), tuple(map(refer, node.inputs))))
        for variable in node.outputs:
            number[variable] = len(number)
    places = tuple(map(refer, outputs))
    return (*steps, places)


def _operation(op: Any, data: dict[str, Any]) -> Hashable:
    if type(op).__module__.split(".")[0] not in _TRUSTED:
        raise TypeError(f"{op} may hold anything")
    wrapped = [getattr(op, name) for name in ("scalar_op", "core_op") if hasattr(op, name)]
    inner = _steps(list(op.inner_outputs), data) if hasattr(op, "inner_outputs") else None
    return (op, inner, *(_operation(each, data) for each in wrapped))


def _content(value: Any) -> Hashable:
    """All of a constant. Its `repr` would not do: that of a sparse matrix shows no entry."""
    if sparse.issparse(value):
        entries = sparse.coo_array(cast(Any, value))
        return (entries.shape, *map(_content, (entries.row, entries.col, entries.data)))
    if isinstance(value, slice):
        return ("slice", *map(_content, (value.start, value.stop, value.step)))
    if value is None:
        return None
    array = np.asarray(value)
    if array.dtype.kind not in "biufcU":
        raise TypeError(f"a {type(value).__name__} cannot be compared")
    return array.dtype.str, array.shape, sha256(array.tobytes()).digest()
