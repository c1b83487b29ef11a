"""The Laplace approximation for a pooled exposure, and what other families would give."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.exposure.likelihood import JointLikelihood
from pooled_bayes.inference.exposure.unknowns import JointUnknowns
from pooled_bayes.inference.laplace.conditioned import ConditionedApproximation, has_long_tail
from pooled_bayes.inference.laplace.curvature import curvature_of
from pooled_bayes.inference.laplace.diagnostic import diagnose
from pooled_bayes.inference.laplace.draws import LaplaceDraws, laplace_draws
from pooled_bayes.inference.laplace.expansion import centred, expanded_mode
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.stating import from_settings

_RIVALS = ("lognormal", "gamma")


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
        of_exposure = _with_imputed_slopes(joint.exposure, modes[0].conditional.mean), modes[0].phi
        unknowns = JointUnknowns(joint, of_exposure, (modes[1].conditional.mean, modes[1].phi))
        try:
            peak, likelihood = _peak(unknowns, modes, progress)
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
        rivals = _RIVALS if np.nanmin(joint.exposure.pools.pool_measurements) > 0 else ()
        others = [n for n in rivals if n != joint.exposure.family.name and self.peak.converged]
        found = {name: self._rival(name, progress) for name in others}
        return {
            "exposure_describes": "sample",
            "sd_if_measured": float(np.sqrt(self.measured.conditional.variance(effect[None])[0])),
            "rivals": {name: figures for name, figures in found.items() if figures},
        }

    def _rival(self, family: str, progress: bool | None) -> dict[str, float]:
        """Its `shift` of the effect and its `gain` in log-likelihood, if it can be fitted."""
        own, settings = self.likelihood.spec, self.likelihood.spec.joint.outcome.settings
        settings = {**settings, "exposure": {**settings["exposure"], "family": family}}
        joint = Joint.of(from_settings(_with_positive_imputation(own.joint), settings))
        assert joint is not None
        joint.exposure.powers = own.joint.exposure.powers  # so that the two fits are comparable
        peak = own.split(self.peak.conditional.mean[None], self.peak.phi[None])
        exposure, outcome = ((theta[0], phi[0]) for theta, phi in peak)
        modes = self.exposure, self.measured
        if joint.exposure.family.link.name == own.joint.exposure.family.link.name:
            exposure = exposure[0], _shared(own.joint, joint, exposure[1])
        else:
            modes = find_mode(joint.exposure), self.measured
            exposure = modes[0].conditional.mean, modes[0].phi
        try:
            mode, likelihood = _peak(JointUnknowns(joint, exposure, outcome), modes, progress)
        except np.linalg.LinAlgError:
            return {}
        figures = _effect_and_fit(mode, likelihood) - _effect_and_fit(self.peak, self.likelihood)
        return {"shift": float(figures[0]), "gain": float(figures[1])} if mode.converged else {}


def _peak(
    unknowns: JointUnknowns, modes: tuple[Mode, Mode], progress: bool | None
) -> tuple[Mode, JointLikelihood]:
    """The curvatures at the two models' own `modes` are the first guess."""

    def times(rows: Floats) -> Floats:
        product = rows.copy()
        for side, mode in zip(unknowns.sides, modes, strict=True):
            product[:, side.theta] = mode.conditional.data.times(rows[:, side.theta])
        return product

    guess = curvature_of(unknowns, times)
    return expanded_mode(partial(JointLikelihood, unknowns), *unknowns.start, guess, progress)


def _with_imputed_slopes(spec: Specification, theta: Floats) -> Floats:
    """A better start than the pools' own fit. In pools formed within outcome, that gives the
    covariates part of the outcome's link with the exposure."""
    mean, imputed = spec.mean, spec.pools.table[spec.pools.names["response"]].to_numpy()
    residuals = spec.family.link(imputed) - mean(mean.coefficients(theta))[spec.row]
    linear = mean.free[spec.linear]
    design, theta = (mean.row_design @ mean.transform[:, linear]).toarray()[spec.row], theta.copy()
    theta[linear] += np.linalg.lstsq(design, residuals - residuals.mean(), rcond=1e-2)[0]
    return theta


def _with_positive_imputation(joint: Joint) -> Pools:
    """Its pools. A normal family can impute exposures below zero, which the rivals rule out."""
    pools, imputed = joint.exposure.pools, joint.exposure.pools.table[joint.name]
    positive = imputed.clip(lower=imputed[imputed > 0].min())
    return replace(pools, table=pools.table.assign(**{joint.name: positive}))


def _shared(old: Joint, new: Joint, phi: Floats) -> Floats:
    """The new exposure model's φ, with the old one's values where it has them."""
    start = new.exposure.start
    for key in new.exposure.where.keys() & old.exposure.where.keys():
        start[new.exposure.where[key]] = phi[old.exposure.where[key]]
    return start


def _effect_and_fit(mode: Mode, likelihood: JointLikelihood) -> Floats:
    """Nested effects are integrated out, or a poorer family would gain by larger ones."""
    spec, theta = likelihood.spec, mode.conditional.mean[None]
    fit = mode.conditional.log_density if spec.n_nested else likelihood(theta, mode.phi[None])
    return np.r_[spec.judged(theta)[0, -1], fit]
