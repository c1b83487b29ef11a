"""The Laplace approximation for a pooled exposure."""

from typing import Any, NamedTuple

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.exposure.likelihood import JointLikelihood
from pooled_bayes.inference.exposure.rivals import rival_figures
from pooled_bayes.inference.exposure.search import exposure_start, find_peak
from pooled_bayes.inference.exposure.unknowns import JointUnknowns
from pooled_bayes.inference.laplace.conditioned import ConditionedApproximation, has_long_tail
from pooled_bayes.inference.laplace.diagnostic import diagnose
from pooled_bayes.inference.laplace.draws import LaplaceDraws, laplace_draws
from pooled_bayes.inference.laplace.expansion import centred
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.model.exposure import Joint


class JointMode(NamedTuple):
    """With each model's own mode. The outcome's takes the imputed exposures for `measured`.

    `mode` is centred at the posterior's mean, and `peak` is not.
    """

    mode: Mode
    likelihood: JointLikelihood
    peak: Mode
    exposure: Mode
    measured: Mode

    @classmethod
    def of(cls, joint: Joint, progress: bool | None = False) -> "JointMode":
        modes = find_mode(joint.exposure, progress), find_mode(joint.outcome, progress)
        of_outcome = modes[1].conditional.mean, modes[1].phi
        unknowns = JointUnknowns(joint, exposure_start(joint.exposure, modes[0]), of_outcome)
        try:
            peak, likelihood = find_peak(unknowns, modes, progress)
            return cls(centred(peak, likelihood), likelihood, peak, *modes)
        except np.linalg.LinAlgError as error:
            raise InputError(
                "The search for the posterior's mode ran off, so the pools cannot tell some terms "
                "apart. Leave out any random effect or smooth of `exposure` that has few pools to "
                "each level, and look for values in wrong units."
            ) from error

    def quick_draws(
        self, count: int, rng: np.random.Generator, progress: bool | None
    ) -> LaplaceDraws:
        """From one normal approximation, or where that fails, from several."""
        mode, likelihood, held = self.mode, self.likelihood, self.likelihood.spec.least_normal
        if not (mode.converged and has_long_tail(mode, likelihood, held)):
            quick = laplace_draws(mode, count, rng, progress, likelihood)
            if diagnose(quick.figures, count).passed or not mode.converged:
                return quick
        several = ConditionedApproximation(mode, likelihood, held)
        return laplace_draws(mode, count, rng, progress, likelihood, several)

    def draws(self, theta: Floats, phi: Floats, chains: int) -> Draws:
        unknowns = self.likelihood.spec
        pairs = zip(unknowns.sides, unknowns.split(theta, phi), strict=True)
        exposure, outcome = (side.spec.parameters(*own) for side, own in pairs)
        prevalence = unknowns.prevalence(theta) if unknowns.joint.learns_prevalence else None
        return Draws(outcome, chains, exposure=exposure, prevalence=prevalence)

    def figures(self, progress: bool | None = False) -> dict[str, Any]:
        """What a fit keeps, to tell how far the effect rests on the pools and on the family."""
        joint = self.likelihood.spec.joint
        effect = joint.contrast @ joint.outcome.mean.transform
        modes = self.exposure, self.measured
        return {
            "exposure_describes": "sample",
            "sd_if_measured": float(np.sqrt(self.measured.conditional.variance(effect[None])[0])),
            "rivals": rival_figures(self.peak, self.likelihood, modes, progress),
        }
