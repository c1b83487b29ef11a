"""Sample a PyMC model with nutpie, compiling each distinct graph once in a process."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pooled_bayes.parallel import someone_is_watching
from pooled_bayes.posterior.options import Sampling, stream
from pooled_bayes.posterior.stack import as_tree, library, quiet

_MOST_COMPILED = 16
_compiled: OrderedDict[Hashable, Any] = OrderedDict()
_compiling = threading.Lock()


def sample_model(
    model: Any, names: Sequence[str], sampling: Sampling, progress: bool | None = None
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the draws of the variables `names`, and the sampler's statistics.

    Compiling takes longer than sampling. A model whose data enter through `pymc.Data` reuses the
    machine code of an earlier one with the same graph.
    """
    nutpie = library("nutpie")
    with _compiling, quiet():
        compiled = _compile(model, names)
    running = nutpie.sample(
        compiled,
        draws=sampling.draws,
        tune=sampling.tune,
        chains=sampling.chains,
        target_accept=sampling.target_accept,
        seed=int(stream(sampling.entropy, "sampler").integers(2**63)),
        progress_bar=someone_is_watching() if progress is None else progress,
        save_warmup=False,
        blocking=False,  # when it blocks, nutpie answers Ctrl-C with a partial trace
    )
    try:
        trace = as_tree(running.wait())
    except BaseException:
        running.cancel()
        raise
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
    return compiled.with_data(**{name: data[name] for name in held})


def _fingerprint(model: Any, names: Sequence[str]) -> tuple[Hashable | None, dict[str, Any]]:
    """A key that is equal only for models that compile alike, and the values of the model's data.

    It holds every operation and constant of the log density and of the kept variables. The shapes
    of the data are part of it unless all shapes that nutpie fixes are known without them.
    """
    traversal, graph = library("pytensor.graph.traversal"), library("pytensor.graph.basic")
    kept = model.replace_rvs_by_values([model[name] for name in names])
    outputs = [model.logp(), *kept]
    number: dict[Any, int] = {}
    steps: list[Hashable] = []
    data: dict[str, Any] = {}

    def refer(variable: Any) -> int:
        if variable not in number:
            number[variable] = len(number)
            if isinstance(variable, graph.Constant):
                value = np.asarray(variable.data)
                content = repr(variable.data) if value.dtype == object else value.tobytes()
                steps.append((variable.type, value.shape, content))
            else:
                steps.append((variable.type, variable.name))
            if hasattr(variable, "get_value"):
                data[variable.name if variable.name not in data else ""] = variable.get_value()
        return number[variable]

    for node in traversal.io_toposort([], outputs):
        steps.append((node.op, tuple(refer(variable) for variable in node.inputs)))
        for variable in node.outputs:
            number[variable] = len(number)
    steps += [refer(variable) for variable in [*outputs, *model.value_vars]]
    if any(None in variable.type.shape for variable in [*kept, *model.value_vars]):
        steps += [np.shape(value) for value in data.values()]
        steps += [int(length.eval()) for length in model.dim_lengths.values()]
    key = (tuple(names), tuple(steps))
    try:
        hash(key)
    except TypeError:
        return None, data
    return (key if all(data) else None), data
