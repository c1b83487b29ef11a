"""The pools' quantile residuals, and whether the family fits them.

At a draw from the posterior the residuals are independent and standard normal, if the model is
right (Johnson, 2007, Bayesian model assessment using pivotal quantities). A test takes the median
of its statistic over some draws, which makes it conservative.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtrc, eval_legendre, ndtr

from pooled_bayes._types import Floats
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.posterior.core import Posterior, remembered

# The chance that a right model fails a test of its residuals, at most.
FALSE_ALARM = 0.005
# Among many thousands of pools, any real population is told from any family. A misfit counts only
# if its chi-squared is at least this share of their number: about a twentieth of an sd.
_NEGLIGIBLE = 0.0025
# A flexible family bends to take in one wrong value. So the most extreme pool is pointed out well
# before it fails the test: if a right model would have one like it with at most this probability.
_WORTH_A_LOOK = 0.1
# Pools times draws, and the least and the most draws.
_VALUES, _DRAWS = 500_000, (20, 80)


@remembered
def some_pools(posterior: Posterior) -> list[tuple[Summary, Values]]:
    """The pools' laws at some draws. A large study's posterior is narrow, so it takes fewer."""
    count = int(np.clip(_VALUES // posterior.spec.pools.n_pools, *_DRAWS))
    return list(posterior.pools(-(-count // posterior.draws.chains)))


def pool_powers(posterior: Posterior) -> Floats:
    """The survey's weight on each of the study's pools."""
    return posterior.spec.powers[: posterior.spec.pools.n_pools]


@remembered
def scores(posterior: Posterior) -> Floats | None:
    """The residuals at some draws, if the model gives each person a law."""
    if posterior.joint or not posterior.per_pool_groups:
        return None
    observation, rng = posterior.spec.observation, posterior.rng("residuals")
    drawn = np.concatenate([observation.scores(rng, *pool) for pool in some_pools(posterior)])
    return None if np.isnan(drawn).all() else np.clip(np.nan_to_num(drawn), -40, 40)


def polynomials(scores: Floats, orders: tuple[int, ...]) -> Floats:
    """Legendre polynomials of the residuals' ranks, on a new first axis. They have variance one,
    and are bounded, so that one pool cannot decide a test."""
    place = 2 * ndtr(scores) - 1
    return np.array([np.sqrt(2 * k + 1) * eval_legendre(k, place) for k in orders])


def p_value(statistic: float, dof: int, powers: Floats) -> float:
    """That of a chi-squared statistic, but at least 0.05 if the misfit is negligible."""
    effective = powers.sum() ** 2 / (powers @ powers)
    tail = float(chdtrc(dof, statistic))
    return tail if statistic - dof > _NEGLIGIBLE * effective else max(tail, 0.05)


def shown(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"


@dataclass(frozen=True)
class FamilyTest:
    """`p_value` is NaN if there is nothing to test. `advice` is the observation's own, if any, and
    `outlier` names a pool whose value is worth a second look."""

    p_value: float
    finding: str
    advice: str = ""
    figures: dict[str, float] = field(default_factory=dict)
    outlier: str = ""

    @property
    def passed(self) -> bool | None:
        return None if np.isnan(self.p_value) else bool(self.p_value >= FALSE_ALARM)


@remembered
def family_test(posterior: Posterior) -> FamilyTest:
    """The observation's own test if it has one, and else that of the residuals' shape."""
    if (residuals := scores(posterior)) is None:
        return FamilyTest(np.nan, "The model does not follow a built-in family.")
    own = posterior.spec.observation.misfit(some_pools(posterior), pool_powers(posterior))
    if own is None:
        return _test_of_shape(posterior, residuals)
    if np.isnan(own.p_value):
        return FamilyTest(own.p_value, own.finding)
    finding = f"{own.finding} ({shown(own.p_value)}; fails below {FALSE_ALARM})."
    return FamilyTest(own.p_value, finding, own.advice)


def shape_p_value(posterior: Posterior) -> float:
    """That of Neyman's smooth test with four terms."""
    residuals, powers = scores(posterior), pool_powers(posterior)
    assert residuals is not None
    parts = polynomials(residuals, (1, 2, 3, 4)) @ powers / np.sqrt(powers @ powers)
    return p_value(float(np.median(np.sum(parts**2, axis=0))), 4, powers)


def _test_of_shape(posterior: Posterior, residuals: Floats) -> FamilyTest:
    """That test, and the most extreme pool."""
    spec, of_shape = posterior.spec, shape_p_value(posterior)
    typical = np.median(residuals, axis=0)
    worst = int(np.argmax(np.abs(typical)))
    # Some pool of a very large study always lies where the family's tail is a little off.
    of_extreme = min(2 * min(typical.size, 2000) * float(ndtr(-abs(typical[worst]))), 1.0)
    combined = min(of_shape / 0.8, of_extreme / 0.2, 1.0)
    centred = typical - typical.mean()
    skewness = float(np.mean(centred**3) / max(centred.std(), 1e-12) ** 3)
    finding = (
        f"Under the {spec.family.name} family the pools' residuals have skewness {skewness:.1f}, "
        f"and the most extreme is {typical[worst]:.1f} sds, in pool "
        f"{spec.pools.pool_labels[worst]} ({shown(combined)}; fails below {FALSE_ALARM})."
    )
    figures = {"skewness": skewness, "extreme": float(typical[worst])}
    has_value = spec.observation.direct_estimates is not None
    outlier = _outlier(posterior, worst) if has_value and of_extreme < _WORTH_A_LOOK else ""
    return FamilyTest(combined, finding, figures=figures, outlier=outlier)


def _outlier(posterior: Posterior, pool: int) -> str:
    spec = posterior.spec
    locations = np.concatenate([law.location[:, pool] for law, _ in some_pools(posterior)])
    expected = spec.family.link.inverse(np.median(locations))
    pools = spec.pools
    below, above = pools.pool_below_limit[pool], pools.pool_above_limit[pool]
    reads = f"is {'below' if below else 'above'} its limit of" if below or above else "reads"
    suspect = "its flag for a mistake" if below or above else "that value for a typing error"
    return (
        f"Pool {pools.pool_labels[pool]} {reads} {pools.pool_value[pool]:.4g}, where the "
        f"model expects about {expected:.3g}. Look at {suspect} or wrong units."
    )
