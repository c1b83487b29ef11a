"""A warning sign of a tail that importance weights cannot show, because no draw reaches it.

Under a log or logit link, a member with a low mean adds almost nothing to a pool, and no less if
the mean is far lower still. If the pools cannot tell that mean from zero, the likelihood levels off
below it, and the posterior of its logarithm has a long tail. The Laplace approximation then fits
the bulk, with even weights, and can still give half the true sd.
"""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.inference.laplace.mode import Mode

# A few draws pick the members that may be the most uncertain, and all draws then measure those.
_SCREENING_DRAWS, _PICKED = 16, 50


def largest_member_sd(mode: Mode, theta: Floats) -> float:
    """The largest posterior sd of a member's linear predictor relative to its pool's.

    Random effects are left out, since their normal prior leaves them no such tail.
    """
    evidence, spec = mode.evidence, mode.evidence.spec
    if not isinstance(evidence, Evidence) or not spec.observation.hides_members:
        return 0.0
    mean, jacobian = spec.mean, evidence.jacobians(mode.phi)[0][: spec.pools.n_pools]
    pool, row = jacobian.nonzero()
    mixed = np.diff(jacobian.indptr)[pool] > 1
    if not mixed.any():
        return 0.0
    pool, row, total = pool[mixed], row[mixed], jacobian.sum(axis=1)
    is_kept = np.ones(mean.width)
    for term in spec.random_terms:
        is_kept[mean.where[term]] = 0
    by_row = mean.row_design @ (is_kept * mean.coefficients(theta[:_SCREENING_DRAWS])).T
    relative = by_row[row] - (jacobian @ by_row / total[:, None])[pool]
    picked = np.argsort(-relative.var(axis=1))[:_PICKED]
    pool, row = pool[picked], row[picked]
    of_pools = (jacobian[pool] @ mean.row_design).toarray() / total[pool, None]
    contrasts = is_kept * (mean.row_design[row].toarray() - of_pools) @ mean.transform
    return float((theta @ contrasts.T).std(axis=0).max())
