"""The model-discrepancy error of a share of zeros.

Pools that are not zero tell that share only through the family's shape, and in large pools they are
all there is. So the true log odds depart from the model's by a normal amount. The pools that read
zero bear on that departure whatever the family, and so narrow it.
"""

import numpy as np
from scipy.special import log_expit, logit

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers.statistics import continuous_family
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.residuals import family_test, some_pools

# The departure's prior sd, and that if the family fails its check. They were set on cholesterol,
# CRP, MEP and cotinine, with a third of the people made zero.
_SD, _SD_IF_MISFIT = 0.4, 1.0
_GRID = np.linspace(-6, 6, 241)
# Rows times draws in one array.
_AT_ONCE = 500_000


def departures(posterior: Posterior, which: Ints) -> Floats:
    """What to add to the log odds of a positive value, over (draw, 1)."""
    spec, pools = posterior.spec, posterior.spec.pools
    typical = _log_odds(posterior, posterior.thinned(40)).mean(axis=0)
    slices = np.array_split(which, which.size * typical.size // _AT_ONCE + 1)
    moves = [np.mean(_log_odds(posterior, some) - typical, axis=1) for some in slices]

    def log_chance_of_zero(shift: float) -> Floats:
        return np.minimum(spec.members.total(log_expit(-typical - shift), 0), -1e-300)

    # A pool below a limit is zero, or else low. The chance of the second stays as the fit has it.
    below, log_likelihood = pools.pool_below_limit, np.empty(_GRID.size)
    low = 1.0 * (pools.pool_value > 0)
    if below.any():
        each = [
            spec.observation.log_likelihood(spec.members, *law) for law in some_pools(posterior)
        ]
        fitted, zero = np.exp(np.concatenate(each)).mean(axis=0), np.exp(log_chance_of_zero(0.0))
        low = np.where(below, np.clip((fitted - zero) / (1 - zero + 1e-12), 0, 1), low)
    may_be_zero = below | (pools.pool_value == 0)
    for k, shift in enumerate(_GRID):
        log_zero = log_chance_of_zero(shift)
        chance = may_be_zero * np.exp(log_zero) - low * np.expm1(log_zero)
        log_likelihood[k] = spec.powers @ np.log(chance + 1e-300)

    sd = _SD_IF_MISFIT if family_test(posterior).passed is False else _SD
    gaps = _GRID - np.concatenate(moves)[:, None]
    noise = posterior.rng("zeros").gumbel(size=gaps.shape)
    picked = np.argmax(log_likelihood - (gaps / sd) ** 2 / 2 + noise, axis=1, keepdims=True)
    return np.take_along_axis(gaps, picked, axis=1)


def _log_odds(posterior: Posterior, which: Ints) -> Floats:
    """Those of a positive value, in each of the study's distinct rows."""
    family = continuous_family(posterior.spec.family)
    parts = family.parts(np, posterior.people(which), posterior.values(which))
    return logit(np.clip(sum(np.exp(part.log_share) for part in parts), 1e-12, 1 - 1e-12))
