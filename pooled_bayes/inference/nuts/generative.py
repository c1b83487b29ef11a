"""Any specification as an ordinary PyMC model, with named variables, dims and `pymc.Data`."""

from functools import partial
from itertools import groupby
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.inference.nuts.centred import coefficients_variable
from pooled_bayes.inference.nuts.observed import OBSERVED, add_weights, observed_variable
from pooled_bayes.inference.nuts.operations import constant_record, pm, pt
from pooled_bayes.inference.nuts.tensors import TensorMembers
from pooled_bayes.model.hierarchy import MOST_SMOOTHING, Block
from pooled_bayes.model.members import Members
from pooled_bayes.model.names import NamedBlock, hyperparameter_names, named_blocks, sd_name
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import DISPERSION, Specification
from pooled_bayes.model.terms.group_specific import GroupSpecific

_MEMBERS = ("pool", "share", "count")
_DIMS = {
    **dict.fromkeys(("design_column", "design_value"), ("row", "design_entry")),
    **{f"member_{name}": ("row",) for name in _MEMBERS},
    "offset": ("row",),
    "dispersion_design": ("row", "dispersion_entry"),
}


class _PlainMembers(TensorMembers):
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


def model_data(spec: Specification, pools: Pools) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values of the model's `pymc.Data` for these pools, and the labels of their dims."""
    members = pools.pool_index, pools.share, pools.count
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


def _hyperparameters(spec: Specification) -> dict[Any, Any]:
    """A vector for each key of `spec.where`."""
    vectors = {}
    for key, name in hyperparameter_names(spec).items():
        prior = spec.hyperpriors[key]
        covariance = np.linalg.inv(prior.precision)
        if prior.mean.size == 1:
            vectors[key] = pm.Normal(name, prior.mean[0], np.sqrt(covariance[0, 0]))[None]
        elif np.count_nonzero(prior.precision) > prior.mean.size:
            vectors[key] = pm.MvNormal(name, prior.mean, covariance)
        else:
            vectors[key] = pm.Normal(name, prior.mean, np.sqrt(covariance.diagonal()))
    return vectors


def _precision(spec: Specification, block: Block, hyper: dict[Any, Any]) -> Any:
    """`block.precision` on tensors."""
    penalty, logs = block.penalty, block.penalty.offset + np.zeros(len(block.design))
    for key, value in hyper.items():
        if (design := block.design[:, spec.where[key]]).any():
            logs = logs + pt.dot(design, value)
    flat = pt.dot(1 / (pt.exp(-logs) + 1 / MOST_SMOOTHING), penalty.parts.toarray())
    return flat if penalty.diagonal else flat.reshape((penalty.size, penalty.size))


def _free_coefficients(mode: Mode, named: NamedBlock, hyper: dict[Any, Any]) -> Any:
    spec, term = mode.evidence.spec, named.block.term
    if named.level_dim:
        pm.modelcontext(None).add_coord(named.level_dim, named.levels)
    if isinstance(term, GroupSpecific):
        standard_sd = term.sd(hyper[term.name, "log_variance"][0], pt)
        sd = pm.Deterministic(sd_name(term), spec.units.scale * standard_sd)
        precision = (spec.units.scale / sd) ** 2 * np.ones(term.width)
    else:
        precision = _precision(spec, named.block, hyper)
    return coefficients_variable(named.name, mode, named.block, precision, named.level_dim).ravel()


def _coefficients(mode: Mode, hyper: dict[Any, Any]) -> Any:
    """The mean's coefficients. Those that have a prior are on the link scale too."""
    spec, parts = mode.evidence.spec, []
    for term, blocks in groupby(named_blocks(spec), lambda named: named.block.term):
        free = pt.concatenate([_free_coefficients(mode, named, hyper) for named in blocks])
        own = free if term.transform is None else pt.dot(term.transform, free)
        if term is spec.linear:
            pm.modelcontext(None).add_coord("term", spec.linear.names)
            own += spec.mean.prior_mean[: term.width]
            own = pm.Deterministic("coefficient", own, dims="term")
        parts.append(own)
    return pt.concatenate(parts)


def _log_dispersion(spec: Specification, free: Any, design: Any) -> Any:
    """Each row's. Its average over the people is a variable, such as "sigma"."""
    assert spec.dispersion is not None
    departure = pt.dot(spec.dispersion.transform.toarray(), free)
    average = pt.dot(spec.average_dispersion_row, departure)
    kind = spec.family.dispersion
    named = pm.Deterministic(kind.name, kind.reported(pt, spec.dispersion.units.center + average))
    return kind.from_reported(pt, named) + pt.dot(design, departure) - average


