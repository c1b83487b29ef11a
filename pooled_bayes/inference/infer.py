"""The one place that chooses and runs a method of inference."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.imputation import rival_families
from pooled_bayes.inference.laplace.correction import corrected_draws
from pooled_bayes.inference.laplace.diagnostic import diagnose
from pooled_bayes.inference.laplace.draws import LaplaceDraws, laplace_draws
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.nuts.draws import nuts_draws
from pooled_bayes.inference.options import Sampling, check_memory, stream
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.specification import Specification
from pooled_bayes.progress import announce

# Laplace draws that are made before NUTS, to set its coordinates and to look for misfit.
_GUIDING_DRAWS = 1000
_NUTS_IS_SLOW = "NUTS first compiles the model, and can take minutes."


@dataclass(frozen=True, kw_only=True)
class Inference:
    """How to fit.

    Attributes
    ----------
    method : {"auto", "laplace", "nuts"}
        "laplace" corrects the approximation by Markov chains if its diagnostic fails. "auto" does
        the same, and runs NUTS if those fail too.
    latent : {"auto", "integrated", "sampled"}
        "sampled" keeps the individuals as unknowns, which takes NUTS.
    laplace_draws : int, optional
        For each chain, if the Laplace approximation is to take another number than `sampling`'s.
    findings : callable
        What to tell the user of the quick draws, before anything long starts.
    """

    method: str
    sampling: Sampling
    latent: str = "auto"
    laplace_draws: int | None = None
    progress: bool | None = False
    findings: Callable[[Draws], Sequence[str]] = lambda draws: ()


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
        sampling = replace(options.sampling, draws=-(-_GUIDING_DRAWS // options.sampling.chains))
        quick = _quick_draws(spec, sampling, options.progress)
        _announce("NUTS was asked for.", _NUTS_IS_SLOW, _as_draws(quick, sampling), options)
        return _by_nuts(quick, options)

    sampling = replace(options.sampling, draws=options.laplace_draws or options.sampling.draws)
    _check_size(spec, sampling, individuals=False)
    quick = _quick_draws(spec, sampling, options.progress)
    if not (diagnosis := diagnose(quick.figures, sampling.total)).passed:
        _announce(
            f"The Laplace approximation is not accurate enough here. {diagnosis.finding}",
            "Correcting it by Hamiltonian Monte Carlo, which takes seconds, or for thousands of "
            "pools up to a minute.",
            _as_draws(quick, sampling),
            options,
        )
        quick = corrected_draws(quick, stream(sampling.entropy, "chains"), options.progress)
        diagnosis = diagnose(quick.figures, sampling.total)
    if not diagnosis.passed and options.method == "laplace":
        warn(f'Any estimate or limit may be off. {diagnosis.finding} Use inference="nuts".')
    if diagnosis.passed or options.method == "laplace":
        return _as_draws(quick, sampling)
    announce(f"{diagnosis.finding} {_NUTS_IS_SLOW}", options.progress)
    draws = _by_nuts(quick, options)
    note = f"NUTS took over from the Laplace approximation. {diagnosis.finding}"
    return replace(draws, method={**draws.method, "note": note})


def _announce(reason: str, remedy: str, quick: Draws, options: Inference) -> None:
    if options.progress is not False:
        announce("\n".join([reason, *options.findings(quick), remedy]), options.progress)


def _check_size(spec: Specification, sampling: Sampling, *, individuals: bool) -> None:
    check_memory(sampling.total, spec.mean.width, "coefficients", "Lower `draws`.")
    if individuals:
        remedy = 'Lower `draws`, or use latent="auto".'
        check_memory(sampling.total, spec.pools.n_people, "people", remedy)


def _quick_draws(spec: Specification, sampling: Sampling, progress: bool | None) -> LaplaceDraws:
    mode = find_mode(spec, progress)
    return laplace_draws(mode, sampling.total, stream(sampling.entropy, "draws"), progress)


def _as_draws(drawn: LaplaceDraws, sampling: Sampling) -> Draws:
    method = {"inference": "laplace", "latent": "integrated", "laplace": drawn.figures}
    parameters = drawn.likelihood.spec.parameters(drawn.theta, drawn.phi)
    return Draws(parameters, sampling.chains, method=method | asdict(sampling))


def _by_nuts(quick: LaplaceDraws, options: Inference) -> Draws:
    sampling, sampled = options.sampling, options.latent == "sampled"
    drawn = nuts_draws(quick, sampling, options.progress, individuals=sampled)
    method = {"inference": "nuts", "latent": "sampled" if sampled else "integrated"}
    return Draws(
        quick.likelihood.spec.parameters(drawn.theta, drawn.phi),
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
    announce(f"A pooled exposure needs NUTS. {_NUTS_IS_SLOW}", progress)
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
