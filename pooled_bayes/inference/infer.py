"""The one place that chooses and runs a method of inference."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from numpy.random import Generator

from pooled_bayes._types import Floats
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
    may_tune_less : bool
        Whether NUTS may take half of `sampling`'s tuning, if its coordinates suit the posterior.
    may_be_rough : bool
        Whether the draws only serve a check, so that a failed diagnostic needs no warning.
    findings : callable
        What to tell the user of the quick draws, before anything long starts.
    """

    method: str
    sampling: Sampling
    latent: str = "auto"
    laplace_draws: int | None = None
    may_tune_less: bool = False
    may_be_rough: bool = False
    progress: bool | None = False
    findings: Callable[[Draws], Sequence[str]] = lambda draws: ()

    @property
    def wants_nuts(self) -> bool:
        return self.method == "nuts" or self.latent == "sampled"

    @property
    def laplace_sampling(self) -> Sampling:
        return replace(self.sampling, draws=self.laplace_draws or self.sampling.draws)


class ResponseMode(NamedTuple):
    """What `JointMode` is to a pooled exposure."""

    mode: Mode

    def quick_draws(self, count: int, rng: Generator, progress: bool | None) -> LaplaceDraws:
        return laplace_draws(self.mode, count, rng, progress)

    def draws(self, theta: Floats, phi: Floats, chains: int) -> Draws:
        return Draws(self.mode.evidence.spec.parameters(theta, phi), chains)

    def figures(self, progress: bool | None) -> dict[str, Any]:
        return {}


def infer(spec: Specification, options: Inference, mode: Mode | None = None) -> Draws:
    """Draws from the posterior of `spec`, whose `mode` may be known."""
    if options.latent == "sampled" and options.method == "laplace":
        raise InputError(
            'The Laplace approximation integrates the individuals out. Use latent="auto", whose '
            'result still has `individuals()`, or inference="nuts".'
        )
    found: JointMode | ResponseMode
    if joint := Joint.of(spec):
        # Its members are always integrated out, and drawn afterwards.
        method = "nuts" if options.latent == "sampled" else options.method
        options = replace(options, method=method, latent="integrated")
        _check_size(spec, options)
        found = JointMode.of(joint, options.progress)
    else:
        _check_size(spec, options)
        found = ResponseMode(mode or find_mode(spec, options.progress))
    run = _Run(found, options)
    draws = run.by_nuts() if options.wants_nuts else run.by_laplace()
    return _with_method(draws, found.figures(options.progress))


def _check_size(spec: Specification, options: Inference) -> None:
    total = (options.sampling if options.wants_nuts else options.laplace_sampling).total
    check_memory(total, spec.mean.width, "coefficients", "Lower `draws`.")
    if options.latent == "sampled":
        check_memory(total, spec.pools.n_people, "people", 'Lower `draws`, or use latent="auto".')


def _with_method(draws: Draws, more: Mapping[str, Any]) -> Draws:
    return replace(draws, method={**draws.method, **more})


class _Run(NamedTuple):
    """The way from a mode to draws."""

    found: JointMode | ResponseMode
    options: Inference

    def by_laplace(self) -> Draws:
        """Corrected by Markov chains if the diagnostic fails, and then left to NUTS if they do."""
        options, sampling = self.options, self.options.laplace_sampling
        quick = self._quick_draws(sampling.total)
        if not (diagnosis := diagnose(quick.figures, sampling.total)).passed:
            self._announce(
                f"The Laplace approximation needs correcting: {diagnosis.reason}. That is common, "
                "and needs no action. Hamiltonian Monte Carlo takes some seconds for it, or for "
                "thousands of pools, a mixture or a pooled exposure a minute or more.",
                quick,
            )
            quick = corrected_draws(quick, stream(sampling.entropy, "chains"), options.progress)
            diagnosis = diagnose(quick.figures, sampling.total)
        if not diagnosis.passed and options.method == "auto":
            announce(f"{diagnosis.finding} {_NUTS_IS_SLOW}", options.progress)
            note = f"NUTS took over from the Laplace approximation. {diagnosis.finding}"
            return _with_method(self._sampled(quick), {"note": note})
        if not (diagnosis.passed or options.may_be_rough):
            warn(f'Any estimate or limit may be off. {diagnosis.finding} Use inference="nuts".')
        return self._as_draws(quick)

    def by_nuts(self) -> Draws:
        chains = self.options.sampling.chains
        quick = self._quick_draws(-(-_GUIDING_DRAWS // chains) * chains)
        self._announce(_NUTS_IS_SLOW, quick)
        return self._sampled(quick)

    def _quick_draws(self, count: int) -> LaplaceDraws:
        rng = stream(self.options.sampling.entropy, "draws")
        return self.found.quick_draws(count, rng, self.options.progress)

    def _as_draws(self, quick: LaplaceDraws) -> Draws:
        sampling = self.options.laplace_sampling
        method = {"inference": "laplace", "latent": "integrated", "laplace": quick.figures}
        draws = self.found.draws(quick.theta, quick.phi, sampling.chains)
        return _with_method(draws, method | asdict(sampling))

    def _sampled(self, quick: LaplaceDraws) -> Draws:
        sampling, sampled = self.options.sampling, self.options.latent == "sampled"
        is_well_guided = not sampled and diagnose(quick.figures, len(quick.theta)).passed
        if is_well_guided and self.options.may_tune_less:
            sampling = replace(sampling, tune=sampling.tune // 2)
        drawn = nuts_draws(quick, sampling, self.options.progress, individuals=sampled)
        method = {"inference": "nuts", "latent": "sampled" if sampled else "integrated"}
        draws = self.found.draws(drawn.theta, drawn.phi, sampling.chains)
        draws = replace(draws, stats=drawn.stats, individuals=drawn.individuals)
        return _with_method(draws, method | asdict(sampling))

    def _announce(self, news: str, quick: LaplaceDraws) -> None:
        """With any misfit that the `quick` draws show."""
        if self.options.progress is False:
            return
        if findings := self.options.findings(self._as_draws(quick)):
            news += "\nThe quick fit shows something that waiting seldom mends (Ctrl-C stops it):"
        announce("\n  ".join([news, *findings]), self.options.progress)
