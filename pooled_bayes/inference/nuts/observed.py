"""The pools as an observed PyMC variable, which PyMC's predictive samplers can draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pooled_bayes.inference.nuts.operations import pm, pt
from pooled_bayes.inference.stack import library
from pooled_bayes.model.observation.base import Observation, Summary, Values

OBSERVED = "pool_value"


def observed_variable(
    observation: Observation,
    ops: Any,
    pool: Summary,
    values: Values,
    data: Mapping[str, Any],
    **options: Any,
) -> Any:
    """Add "pool_value" to the model in context. `data` holds tensors of `observation.data`.

    It is a distribution of PyMC's own if the observation names one. `options` go to either.
    """
    stock = observation.with_data(data).distribution(ops, pool, values)
    if stock is not None:
        return getattr(pm, stock[0])(OBSERVED, **stock[1], observed=data["measured"], **options)

    names = [name for name in data if name != "measured"]
    given = [pt.as_tensor(v) for v in (*pool, *values.values(), *(data[name] for name in names))]

    def unpack(value: Any, *parameters: Any) -> tuple[Observation, Summary, Values]:
        law, rest = parameters[: len(pool)], parameters[len(pool) :]
        scalars, own = rest[: len(values)], rest[len(values) :]
        reading = observation.with_data({"measured": value, **dict(zip(names, own, strict=True))})
        return reading, type(pool)(*law), dict(zip(values, scalars, strict=True))

    # Built once and here, since `ops` may add to the model, and `logp` is called at any time.
    blanks = [pt.dvector(), *(each.type() for each in given)]
    reading, blank_pool, scalars = unpack(*blanks)
    density = reading.log_likelihood(ops, blank_pool, scalars)
    replace = library("pytensor.graph.replace").graph_replace

    def logp(value: Any, *parameters: Any) -> Any:
        actual = [pt.broadcast_to(value, parameters[0].shape) if not value.ndim else value]
        actual += [
            p if b.ndim else p.ravel()[0] for p, b in zip(parameters, blanks[1:], strict=True)
        ]
        return replace(density, dict(zip(blanks, actual, strict=True)), strict=False)

    def random(*parameters: Any, rng: np.random.Generator, size: Any) -> Any:
        reading, law, scalars = unpack(np.ones(1), *parameters)
        if size is not None:
            law = law._replace(location=np.broadcast_to(law.location, tuple(size)))
        return reading.replicate(rng, law, scalars)

    return pm.CustomDist(
        OBSERVED,
        *given,
        logp=logp,
        random=random,
        class_name="Pooled",
        observed=data["measured"],
        **options,
    )


def add_weights(variable: Any, measured: Any, powers: Any) -> None:
    """Raise each pool's likelihood to its power."""
    pm.Potential("survey_weights", pt.sum((powers - 1) * pm.logp(variable, measured)))


def add_auxiliary(log_likelihood: Any) -> None:
    """Add what `Observation.auxiliary` gives, unless that is a constant."""
    if isinstance(log_likelihood, pt.TensorVariable):
        pm.Potential("auxiliary_likelihood", log_likelihood)
