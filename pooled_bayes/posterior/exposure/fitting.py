"""Sample the joint model, and measure how far its answer rests on the pools and on the family."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.inference.options import Sampling, check_memory, stream
from pooled_bayes.posterior.exposure.imputation import Imputation
from pooled_bayes.posterior.exposure.result import ExposureResult

if TYPE_CHECKING:
    from pooled_bayes.posterior.model import Model

# Two families' averages over so many imputations differ by chance by a quarter of a posterior sd.
_IMPUTATIONS = 24
_RIVALS = ("lognormal", "gamma")


def sample(
    model: "Model", sampling: Sampling, level: float, progress: bool | None
) -> tuple[ExposureResult, Mode]:
    """The posterior, and the mode of the outcome's model at the imputed exposures."""
    from pooled_bayes.inference.nuts.exposure import joint_draws

    joint: Any = model._joint
    check_memory(sampling.total, joint.exposure.pools.n_people, "people", "Lower `draws`.")
    mode = find_mode(joint.outcome, progress)
    draws = joint_draws(joint, find_mode(joint.exposure, progress), mode, sampling, progress)
    options = {"level": level, "model": model._settings, "inference": "nuts", "latent": "sampled"}
    row = joint.contrast @ joint.outcome.mean.transform
    options["sd_if_measured"] = float(np.sqrt(mode.conditional.variance(row[None])[0]))
    return ExposureResult.joined(model, options | asdict(sampling), *draws), mode


def fit(
    model: "Model", sampling: Sampling, level: float, progress: bool | None, asked: tuple[str, str]
) -> ExposureResult:
    """The posterior with its `rivals`. Warns of cautions. `asked` is `inference` and `latent`."""
    if {"laplace", "integrated"} & set(asked):
        raise InputError(
            "With a pooled exposure, each person's is an unknown of NUTS. Leave `inference` and "
            "`latent` out."
        )
    result, mode = sample(model, sampling, level, progress)
    others = rivals(model, result._imputation, mode, sampling.entropy)
    whole = replace(result, options={**result.options, "rivals": others})
    vars(whole).update(model=model, _imputation=result._imputation)
    for caution in whole.cautions:
        warn(caution)
    return whole


def rivals(
    model: "Model", own: Imputation, mode: Mode, entropy: int
) -> dict[str, dict[str, float]]:
    """For each other family: how it `shifts` the effect, and its `gain` in log-likelihood."""
    joint: Any = model._joint
    pools, outcome = joint.exposure.pools, joint.outcome.pools.names["response"]
    if np.any(pools.pool_measurements <= 0):
        return {}

    def effect(imputation: Imputation) -> float:
        return imputation.effect(joint, mode, stream(entropy, "imputations"), _IMPUTATIONS)

    found, center = {}, effect(own)
    for name in (name for name in _RIVALS if name != joint.exposure.family.name):
        other = Imputation.of(model._exposure, pools, outcome, name)
        gain = other.log_likelihood - own.log_likelihood
        found[name] = {"shift": effect(other) - center, "gain": gain}
    return found
