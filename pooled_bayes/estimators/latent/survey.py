"""Survey weights as powers of the pools' likelihoods, scaled so that the bands keep their level."""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData, mix
from pooled_bayes.errors import warn
from pooled_bayes.estimators.latent.basis import Basis
from pooled_bayes.estimators.latent.model import pooled_basis
from pooled_bayes.estimators.latent.terms import Covariates, Groups

_SCALE_KNOTS = 6
_PILOT_KNOTS = 11


def likelihood_weights(data: PooledData, values: Floats) -> Floats:
    """The power of each pool's likelihood, for pool `values` on the scale where they are normal.

    It is the members' mean weight w times the lesser of two factors, each summed near every x
    within each group. Kish's, Σ w / Σ w², makes the powers add up to the effective number of pools.
    The sandwich's, Σ w r² / Σ w² r² with r a pool's residual, is less where heavy pools scatter
    more. Where it is the greater, it would let the curve chase single heavy pools.
    """
    if data.weight is None:
        return np.ones(data.n_pools)
    total = np.bincount(data.pool_index, data.weight)
    mismatch = data.weight / total[data.pool_index] - data.share
    if np.bincount(data.pool_index, np.abs(mismatch)).mean() > 0.25:
        warn(
            "Survey weights differ within pools and the shares do not follow them. Only whole "
            "pools can be reweighted, so the fit corrects for the survey in part. If volumes "
            "followed the weights, pass them as `share` too."
        )
    # A pool's likelihood already counts its size, so its power is the mean weight of a member.
    weight, groups = total / data.pool_size / data.weight.mean(), Groups.of(data)
    squares = _squared_residuals(data, values, weight, groups)
    near = Basis.piecewise_linear(data.x.min(), data.x.max(), _SCALE_KNOTS)(data.x)
    pairs = [weight**power * size for size in (1, squares) for power in (1, 2)]
    terms, factor = np.transpose(pairs)[data.pool_index], np.empty(data.n_people)
    for group in range(len(groups.contrasts)):
        here = groups.index == group
        sums = near[here] @ (near[here].T @ terms[here])
        factor[here] = np.min(sums[:, ::2] / sums[:, 1::2], axis=1)
    return weight * mix(data, factor)


def _squared_residuals(data: PooledData, values: Floats, weight: Floats, groups: Groups) -> Floats:
    """Each pool's squared residual from a rough weighted fit, on the scale of one person."""
    place = (data.x - data.x.mean()) / data.x.std()
    contrasts, covariates = groups.contrasts[groups.index], Covariates.of(data).columns
    terms = np.c_[contrasts, contrasts * place[:, None], covariates / covariates.std(axis=0)]
    basis = Basis.piecewise_linear(data.x.min(), data.x.max(), _PILOT_KNOTS)
    design = np.c_[pooled_basis(basis, data.x, data.pool_index, data.share), mix(data, terms.T).T]
    root = np.sqrt(weight / mix(data, data.share))
    left, sizes, _ = np.linalg.svd(root[:, None] * design, full_matrices=False)
    left = left[:, sizes > 1e-6 * sizes[0]]
    # A heavy pool pulls the fit towards itself, so its square is divided by the part of its
    # variance that stays in the residual. A pool that the fit passes through counts as typical.
    leverage = np.sum(left**2, axis=1)
    stays = weight * (1 - 2 * leverage) + np.sum(left @ (left.T * weight @ left) * left, axis=1)
    free, squares = leverage < 0.99, np.ones(data.n_pools)
    found = (root * values - left @ ((root * values) @ left))[free] ** 2 / stays[free]
    if free.any() and found.mean() > 1e-16:
        squares[free] = found / found.mean() + 1e-6
    return squares
