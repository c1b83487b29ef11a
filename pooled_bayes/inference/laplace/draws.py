"""Draws from the Laplace approximation, weighed and judged by the exact likelihood."""

from dataclasses import dataclass

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.approximation import (
    Approximation,
    JointApproximation,
    approximation_at,
)
from pooled_bayes.inference.laplace.averaging import MOST_ROUNDS, importance_draws
from pooled_bayes.inference.laplace.diagnostic import EVEN, MOST_K, MOST_MEMBER_SD
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.inference.laplace.proposals import Proposals
from pooled_bayes.inference.laplace.tails import largest_member_sd
from pooled_bayes.inference.laplace.weights import (
    FOR_A_TAIL,
    effective_size,
    efficiency,
    normalised,
    pareto_k,
    resample,
)
from pooled_bayes.inference.likelihood import Likelihood, ResponseLikelihood
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

# Draws are weighed in growing batches. Even weights only move the mean, so weighing stops once a
# batch tells that move to within so many sds.
_BATCHES, _MOST_ERROR = (20, FOR_A_TAIL, 400), 0.06
# Draws times people that take a few hundredths of a second. No smaller batch is worth its error.
_CHEAP = 250_000
# Where the data bound a level on one side only, the likelihood can rule out a few draws in a
# hundred, which would set a limit. Such a draw's log weight is lower than the mean by this much.
_RULED_OUT = 2.8
# The least number of draws that are resampled.
_LEAST_DRAWS = 1000
# If a batch keeps less than this share, weighing the rest would not save them.
_HOPELESS = 0.1
# If it keeps this share, the bulk fits, and some of it can be spent on covering the tails.
_AMPLE = 0.45
# Under a costly likelihood, the effective size need only be this share of the draws, as for chains.
_ENOUGH = 0.25
# Draws at which the table of a pool's law is compared with the exact law.
_COMPARED = 12


@dataclass(frozen=True, eq=False)
class LaplaceDraws:
    """Draws of θ and φ, with the `figures` that `diagnose` reads, and the exact `likelihood`."""

    mode: Mode
    likelihood: Likelihood
    theta: Floats
    phi: Floats
    figures: dict[str, float]


def laplace_draws(
    mode: Mode,
    n: int,
    rng: np.random.Generator,
    progress: bool | None = False,
    likelihood: Likelihood | None = None,
    approximation: Approximation | None = None,
) -> LaplaceDraws:
    """Draw the outer hyperparameters by importance sampling and the rest given them, and then
    weigh by the exact likelihood. The draws are in random order."""
    approximation, spec = approximation or approximation_at(mode), mode.evidence.spec
    joint = approximation if isinstance(approximation, JointApproximation) else None
    exact = not (mode.evidence.is_joint or spec.observation.not_gaussian)
    if likelihood is None:
        likelihood = ResponseLikelihood(spec) if joint is None else _followed(joint, rng)
    count = n if exact else max(n, _LEAST_DRAWS)
    with progress_bar("Averaging over the hyperparameters", MOST_ROUNDS, progress) as advance:
        weighted = importance_draws(approximation, rng, advance, count)
    figures = {"importance_ess": float(n), "converged": float(mode.converged)}
    if approximation.outer.size:
        figures["importance_ess"] = effective_size(weighted.weights)
        figures["importance_k"] = pareto_k(weighted.log_weights)
    with small_matrices():
        proposals = Proposals.drawn(weighted, count, rng)
        theta, phi = proposals.unknowns
        if exact:
            return LaplaceDraws(mode, likelihood, theta, phi, figures)
        if joint is None:
            likelihood = likelihood.refined(theta[:_COMPARED], phi[:_COMPARED])
        figures["member_sd"] = largest_member_sd(mode, theta)
        if figures["member_sd"] > MOST_MEMBER_SD:  # the weights could not make them pass
            return LaplaceDraws(mode, likelihood, theta[:n], phi[:n], figures)
        proposals, log_weights = _weighed(likelihood, proposals)
        theta, phi = proposals.unknowns
    figures["efficiency"] = efficiency(log_weights)
    if log_weights.size >= FOR_A_TAIL:
        figures["pareto_k"] = pareto_k(log_weights)
    figures["corrected"] = float(
        log_weights.size == len(theta) or figures["efficiency"] < _HOPELESS
    )
    if figures["corrected"] and figures["efficiency"]:
        counts = resample(normalised(log_weights), n, rng)
        picked = rng.permutation(np.repeat(np.arange(counts.size), counts))
        return LaplaceDraws(mode, likelihood, theta[picked], phi[picked], figures)
    change = np.nan_to_num(normalised(log_weights) - 1 / log_weights.size)
    theta, phi = (each[:n] + change @ each[: change.size] for each in (theta, phi))
    return LaplaceDraws(mode, likelihood, theta, phi, figures)


def _followed(approximation: JointApproximation, rng: np.random.Generator) -> Likelihood:
    """The exact likelihood, which the `approximation` is made to follow."""
    likelihood, outer = ResponseLikelihood(approximation.spec), approximation.first.mean
    with small_matrices():
        fit = approximation.conditional(outer)
        x = fit.draw(rng.normal(size=(_COMPARED, fit.mean.size)))
        likelihood = likelihood.refined(*approximation.unknowns(x, np.tile(outer, (len(x), 1))))
    approximation.follow(likelihood)
    return likelihood


def _weighed(likelihood: Likelihood, proposals: Proposals) -> tuple[Proposals, Floats]:
    """The log weights of the first proposals, or of all. Those may then have been widened."""
    one_sided, gaps = likelihood.observation.sides.any(), np.zeros(0)
    cheap = 0 if likelihood.is_costly else _CHEAP / likelihood.observation.members.count.sum()
    least = _BATCHES[-1] if one_sided else min(cheap, _BATCHES[-1])
    for size in (size for size in _BATCHES if size >= least):
        gaps = np.r_[gaps, proposals.gaps(likelihood, slice(gaps.size, size))]
        ruled_out = one_sided and not gaps.min() > gaps.mean() - _RULED_OUT
        is_hopeless = size >= FOR_A_TAIL and efficiency(gaps) < _HOPELESS
        if (_are_even(gaps) and not ruled_out) or is_hopeless:
            return proposals, gaps
    if likelihood.is_costly:
        enough = _ENOUGH * len(proposals.x) / efficiency(gaps)
        proposals = proposals.first(max(int(enough), 2 * gaps.size))
    if efficiency(gaps) >= _AMPLE:
        proposals = proposals.widened()
    gaps = np.r_[gaps, proposals.gaps(likelihood, slice(gaps.size, None))]
    return proposals, gaps - proposals.log_excess


def _are_even(log_weights: Floats) -> bool:
    kept, size = efficiency(log_weights), log_weights.size
    if kept < EVEN or (1 / kept - 1) / size > _MOST_ERROR**2:
        return False
    return size < FOR_A_TAIL or pareto_k(log_weights) <= MOST_K
