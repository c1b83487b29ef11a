"""Survey weights as powers of the pools' likelihoods, scaled so that the bands keep their level."""

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import warn
from pooled_bayes.smoothing.basis import Basis

# The scaling varies along x as slowly as the dispersion does.
_SCALE_KNOTS = 6
_PILOT_KNOTS = 11
# The gaps between the members' parts of a pool's weight and their shares, summed over the pool.
_MOST_GAP = 0.25


def pilot_columns(x: Floats) -> Floats:
    """Straight lines between a few knots, which follow a curve well enough for its residuals."""
    return Basis.piecewise_linear(x.min(), x.max(), _PILOT_KNOTS)(x)


def warn_of_weights_within(pools: Pools) -> None:
    if pools.weight is None:
        return
    index, count = pools.pool_index, pools.count
    parts = pools.weight / np.bincount(index, count * pools.weight)[index]
    if np.bincount(index, count * np.abs(parts - pools.share)).mean() > _MOST_GAP:
        warn(
            "Survey weights differ within pools and the shares do not follow them. Only whole "
            "pools can be reweighted, so the fit corrects for the survey in part. If volumes "
            "followed the weights, pass them as `share` too."
        )


def likelihood_powers(
    pools: Pools, values: Floats, *, x: Floats | None, cell: Ints, pilot: Floats
) -> Floats:
    """The power of each pool's likelihood, for pool `values` on the scale where they are normal.

    It is the members' mean weight w times the lesser of two factors, each summed near every `x`
    within each `cell`. Kish's, Σ w / Σ w², makes the powers add up to the effective number of
    pools. The sandwich's, Σ w r² / Σ w² r² with r a pool's residual from the columns of `pilot`, is
    less where heavy pools scatter more. Where it is the greater, it would let the curve chase
    single heavy pools.
    """
    if pools.weight is None:
        return np.ones(pools.n_pools)
    index, count = pools.pool_index, pools.count
    total = np.bincount(index, count * pools.weight)
    # A pool's likelihood already counts its size, so its power is the mean weight of a member.
    weight = total / pools.pool_size / (total.sum() / pools.n_people)
    mixing = csr_array((count * pools.share, (index, np.arange(index.size))))
    design = (
        mixing
        @ np.c_[
            np.ones(index.size),
            (pilot - pilot.mean(axis=0)) / np.maximum(pilot.std(axis=0), 1e-300),
        ]
    )
    squares = _squared_residuals(design, values, weight, weight / (mixing @ pools.share))
    near = np.ones((index.size, 1))
    if x is not None:
        near = Basis.piecewise_linear(x.min(), x.max(), _SCALE_KNOTS)(x)
    pairs = [weight**power * size for size in (1, squares) for power in (1, 2)]
    terms, factor = count[:, None] * np.transpose(pairs)[index], np.empty(index.size)
    for here in (cell == k for k in np.unique(cell)):
        sums = near[here] @ (near[here].T @ terms[here])
        factor[here] = np.min(sums[:, ::2] / sums[:, 1::2], axis=1)
    return weight * (mixing @ factor)


def _squared_residuals(design: Floats, values: Floats, weight: Floats, precision: Floats) -> Floats:
    """Each pool's squared residual from a rough weighted fit, on the scale of one person."""
    root = np.sqrt(precision)
    left, sizes, _ = np.linalg.svd(root[:, None] * design, full_matrices=False)
    left = left[:, sizes > 1e-6 * sizes[0]]
    # A heavy pool pulls the fit towards itself, so its square is divided by the part of its
    # variance that stays in the residual. A pool that the fit passes through counts as typical.
    leverage = np.sum(left**2, axis=1)
    stays = weight * (1 - 2 * leverage) + np.sum(left @ (left.T * weight @ left) * left, axis=1)
    free, squares = leverage < 0.99, np.ones(values.size)
    found = (root * values - left @ ((root * values) @ left))[free] ** 2 / stays[free]
    if free.any() and found.mean() > 1e-16:
        squares[free] = found / found.mean() + 1e-6
    return squares
