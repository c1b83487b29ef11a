"""The one place that chooses and runs a method of inference."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.inference.laplace.correction import corrected_draws
from pooled_bayes.inference.laplace.diagnostic import diagnose
from pooled_bayes.inference.laplace.draws import LaplaceDraws, laplace_draws
from pooled_bayes.inference.laplace.mode import Mode, find_mode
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


def infer(spec: Specification, options: Inference, mode: Mode | None = None) -> Draws:
    """Draws from the posterior of `spec`, whose `mode` may be known."""
    if options.latent == "sampled" and options.method == "laplace":
        raise InputError(
            'The Laplace approximation integrates the individuals out. Use latent="auto", whose '
            'result still has `individuals()`, or inference="nuts".'
        )
    if joint := Joint.of(spec):
        return _with_exposure(joint, options)
    if options.method == "nuts" or options.latent == "sampled":
        _check_size(spec, options.sampling, individuals=options.latent == "sampled")
        sampling = replace(options.sampling, draws=-(-_GUIDING_DRAWS // options.sampling.chains))
        quick = _quick_draws(mode or find_mode(spec, options.progress), sampling, options.progress)
        _announce(_NUTS_IS_SLOW, _as_draws(quick, sampling), options)
        return _by_nuts(quick, options)

    sampling = replace(options.sampling, draws=options.laplace_draws or options.sampling.draws)
    _check_size(spec, sampling, individuals=False)
    quick = _quick_draws(mode or find_mode(spec, options.progress), sampling, options.progress)
    quick, failure = _corrected(quick, sampling, options, _as_draws(quick, sampling))
    if failure is None:
        return _as_draws(quick, sampling)
    return _noted(_by_nuts(quick, options), failure)


def _corrected(
    quick: LaplaceDraws, sampling: Sampling, options: Inference, draws: Draws | None
) -> tuple[LaplaceDraws, str | None]:
    """The draws, by Markov chains if they need that. With them comes why NUTS must take over, if it
    must. `draws` are the quick ones, in which to look for misfit."""
    if not (diagnosis := diagnose(quick.figures, sampling.total)).passed:
        _announce(
            f"The Laplace approximation needs correcting: {diagnosis.reason}. That is common, and "
            "needs no action. Hamiltonian Monte Carlo takes some seconds for it, or for thousands "
            "of pools a minute.",
            draws,
            options,
        )
        quick = corrected_draws(quick, stream(sampling.entropy, "chains"), options.progress)
        diagnosis = diagnose(quick.figures, sampling.total)
    if not diagnosis.passed and options.method == "laplace":
        warn(f'Any estimate or limit may be off. {diagnosis.finding} Use inference="nuts".')
    if diagnosis.passed or options.method == "laplace":
        return quick, None
    announce(f"{diagnosis.finding} {_NUTS_IS_SLOW}", options.progress)
    return quick, diagnosis.finding


def _noted(draws: Draws, failure: str) -> Draws:
    note = f"NUTS took over from the Laplace approximation. {failure}"
    return replace(draws, method={**draws.method, "note": note})


def _announce(news: str, quick: Draws | None, options: Inference) -> None:
    if options.progress is False:
        return
    if findings := () if quick is None else options.findings(quick):
        news += "\nThe quick fit shows something that waiting will not mend (Ctrl-C stops the fit):"
    announce("\n  ".join([news, *findings]), options.progress)


def _check_size(spec: Specification, sampling: Sampling, *, individuals: bool) -> None:
    check_memory(sampling.total, spec.mean.width, "coefficients", "Lower `draws`.")
    if individuals:
        remedy = 'Lower `draws`, or use latent="auto".'
        check_memory(sampling.total, spec.pools.n_people, "people", remedy)


def _quick_draws(mode: Mode, sampling: Sampling, progress: bool | None) -> LaplaceDraws:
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


def _with_exposure(joint: Joint, options: Inference) -> Draws:
    """Its `method` also has what tells how far the effect rests on the pools and on the family."""
    found = JointMode.of(joint, options.progress)
    sensitivity = found.sensitivity(options.progress)
    if options.method == "nuts" or options.latent == "sampled":
        announce(_NUTS_IS_SLOW, options.progress)
        return _by_nuts_with_exposure(found, options, sensitivity)
    sampling = replace(options.sampling, draws=options.laplace_draws or options.sampling.draws)
    rng = stream(sampling.entropy, "draws")
    quick = laplace_draws(found.mode, sampling.total, rng, options.progress, found.likelihood)
    quick, failure = _corrected(quick, sampling, options, None)
    if failure is not None:
        return _noted(_by_nuts_with_exposure(found, options, sensitivity), failure)
    method = {"inference": "laplace", "latent": "integrated", "laplace": quick.figures}
    method |= {"exposure_describes": "sample", **sensitivity, **asdict(sampling)}
    return found.draws(quick.theta, quick.phi, sampling.chains, method=method)


def _by_nuts_with_exposure(found: JointMode, options: Inference, figures: dict[str, Any]) -> Draws:
    joint, sampling = found.likelihood.unknowns.joint, options.sampling
    if joint.exposure.pools.weight is not None:
        raise InputError(
            "NUTS keeps a pool's members as unknowns, which cannot take a survey weight. Use "
            'inference="laplace".'
        )
    check_memory(sampling.total, joint.exposure.pools.n_people, "people", "Lower `draws`.")
    # Imported here because it imports PyMC, which takes seconds.
    from pooled_bayes.inference.nuts.exposure import joint_draws

    modes = found.exposure, found.measured
    exposure, outcome, prevalence = joint_draws(joint, *modes, sampling, options.progress)
    return Draws(
        joint.outcome.parameters(outcome.theta, outcome.phi),
        sampling.chains,
        outcome.stats,
        exposure.individuals,
        joint.exposure.parameters(exposure.theta, exposure.phi),
        prevalence if joint.by_outcome and joint.prevalence is None else None,
        {"inference": "nuts", "latent": "sampled", **figures, **asdict(sampling)},
    )
