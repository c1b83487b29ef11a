"""A Gaussian stand-in for any latent model. It sets the sampler's coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from pooled_bayes._types import Floats
from pooled_bayes.estimators.latent.averaging import find_mode, laplace, small_matrices
from pooled_bayes.estimators.latent.evidence import Evidence, leverages
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.posterior.families import Mixture
from pooled_bayes.posterior.specification import Specification

_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Approximation:
    """Pools as if `values` ~ N(Σ share × level, 1 / precision), in standard units, with modes."""

    share: Floats
    values: Floats
    precision: Floats
    design: Floats
    theta: Floats
    phi: Gaussian

    @property
    def residuals(self) -> Floats:
        return self.values - self.design @ self.theta


def approximate(spec: Specification) -> Approximation:
    """Fit the closed form, linearising the link and the censoring at the last fit in turn."""
    share, rounds = spec.data.share, _ROUNDS if spec.not_gaussian else 0
    evidence = Evidence(spec.model, spec.values) if rounds else spec.evidence()
    mode = find_mode(evidence)
    with small_matrices():
        for _ in range(rounds):
            share, values, noise = _linearised(spec, evidence, mode, share)
            evidence = Evidence(spec.model, values, noise=noise, share=share)
            mode = find_mode(evidence, mode)
        theta = evidence.conditional(mode).mean
    phi, precision = laplace(evidence, mode), evidence.weights / evidence.pool_variance(mode)
    if not spec.family.linear:
        # The stand-in's variance is the squared coefficient of variation, exp(σ²) − 1.
        spread, scale2 = spec.model.where["spread"], spec.units.scale**2
        phi.mean[spread] = np.log(np.log1p(scale2 * np.exp(mode[spread])) / scale2)
    return Approximation(share, evidence.values, precision, evidence.design, theta, phi)


def powers(spec: Specification, guess: Approximation) -> Floats:
    """The powers of the pools' likelihoods, given the deviations, that act as their survey weights.

    If the deviations add ρ times the variance that remains given them, they absorb part of a power
    p, which then acts as p (1 + ρ) / (1 + p ρ). This inverts that, up to three times the weight.
    """
    weights, index = spec.model.weights, spec.data.pool_index
    if spec.family.linear or spec.data.weight is None:
        return weights
    design = spec.model.spread_design
    variance = spec.units.scale**2 * np.exp(design @ guess.phi.mean[: design.shape[1]])
    remaining = 1 / np.bincount(index, 1 / variance)
    whole = np.log1p(np.bincount(index, guess.share**2 * np.expm1(variance)))
    pool = Mixture(spec.family.link(spec.data.pool_value), remaining, None, None)
    noise = spec.family.assay(np, pool, *spec.assay.squared())[1]
    added = np.maximum(whole - remaining, 0) / (remaining + noise)
    return weights / np.maximum(1 + added * (1 - weights), 1 / 3)


def _linearised(
    spec: Specification, last: Evidence, mode: Floats, share: Floats
) -> tuple[Floats, Floats, Floats]:
    """The shares, values and added variances that make the model Gaussian near the last fit."""
    data, scale, fit = spec.data, spec.units.scale, last.conditional(mode)
    level, values = spec.model.person_means(fit.mean), spec.values
    location = np.bincount(data.pool_index, share * level)
    variance = last.pool_variance(mode) - last.noise
    if not spec.family.linear:
        part = data.share * np.exp(scale * level)
        total = np.bincount(data.pool_index, part)
        share = part / total[data.pool_index]
        location = np.bincount(data.pool_index, share * level)
        expected = (np.log(total) - np.log1p(scale**2 * variance) / 2) / scale
        values = values + location - expected
    pool = Mixture(spec.units.center + scale * location, scale**2 * variance, None, None)
    noise = spec.family.assay(np, pool, *spec.assay.squared())[1] / scale**2 + np.zeros(
        data.n_pools
    )

    # A censored pool stands in as the normal observation with the same slope and curvature.
    sd = np.sqrt(variance + noise + leverages(last.design, fit.factor))
    margin = np.clip((values - location) / sd, -8, 4)
    hazard = np.exp(-0.5 * margin**2 - log_ndtr(margin)) / np.sqrt(2 * np.pi)
    curvature, below = hazard * (margin + hazard), data.pool_below_limit
    values = np.where(below, location - sd / (margin + hazard), values)
    return share, values, noise + np.where(below, sd**2 * (1 / curvature - 1), 0)
