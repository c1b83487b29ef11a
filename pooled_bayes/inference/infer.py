"""The one place that chooses and runs a method of inference."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from pooled_bayes.errors import InputError
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.imputation import rival_families
from pooled_bayes.inference.laplace.diagnostic import diagnose
from pooled_bayes.inference.laplace.draws import laplace_draws
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.inference.nuts.draws import nuts_draws
from pooled_bayes.inference.options import Sampling, check_memory, stream
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.specification import Specification


@dataclass(frozen=True, kw_only=True)
class Inference:
    """How to fit.

    Attributes
    ----------
    method : {"auto", "laplace", "nuts"}
        "auto" keeps the Laplace draws if their diagnostic passes, and otherwise runs NUTS.
    latent : {"auto", "integrated", "sampled"}
        "sampled" keeps the individuals as unknowns, which takes NUTS.
    laplace_draws : int, optional
        For each chain, if the Laplace approximation is to take another number than `sampling`'s.
    """

    method: str
    sampling: Sampling
    latent: str = "auto"
    laplace_draws: int | None = None
    progress: bool | None = False


def infer(spec: Specification, options: Inference) -> Draws:
    """Draws from the posterior of `spec`."""
    if joint := Joint.of(spec):
        return _by_nuts_with_exposure(joint, options)
    if options.latent == "sampled" and options.method == "laplace":
        raise InputError(
            'The Laplace approximation integrates the individuals out. Use latent="auto", whose '
            'result still has `individuals()`, or inference="nuts".'
        )
    if options.method == "nuts" or options.latent == "sampled":
        _check_size(spec, options.sampling, individuals=options.latent == "sampled")
        return _by_nuts(find_mode(spec, options.progress), options)

    sampling = replace(options.sampling, draws=options.laplace_draws or options.sampling.draws)
    _check_size(spec, sampling, individuals=False)
    mode = find_mode(spec, options.progress)
    draws = _by_laplace(mode, sampling, options.progress)
    diagnosis = diagnose(draws.method["laplace"], len(draws))
    if diagnosis.passed or options.method == "laplace":
        return draws
    draws = _by_nuts(mode, options)
    note = f"NUTS took over from the Laplace approximation. {diagnosis.finding}"
    return replace(draws, method={**draws.method, "note": note})


def _check_size(spec: Specification, sampling: Sampling, *, individuals: bool) -> None:
    check_memory(sampling.total, spec.mean.width, "coefficients", "Lower `draws`.")
    if individuals:
        remedy = 'Lower `draws`, or use latent="auto".'
        check_memory(sampling.total, spec.pools.n_people, "people", remedy)


def _by_laplace(mode: Mode, sampling: Sampling, progress: bool | None) -> Draws:
    drawn = laplace_draws(mode, sampling.total, stream(sampling.entropy, "draws"), progress)
    method = {"inference": "laplace", "latent": "integrated", "laplace": drawn.figures}
    parameters = mode.evidence.spec.parameters(drawn.theta, drawn.phi)
    return Draws(parameters, sampling.chains, method=method | asdict(sampling))


def _by_nuts(mode: Mode, options: Inference) -> Draws:
    sampling, sampled = options.sampling, options.latent == "sampled"
    drawn = nuts_draws(mode, sampling, options.progress, individuals=sampled)
    method = {"inference": "nuts", "latent": "sampled" if sampled else "integrated"}
    return Draws(
        mode.evidence.spec.parameters(drawn.theta, drawn.phi),
        sampling.chains,
        drawn.stats,
        drawn.individuals,
        method=method | asdict(sampling),
    )


def _by_nuts_with_exposure(joint: Joint, options: Inference) -> Draws:
    """Its `method` also has what tells how far the effect rests on the pools and on the family."""
    if options.method == "laplace" or options.latent == "integrated":
        raise InputError(
            "With a pooled exposure, each person's is an unknown of NUTS. Leave `inference` and "
            "`latent` out."
        )
    sampling, progress = options.sampling, options.progress
    check_memory(sampling.total, joint.exposure.pools.n_people, "people", "Lower `draws`.")
    # Imported here because it imports PyMC, which takes seconds.
    from pooled_bayes.inference.nuts.exposure import joint_draws

    mode = find_mode(joint.outcome, progress)
    exposure_mode = find_mode(joint.exposure, progress)
    exposure, outcome, prevalence = joint_draws(joint, exposure_mode, mode, sampling, progress)
    effect = joint.contrast @ joint.outcome.mean.transform
    method = {
        "inference": "nuts",
        "latent": "sampled",
        "sd_if_measured": float(np.sqrt(mode.conditional.variance(effect[None])[0])),
        "rivals": rival_families(joint, mode, sampling.entropy),
    }
    return Draws(
        joint.outcome.parameters(outcome.theta, outcome.phi),
        sampling.chains,
        outcome.stats,
        exposure.individuals,
        joint.exposure.parameters(exposure.theta, exposure.phi),
        prevalence if joint.by_outcome and joint.prevalence is None else None,
        method | asdict(sampling),
    )