def _scalar_parameters(spec: Specification, drawn: Values) -> Values:
    """The likelihood's parameters, by way of the variables that users know them as."""
    model, observation = pm.modelcontext(None), spec.observation
    kind = spec.family.dispersion
    typical = (
        {"log_dispersion": kind.from_reported(pt, model[kind.name])} if spec.dispersion else {}
    )
    reported = {
        name: value if name in drawn else pm.Deterministic(name, value)
        for name, value in observation.reported(pt, {**drawn, **typical}).items()
    }
    return observation.from_reported(pt, reported | typical)


def generative_model(
    spec: Specification,
    *,
    curve: tuple[pd.DataFrame, Floats] | None = None,
    individuals: bool = False,
) -> Any:
    """The `pymc.Model` of `spec`, whose observed variable is "pool_value".

    The likelihood reads each deterministic variable, so `pymc.do` on any of them takes effect.

    `curve`, a table and its x, adds the mean there, averaged over the people in the columns that
    the table lacks. `individuals` adds each person's response given the pools.
    """
    observation, inverse = spec.observation, partial(spec.family.link.inverse, math=pt)
    (arrays, coords), mode = model_data(spec, spec.pools), find_mode(spec)
    if spec.dispersion:
        coords["dispersion_entry"] = np.arange(spec.dispersion.width)
    with pm.Model(coords=coords) as model:
        data = {k: pm.Data(k, np.array(v), dims=_DIMS.get(k, "pool")) for k, v in arrays.items()}
        hyper = _hyperparameters(spec)
        drawn = {name: hyper[name][0] for name in observation.parameters}
        coefficients = _coefficients(mode, hyper)
        predictor = pt.sum(coefficients[data["design_column"]] * data["design_value"], axis=1)
        rows = Summary(
            pm.Deterministic("linear_predictor", predictor + data.get("offset", 0.0), dims="row")
        )
        if spec.dispersion:
            dispersion = _log_dispersion(spec, hyper[DISPERSION], data["dispersion_design"])
            rows = rows._replace(log_dispersion=dispersion)
        values = _scalar_parameters(spec, drawn)

        ops = _PlainMembers(slice(None), *(data[f"member_{name}"] for name in _MEMBERS))
        own = {k: v for k, v in data.items() if k not in (*_DIMS, "likelihood_power")}
        pool = observation.with_data(own).summarise(ops, *rows[:2], values)
        shape = {"dims": "pool", "shape": data["measured"].shape}
        variable = observed_variable(observation, ops, pool, values, own, **shape)
        if "likelihood_power" in data:
            add_weights(variable, data["measured"], data["likelihood_power"])
        if isinstance(auxiliary := observation.auxiliary(ops, drawn), pt.TensorVariable):
            pm.Potential("auxiliary_likelihood", auxiliary)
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
    """The log-likelihood of the tests of single members, given the results of their pools."""
    whole, totals = spec.observation, []
    alone = whole.with_data(whole.data(spec.pools))
    for observation, members in ((whole, whole.members), (alone, spec.members)):
        ops = _PlainMembers.of(members)
        predictor = ops.product(spec.mean.row_design, coefficients) + spec.mean.row_offset
        each = observation.log_likelihood(
            ops, observation.summarise(ops, predictor, 0.0, values), values
        )
        totals.append(pt.dot(spec.powers[: members.shape[0]], each))
    return totals[0] - totals[1]


def _add_individuals(spec: Specification, rows: Summary, values: Values) -> None:
    """Each person's response given "pool_value", from standard normal deviations.

    That is their exact law in a Gaussian model. In another, a potential puts their joint density
    in the place of the pools' own.
    """
    model, pools, deviations = pm.modelcontext(None), spec.pools, list[Any]()
    observation = spec.observation.with_data({"measured": model[OBSERVED]})
    ops = _PlainMembers(np.arange(pools.n_rows), pools.pool_index, pools.share, pools.count)

    def unknowns(size: int) -> Any:
        deviations.append(pm.Normal(f"deviation_{len(deviations) + 1}", shape=size))
        return deviations[-1]

    responses, joint = observation.with_individuals(ops, rows, values, unknowns)
    model.add_coord("person", np.repeat(pools.person, pools.count))
    pm.Deterministic("individual", responses, dims="person")
    if observation.not_gaussian:
        gain = pt.sum(joint - pm.logp(model[OBSERVED], model["measured"]))
        pm.Potential("individual_likelihood", gain + sum(pt.sum(u**2) / 2 for u in deviations))
