"""The fit to expect of a study that is not yet measured, and a past fit as a guess for one."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats
from pooled_bayes.answers.reading import read_columns
from pooled_bayes.api.result import Result
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.laplace.expected import Truth, expected_posterior, mixture
from pooled_bayes.inference.options import Sampling, check_memory
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.stating import from_settings
from pooled_bayes.posterior.variables import posterior_of

# With balanced normal numbers, so many draws give an sd to about 1%.
_DRAWS = 1000
# The settings that follow from a model's own data.
_FITTED = ("terms", "expanded")


def expected_fit(like: Specification, pools: Pools, truth: Truth, level: float) -> Result:
    """Draws from the expected posterior of `pools`, whose values are ignored.

    The model is that of `like`, and so are the units of its priors: a fit takes those from its
    values' spread, so pooling would tighten the priors and pass for a gain in precision.
    """
    settings = {name: value for name, value in like.settings.items() if name not in _FITTED}
    values = truth.simulate(from_settings(pools, settings))
    spec = from_settings(with_values(pools, values), settings)
    spec.set_units(like.units)
    spec.validate()
    check_memory(_DRAWS, spec.mean.width, "coefficients", "Merge levels.")
    normal = _balanced_normal(_DRAWS, spec.mean.size)
    theta, phi = [], list[Floats]()
    for count, hyperparameters, fit in mixture(expected_posterior(spec, truth), _DRAWS):
        theta.append(fit.draw(normal[len(phi) : len(phi) + count]))
        phi += [hyperparameters] * count
    sampling = asdict(Sampling.checked(seed=0, draws=_DRAWS, chains=1))
    parameters = spec.parameters(np.concatenate(theta), np.array(phi))
    draws = Draws(parameters, chains=1, method={"inference": "laplace", **sampling})
    return Result(posterior_of(spec, draws, {"level": level, "expected": True}))


def with_values(pools: Pools, values: Floats) -> Pools:
    return replace(pools, pool_value=values, pool_measurements=values[:, None])


def _balanced_normal(n: int, size: int) -> Floats:
    """Standard normal rows whose mean is exactly 0 and, if there are enough, covariance 1."""
    half = np.random.default_rng(0).normal(size=(size, n // 2)).T
    if size <= len(half):
        half = np.linalg.qr(half)[0] * np.sqrt(len(half))
    return np.stack([half, -half], axis=1).reshape(n, size)


def fitted_law(fit: Result, in_formula: pd.DataFrame, given: pd.DataFrame) -> dict[str, Any]:
    """A fit's posterior means, for people of a typical group. They have the columns `in_formula`,
    and those of the `given` table in which all are alike, such as the year of the next survey.

    They are each person's "mean" and "log_dispersion", the scalar "values", and by name the
    "coefficients" and the random effects' "sds".
    """
    spec, draws = fit._posterior.spec, fit._posterior.parameters
    groups = {name for term in spec.mean.terms if term.grouping for name in term.grouping.columns}
    fixed = [c for term in spec.mean.terms if not term.grouping for c in term.columns]
    needed = [name for name in spec.mean.columns if name in fixed or name not in groups]
    others = [n for n in map(spec.shown_name, spec.columns) if n in given and n not in in_formula]
    constant = [name for name in others if given[name].nunique(dropna=False) == 1]
    people = in_formula.assign(**{name: given[name].array for name in constant})
    if lacking := [spec.shown_name(n) for n in needed if spec.shown_name(n) not in people]:
        raise InputError(
            f"The earlier fit depends on {listing(lacking)}, and the formula does not. If that "
            "will vary in the study, add it to the formula. If it will not, as the year of one "
            "survey does not, give `people` a column with its one value."
        )
    second = spec.dispersion.columns if spec.dispersion else ()
    columns = list(dict.fromkeys([*needed, *(n for n in second if spec.shown_name(n) in people)]))
    # A straight trend is meant to be carried on. A curve beyond its data is still warned of.
    curved = {name for term in spec.mean.terms if term.along for name in term.along.columns}
    table = read_columns(spec, people, columns, unbounded=set(constant) - curved)
    seen = spec.pools.table, spec.weight
    predictor = spec.mean.averaged(draws.mean.mean(axis=0)[None], table, *seen, spec.random_terms)[
        0
    ]
    log_dispersion = np.zeros(len(people))
    if spec.dispersion:
        typical = draws.dispersion.mean(axis=0)[None]
        log_dispersion = spec.dispersion.averaged(typical, table, *seen)[0]
    return {
        "mean": spec.family.link.inverse(predictor),
        "log_dispersion": log_dispersion,
        "values": spec.values(draws.phi.mean(axis=0)),
        "coefficients": fit.coefficients()["estimate"].to_series().to_dict(),
        "sds": {
            t.name: float(np.sqrt(np.mean(spec.effect_sd(t, draws.phi) ** 2)))
            for t in spec.random_terms
        },
    }
