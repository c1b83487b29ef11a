"""A pool of people in two parts, given how many of its members are in the upper one.

The count is approximated by a binomial of the same mean and variance. Given the count, the pool is
approximated by so many like members, as a pool of one part is. Both are exact for a hurdle whose
members are alike.
"""

from typing import Any, NamedTuple

import numpy as np

from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.law import IMPOSSIBLE, TwoPartLaw, log_sigmoid, log_sum_exp

_TINY = 1e-12


class TwoPartPool(NamedTuple):
    """All that a pool's law takes from the predictors. The first three are as in `Summary`.

    `log_dispersion` and `separation_gap` are net of what the family derives from the location, so
    the law follows when that alone is moved.

    Attributes
    ----------
    log_size
        The logarithm of the count's number of trials.
    size
        The number of members.
    unevenness
        The squared coefficient of variation of what the members would add if in the upper part.
    separation_gap
        What the pool's separation of the parts has beyond that of a person with its mean.
    """

    location: Any
    log_dispersion: Any
    log_size: Any
    size: Any
    unevenness: Any
    separation_gap: Any


def summarise(family: TwoPartLaw, ops: Any, people: Summary, values: Values) -> TwoPartPool:
    math, (upper, *lower) = ops.math, family.parts(ops.math, people, values)
    share, level = math.exp(upper.log_share), math.exp(upper.law.location - family.center)
    count, squares = ops.total(share, 0), ops.total(share * share, 0)
    log_odds = math.log(squares) - math.log(ops.total(-share * math.expm1(upper.log_share), 0))
    of_upper = total = ops.total(share * level)
    for part in lower:
        of_lower = ops.total(math.exp(part.log_share + part.law.location - family.center))
        total = total + of_lower
    location, gap = family.center + math.log(total), 0 * total
    if lower:
        gap = math.log(of_upper / of_lower) - log_odds - family.separation(math, location, values)
    return TwoPartPool(
        location,
        family.log_odds(location, log_odds, values),  # that map is its own inverse
        math.log(count * count / squares),
        ops.total(1 + 0 * share, 0),
        count * ops.total(share * level * level, 2) / of_upper**2 - 1,
        gap,
    )


class Counts(NamedTuple):
    """Log probabilities, and the pool's law given each: that all members are zero, that some are
    not but none is in the upper part, and of each count from 1 on, on a new first axis."""

    log_zero: Any
    log_none: Any
    none: Summary
    log_some: Any
    some: Summary


def counts(family: TwoPartLaw, math: Any, pool: Any, values: Values, largest: int) -> Counts:
    """`largest` is the size of the largest pool."""
    count = np.arange(1.0, largest + 1).reshape(-1, *[1] * np.ndim(pool.location))
    log_odds = family.log_odds(pool.location, pool.log_dispersion, values)
    trials_left = math.maximum(math.exp(pool.log_size) + 1 - count, _TINY)
    log_some = math.cumsum(math.log(trials_left / count), axis=0) + count * log_odds
    log_some = log_some + IMPOSSIBLE * (count > pool.size)
    log_none = -math.logaddexp(0.0, log_sum_exp(math, log_some))
    log_some = log_some + log_none
    log_mean_count = log_sum_exp(math, log_some + np.log(count))

    # Which members are in the upper part is unknown, and adds to the variance unless all are.
    filled = math.minimum(count / pool.size, 1.0)
    spread = math.log1p(math.maximum(pool.unevenness, 0.0) * (1 - filled))
    upper = Summary(
        pool.location + np.log(count) - log_mean_count,
        math.log(math.exp(values["log_upper_dispersion"]) + spread),
        math.log(count / (1 + math.maximum(pool.unevenness, 0.0))) + spread,
    )
    if family.lower is None:
        never = IMPOSSIBLE + 0 * log_none
        return Counts(log_none, never, Summary(pool.location), log_some, _at_least_one(math, upper))

    of_totals = log_odds + pool.separation_gap + family.separation(math, pool.location, values)
    rest = math.maximum(pool.size - count, _TINY)
    log_mean_rest = math.logaddexp(
        log_none + math.log(pool.size), log_sum_exp(math, log_some + math.log(rest))
    )
    each = pool.location + log_sigmoid(math, -of_totals) - log_mean_rest
    uneven = math.log1p(math.maximum(pool.unevenness, 0.0))

    log_zero_share = family.log_zero_share(math, values)

    def lower(number: Any) -> Summary:
        log_dispersion = values["log_lower_dispersion"] + 0 * each
        log_size = math.log(-number * math.expm1(log_zero_share)) - uneven
        return _at_least_one(math, Summary(each + math.log(number), log_dispersion, log_size))

    upper = upper._replace(location=upper.location + log_sigmoid(math, of_totals))
    some = _sum_of(math, _at_least_one(math, upper), lower(rest))
    log_all_zero = pool.size * log_zero_share
    log_any = math.log(-math.expm1(log_all_zero))
    none = lower(pool.size / math.exp(log_any))
    return Counts(log_none + log_all_zero, log_none + log_any, none, log_some, some)


def _at_least_one(math: Any, law: Summary) -> Summary:
    return law._replace(log_size=math.maximum(law.log_size, 0.0))


def _sum_of(math: Any, one: Summary, other: Summary) -> Summary:
    """As in `PositiveFamily.mix`, the dispersions are weighted by the squared parts."""
    location = math.logaddexp(one.location, other.location)
    squares = [math.exp(2 * (law.location - location) - law.log_size) for law in (one, other)]
    variance = squares[0] * math.exp(one.log_dispersion)
    variance = variance + squares[1] * math.exp(other.log_dispersion)
    total = squares[0] + squares[1]
    return Summary(location, math.log(variance / total), -math.log(total))
