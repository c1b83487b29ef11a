"""Shimizu's standard errors, which estimate the terms of the asymptotic variance.

A sum over the pairs of a cluster is found as (Σ a)² − Σ a², so pairs are never listed.
"""

import numpy as np
from scipy.stats import multivariate_normal

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.clustered.bandwidth import reference_bandwidths
from pooled_bayes.clustered.data import ClusteredData
from pooled_bayes.clustered.local import Smoother
from pooled_bayes.clustered.quartic import fit_quartic
from pooled_bayes.errors import InputError

ASYMPTOTIC = ("independent", "jackknife", "kernel-covariance", "normal-covariance")


def asymptotic_sd(
    data: ClusteredData,
    smoother: Smoother,
    points: Floats,
    widths: Floats,
    factor: Floats,
    degree: int,
    interval: str,
) -> Floats:
    """The standard error at each point, whose bandwidths are `factor` times `widths`."""
    sample, roughness = smoother.sample, smoother.kernel.moment(0, 2)
    every = np.arange(data.n_rows)
    residual = sample.response - smoother.predict(
        every, widths, degree, leave_out=interval != "independent"
    )
    known, residual = ~np.isnan(residual), np.nan_to_num(residual)
    pilot, shared = reference_bandwidths(data.regressors, smoother.kernel), data.cluster_level
    density, noise, paired = np.full((3, len(points)), np.nan)
    for at, point in enumerate(points):
        rows, weight = smoother.window(point, pilot)
        if not (mass := weight @ known[rows]) > 0:
            continue
        density[at], noise[at] = weight.sum() / data.n_rows, weight @ residual[rows] ** 2 / mass
        if interval == "kernel-covariance":
            # A pair shares its cluster-level regressors, so their kernel counts once: (39).
            distance = (smoother.regressors[:, rows].T - point) / pilot
            once = np.prod((smoother.kernel(distance) / pilot)[:, shared], axis=1)
            terms = weight * residual[rows] / np.sqrt(np.where(once > 0, once, 1))
            paired[at] = _pair_mean(data, sample.group[rows], terms)
    scaled = factor[:, None] * widths
    variance = roughness**widths.size * noise / density
    if interval.endswith("covariance") and data.n_rows > data.n_clusters:
        if interval == "normal-covariance":
            covariance = _pair_mean(data, data.cluster_index, fit_quartic(data).residual)
            paired = covariance * _partner_density(data, points) * density
        overlap = np.sum(data.cluster_size**2.0) / data.n_rows * scaled[:, ~shared].prod(axis=1)
        total = variance + overlap * roughness ** shared.sum() * paired / density**2
        variance = np.where(total > 0, total, variance)
    return np.asarray(np.sqrt(variance / (data.n_rows * scaled.prod(axis=1))))


def near_edge(smoother: Smoother, points: Floats, widths: Floats) -> Bools:
    """Flag the windows that pass an end of the data, where the asymptotic variance is too small."""
    reach = widths * np.sqrt(5 * smoother.kernel.moment(2))
    low, high = smoother.regressors.min(axis=1), smoother.regressors.max(axis=1)
    return np.asarray(np.any((points - reach < low) | (points + reach > high), axis=1))


def _pair_mean(data: ClusteredData, cluster: Ints, terms: Floats) -> float:
    """The mean, over all pairs that share a cluster, of the product of their terms."""
    total = np.sum(np.bincount(cluster, terms) ** 2) - terms @ terms
    return float(total / max(float(data.cluster_size @ (data.cluster_size - 1.0)), 1))


def _partner_density(data: ClusteredData, points: Floats) -> Floats:
    """p(x | x) of (46): the normal density of a row's regressors at x, given its partner's at x."""
    own = ~data.cluster_level
    if not own.any():
        return np.ones(len(points))
    # All moments are those of the pairs, or one large cluster could imply a correlation above 1.
    partners = data.cluster_size[data.cluster_index] - 1.0
    centre = np.average(data.regressors[own], axis=1, weights=partners)
    scale = data.regressors[own].std(axis=1)
    x, at = ((values[:, own] - centre) / scale for values in (data.regressors.T, points))
    sums = np.array([np.bincount(data.cluster_index, column) for column in x.T])
    single = (x.T * partners) @ x / partners.sum()
    joint = (sums @ sums.T - x.T @ x) / partners.sum()
    try:
        slope = np.linalg.solve(single, joint)
        partner = multivariate_normal(cov=single - joint @ slope)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "No normal distribution fits the regressors of two rows of a cluster, as they are too "
            'alike. Use interval="kernel-covariance" or the default.'
        ) from None
    return np.reshape(partner.pdf(at - at @ slope), -1) / scale.prod()
