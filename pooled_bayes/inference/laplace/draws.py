"""Draws from the Laplace approximation, weighed and judged by the exact likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.approximation import JointApproximation, approximation_at
from pooled_bayes.inference.laplace.averaging import MOST_ROUNDS, WeightedDraws, importance_draws
from pooled_bayes.inference.laplace.diagnostic import EVEN, MOST_K, MOST_MEMBER_SD
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.inference.laplace.tails import largest_member_sd
from pooled_bayes.inference.laplace.weights import (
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
_BATCHES, _MOST_ERROR = (20, 120, 400), 0.06
# Where the data bound a level on one side only, the likelihood can rule out a few draws in a
# hundred, which would set a limit. Such a draw's log weight is lower than the mean by this much.
_RULED_OUT = 2.8
# The least number of weights whose Pareto k says anything, and the least that are resampled.
_FOR_A_TAIL, _LEAST_DRAWS = 100, 1000
# If a batch keeps less than this share, weighing the rest would not save them.
_HOPELESS = 0.1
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
) -> LaplaceDraws:
    """Draw the outer hyperparameters by importance sampling and the rest given them, and then
    weigh by the exact likelihood. The draws are in random order."""
    approximation, spec = approximation_at(mode), mode.evidence.spec
    joint = approximation if isinstance(approximation, JointApproximation) else None
    if likelihood is None:
        likelihood = ResponseLikelihood(spec) if joint is None else _followed(joint, rng)
    with progress_bar("Averaging over the hyperparameters", MOST_ROUNDS, progress) as advance:
        weighted = importance_draws(approximation, rng, advance)
    figures = {"importance_ess": float(n), "converged": float(mode.converged)}
    if approximation.outer.size:
        figures["importance_ess"] = effective_size(weighted.weights)
        figures["importance_k"] = pareto_k(weighted.log_weights)
    exact = not (joint or spec.observation.not_gaussian)
    with small_matrices():
        theta, phi, approximate = _draw(weighted, n if exact else max(n, _LEAST_DRAWS), rng)
        if exact:
            return LaplaceDraws(mode, likelihood, theta, phi, figures)
        if joint is None:
            likelihood = likelihood.refined(theta[:_COMPARED], phi[:_COMPARED])
        figures["member_sd"] = largest_member_sd(mode, theta)
        if figures["member_sd"] > MOST_MEMBER_SD:  # the weights could not make them pass
            return LaplaceDraws(mode, likelihood, theta[:n], phi[:n], figures)
        log_weights = _log_weights(likelihood, theta, phi, approximate)
    figures["efficiency"] = efficiency(log_weights)
    if log_weights.size >= _FOR_A_TAIL:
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


def _draw(
    weighted: WeightedDraws, n: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Callable[[slice], Floats]]:
    """θ and φ, and a function that gives the approximate log-likelihood at some of them."""
    counts, parts, data = resample(weighted.weights, n, rng), [], []
    for k in np.flatnonzero(counts):
        fit = weighted.conditional(k)
        parts.append(fit.draw(rng.normal(size=(counts[k], fit.mean.size))))
        data += [fit.data] * counts[k]
    order = rng.permutation(n)
    x, outer = np.concatenate(parts)[order], np.repeat(weighted.outer, counts, axis=0)[order]

    def approximate(some: slice) -> Floats:
        if all(each is data[0] for each in data):
            return data[0](x[some])
        return np.array([data[k](row) for k, row in zip(order[some], x[some], strict=True)])

    return *weighted.approximation.unknowns(x, outer), approximate


def _log_weights(
    likelihood: Likelihood, theta: Floats, phi: Floats, approximate: Callable[[slice], Floats]
) -> Floats:
    """Those of the first draws, or of all."""
    one_sided, log_weights = likelihood.observation.sides.any(), np.zeros(0)
    for size in (*(_BATCHES[-1:] if one_sided else _BATCHES), len(theta)):
        batch = slice(log_weights.size, size)
        gaps = likelihood(theta[batch], phi[batch]) - approximate(batch)
        log_weights = np.r_[log_weights, np.where(np.isfinite(gaps), gaps, -np.inf)]
        ruled_out = one_sided and not log_weights.min() > log_weights.mean() - _RULED_OUT
        if _are_even(log_weights) and not ruled_out:
            break
        if size >= _FOR_A_TAIL and efficiency(log_weights) < _HOPELESS:
            break
    return log_weights


def _are_even(log_weights: Floats) -> bool:
    kept, size = efficiency(log_weights), log_weights.size
    if kept < EVEN or (1 / kept - 1) / size > _MOST_ERROR**2:
        return False
    return size < _FOR_A_TAIL or pareto_k(log_weights) <= MOST_K
