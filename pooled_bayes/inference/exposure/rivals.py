"""What other families of the exposure would make of its effect."""

from dataclasses import replace

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.inference.exposure.likelihood import JointLikelihood
from pooled_bayes.inference.exposure.search import find_peak
from pooled_bayes.inference.exposure.unknowns import JointUnknowns, Unknowns
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.stating import from_settings

_RIVALS = ("lognormal", "gamma")


def rival_figures(
    peak: Mode, likelihood: JointLikelihood, modes: tuple[Mode, Mode], progress: bool | None
) -> dict[str, dict[str, float]]:
    """For each family that can be fitted: its `shift` of the effect, and its `gain` in
    log-likelihood. `modes` are those of the exposure's model and the outcome's."""
    joint, found = likelihood.spec.joint, {}
    if not (peak.converged and np.nanmin(joint.exposure.pools.pool_measurements) > 0):
        return {}
    own = _effect_and_fit(peak, likelihood)
    at_peak = likelihood.spec.split(peak.conditional.mean[None], peak.phi[None])
    starts = [(theta[0], phi[0]) for theta, phi in at_peak]
    for family in (name for name in _RIVALS if name != joint.exposure.family.name):
        try:
            other = find_peak(*_restated(joint, family, starts, modes), progress)
        except np.linalg.LinAlgError:
            continue
        if other[0].converged:
            shift, gain = _effect_and_fit(*other) - own
            found[family] = {"shift": float(shift), "gain": float(gain)}
    return found


def _restated(
    own: Joint, family: str, starts: list[Unknowns], modes: tuple[Mode, Mode]
) -> tuple[JointUnknowns, tuple[Mode, Mode]]:
    """The arguments of `find_peak` under that family."""
    settings, (exposure, outcome) = own.outcome.settings, starts
    settings = {**settings, "exposure": {**settings["exposure"], "family": family}}
    joint = Joint.of(from_settings(_with_positive_imputation(own), settings))
    assert joint is not None
    joint.exposure.powers = own.exposure.powers  # so that the two fits are comparable
    if joint.exposure.family.link.name == own.exposure.family.link.name:
        exposure = exposure[0], _shared(own, joint, exposure[1])
    else:
        modes = find_mode(joint.exposure), modes[1]
        exposure = modes[0].conditional.mean, modes[0].phi
    return JointUnknowns(joint, exposure, outcome), modes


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
