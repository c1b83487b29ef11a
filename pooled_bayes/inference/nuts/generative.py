"""Any specification as an ordinary PyMC model, with named variables, dims and `pymc.Data`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.nuts.named import NamedUnknowns
from pooled_bayes.inference.nuts.observed import (
    OBSERVED,
    add_auxiliary,
    add_weights,
    observed_variable,
)
from pooled_bayes.inference.nuts.operations import pm, pt
from pooled_bayes.inference.nuts.tensors import PlainMembers
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import Specification

_MEMBERS = ("pool", "share", "count")
_DIMS = {
    **dict.fromkeys(("design_column", "design_value"), ("row", "design_entry")),
    **{f"member_{name}": ("row",) for name in _MEMBERS},
    "offset": ("row",),
    "dispersion_design": ("row", "dispersion_entry"),
}


def model_data(spec: Specification, pools: Pools) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values of the model's `pymc.Data` for these pools, and the labels of their dims."""
    members = pools.pool_index, pools.share, pools.measured_count
    data: dict[str, Any] = spec.observation.data(pools)
    data |= {f"member_{name}": each for name, each in zip(_MEMBERS, members, strict=True)}
    data["design_column"], data["design_value"] = _by_row(spec.mean.design(pools.table))
    if spec.mean.offsets:
        data["offset"] = spec.mean.offset(pools.table)
    if spec.dispersion:
        data["dispersion_design"] = spec.dispersion.design(pools.table).toarray()
    if spec.pools.weight is not None:
        powers = spec.powers if pools is spec.pools else np.ones(pools.n_pools)
        data["likelihood_power"] = powers[: pools.n_pools]
    coords = {
        "row": pools.person,
        "pool": pools.pool_labels,
        "design_entry": np.arange(data["design_value"].shape[1]),
    }
    return data, coords


def new_data(spec: Specification, pools: Pools) -> dict[str, Any]:
    """The arguments of `pymc.set_data` that put other pools in the model's place."""
    data, coords = model_data(spec, pools)
    if extra := set(spec.observation.data(pools)) - set(spec.observation.data(spec.pools)):
        raise InputError(
            f"The new pools need {listing(sorted(extra))}, which the model's own pools do not "
            "have. Leave out the pools beyond a limit, or the response."
        )
    return {"new_data": data, "coords": coords}


def _by_row(design: csr_array) -> tuple[NDArray[np.int32], Floats]:
    """Each row's columns and values, filled up with zeros to one length."""
    lengths = np.diff(design.indptr)
    used = np.arange(lengths.max()) < lengths[:, None]
    columns, values = np.zeros(used.shape, np.int32), np.zeros(used.shape)
    columns[used], values[used] = design.indices, design.data
    return columns, values


def generative_model(
    spec: Specification,
    *,
    curve: tuple[pd.DataFrame, Floats] | None = None,
    individuals: bool = False,
) -> Any:
    """The `pymc.Model` of `spec`, whose observed variable is "pool_value".

    `curve`, a table and its x, adds the mean there, averaged over the people in the columns that
    the table lacks. `individuals` adds each person's response given the pools.
    """
    observation, inverse = spec.observation, partial(spec.family.link.inverse, math=pt)
    (arrays, coords), mode = model_data(spec, spec.pools), find_mode(spec)
    if spec.dispersion:
        coords["dispersion_entry"] = np.arange(spec.dispersion.width)
    with pm.Model(coords=coords) as model:
        data = {k: pm.Data(k, np.array(v), dims=_DIMS.get(k, "pool")) for k, v in arrays.items()}
        named = NamedUnknowns(mode)
        coefficients, values = named.coefficients, named.values
        predictor = pt.sum(coefficients[data["design_column"]] * data["design_value"], axis=1)
        rows = Summary(
            pm.Deterministic("linear_predictor", predictor + data.get("offset", 0.0), dims="row")
        )
        if spec.dispersion:
            rows = rows._replace(log_dispersion=named.log_dispersion(data["dispersion_design"]))

        ops = PlainMembers(slice(None), *(data[f"member_{name}"] for name in _MEMBERS))
        own = {k: v for k, v in data.items() if k not in (*_DIMS, "likelihood_power")}
        pool = observation.with_data(own).summarise(ops, *rows[:2], values)
        shape = {"dims": "pool", "shape": data["measured"].shape}
        variable = observed_variable(observation, ops, pool, values, own, **shape)
        if "likelihood_power" in data:
            add_weights(variable, data["measured"], data["likelihood_power"])
        add_auxiliary(observation.auxiliary(ops, named.drawn))
        if observation.members.shape[0] > spec.pools.n_pools:
            pm.Potential("further_tests", _further_tests(spec, coefficients, values))

        if curve is not None:
            table, x = curve
            model.add_coord("x", x)
            people = spec.pools.table, spec.weight
            design = spec.mean.averaged(np.eye(spec.mean.width), table, *people).T
            pm.Deterministic("curve", inverse(pt.dot(design, coefficients)), dims="x")
        if individuals:
            _add_individuals(spec, rows, values)
    return model


def _further_tests(spec: Specification, coefficients: Any, values: Values) -> Any:
    """The log-likelihood of the further tests of members, given the results of their pools."""
    whole, ops = spec.observation, PlainMembers.of(spec.members)
    predictor = ops.product(spec.mean.row_design, coefficients) + spec.mean.row_offset
    alone = whole.with_data(whole.data(spec.pools))
    each = alone.log_likelihood(ops, alone.summarise(ops, predictor, 0.0, values), values)
    total = whole.total_log_likelihood(
        PlainMembers.of(whole.members), Summary(predictor), values, spec.powers
    )
    return total - pt.dot(spec.powers[: spec.pools.n_pools], each)


def _add_individuals(spec: Specification, rows: Summary, values: Values) -> None:
    """Each person's response given "pool_value", from standard normal deviations.

    That is their exact law in a Gaussian model. In another, a potential puts their joint density
    in the place of the pools' own.
    """
    model, pools, deviations = pm.modelcontext(None), spec.pools, list[Any]()
    observation = spec.observation.with_data({"measured": model[OBSERVED]})
    ops = PlainMembers(np.arange(pools.n_rows), pools.pool_index, pools.share, pools.count)

    def unknowns(size: int) -> Any:
        deviations.append(pm.Normal(f"deviation_{len(deviations) + 1}", shape=size))
        return deviations[-1]

    responses, joint = observation.with_individuals(ops, rows, values, unknowns)
    model.add_coord("person", np.repeat(pools.person, pools.count))
    pm.Deterministic("individual", responses, dims="person")
    if observation.not_gaussian:
        gain = pt.sum(joint - pm.logp(model[OBSERVED], model["measured"]))
        pm.Potential("individual_likelihood", gain + sum(pt.sum(u**2) / 2 for u in deviations))
