"""Warnings about numbers that are valid as they stand, but probably mean something else."""

from itertools import product

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import IN_DAYS, name_points, warn_of_calendar_codes
from pooled_bayes.data.pools import COVARIATE, Pools
from pooled_bayes.errors import counted, format_number, warn

# What questionnaires and statistical packages write for "refused", "unknown" and the like.
_WIDE_CODES = [int(d * n + last) for n in range(6) for d, last in ("77", "88", "97", "98", "99")]
_CODES = np.array(
    [*_WIDE_CODES, *(-code for code in _WIDE_CODES), *range(-6, 0), 99.9, 99.99, 999.9, 999.99]
)
# At most so many distinct values at an end can be strays, and so many next to them give the
# spacing.
_MOST_STRAYS, _NEIGHBOURS = 3, 5
# A limit is too low if chance would leave so wide a gap above it less often than this.
_FALSE_ALARM = 1e-4
# Nor does a narrower gap matter, or one that few pools lie below.
_LEAST_GAP, _FEWEST_CENSORED = 1.25, 3
_MOST_LEVELS = 12
# The lowest value is a substitute if so many pools have it, and so many times as many as any other.
_FEWEST_TIED, _MORE_TIED = 8, 4


def _ends(distinct: Floats) -> list[tuple[Floats, Floats, float]]:
    """Each way to take a few values off one end: those, the others from the nearest, and the
    gap."""
    return [
        (ordered[:k], ordered[k:], abs(ordered[k] - ordered[k - 1]))
        for ordered in (distinct, distinct[::-1])
        for k in range(1, min(_MOST_STRAYS, distinct.size - 2) + 1)
    ]


def missing_codes(values: Floats) -> Floats:
    """The values such as 999 or −9 that lie well apart from all others."""
    present = values[~np.isnan(values)]
    if not present.size or not np.isin([present.min(), present.max()], _CODES).any():
        return np.zeros(0)
    found = [
        end
        for end, rest, gap in _ends(np.unique(present))
        if np.isin(end, _CODES).all()
        and gap > max(np.ptp(rest) / 4, 3 * np.ptp(rest[:_NEIGHBOURS]))
    ]
    return np.unique(np.concatenate([np.zeros(0), *found]))


def warn_of_missing_codes(name: str, values: Floats) -> None:
    if (codes := missing_codes(values)).size:
        _warn_of_apart(name, values, codes, "")


def warn_of_codes(name: str, values: Floats) -> None:
    """Warn of codes for missing values or for dates."""
    warn_of_calendar_codes(name, values)
    warn_of_missing_codes(name, values)


def warn_of_strays(name: str, values: Floats) -> None:
    """Warn of a few values that leave the others under a third of a curve's axis."""
    distinct = np.setdiff1d(values, missing_codes(values))
    found = [end for end, rest, gap in _ends(distinct) if gap > 2 * np.ptp(rest)]
    strays = np.unique(np.concatenate([np.zeros(0), *found]))
    if strays.size and np.isin(values, strays).mean() <= 0.05:
        advice = " If it is real, a curve spends its detail on the empty stretch: try a logarithm."
        _warn_of_apart(name, values, strays, advice * (not name.endswith(IN_DAYS)))


def _warn_of_apart(name: str, values: Floats, apart: Floats, advice: str) -> None:
    picked = np.isin(values, apart)
    ends = np.array([np.nanmin(values[~picked]), np.nanmax(values[~picked])])
    warn(
        f"{name.removesuffix(IN_DAYS)!r} is {_written(apart, name)} in "
        f"{counted(int(picked.sum()), 'place')}, and otherwise runs from "
        f"{_written(ends[:1], name)} to {_written(ends[1:], name)}. If that is a mistake or a code "
        f"for a missing value, correct it or list it in `na_values`.{advice}"
    )


def _written(points: Floats, name: str) -> str:
    dated = name.endswith(IN_DAYS)
    return name_points(points, name) if dated else ", ".join(f"{p:.7g}" for p in points)


def warn_of_responses(pools: Pools) -> None:
    """Warn of codes among the pools' values, and of a limit that they belie."""
    name, measured = pools.names["response"], pools.uncensored_values
    warn_of_missing_codes(name, measured)
    _warn_of_negated_limits(name, measured[~np.isin(measured, missing_codes(measured))])
    _warn_of_substituted_limits(name, measured)
    _warn_of_distant_limits(pools)


def count_substitutes(values: Floats) -> int:
    """Laboratories write one number, such as the limit over √2, for every value below the limit.
    Rounding makes ties too, but at the other values as well."""
    distinct, counts = np.unique(values, return_counts=True)
    if distinct.size <= _NEIGHBOURS or distinct[0] <= 0:
        return 0
    return int(counts[0]) if counts[0] >= max(_FEWEST_TIED, _MORE_TIED * counts[1:].max()) else 0


def _warn_of_substituted_limits(name: str, values: Floats) -> None:
    if count := count_substitutes(values):
        warn(
            f"{name!r} is exactly {values.min():.4g}, its lowest value, in "
            f"{counted(count, 'pool')}. If that stands for a value below the detection "
            "limit, flag those pools with `below_limit`, and give the limit as `detection_limit`. "
            "Otherwise it is taken as measured, and the estimates there are far too certain."
        )


def _warn_of_negated_limits(name: str, values: Floats) -> None:
    """Some databases write a value below the limit 0.004 as −0.004.

    True values on both sides of zero mingle in size. Negated limits are smaller than every measured
    value, and they repeat, or else are too many for chance.
    """
    sizes, others = -values[values < 0], values[values >= 0]
    smallest = np.unique(sizes[sizes <= others.min(initial=np.inf)], return_counts=True)
    repeated = smallest[1].max(initial=0) >= 2 and smallest[0].size <= _MOST_STRAYS
    if repeated or (others.size >= 5 and smallest[1].sum() >= max(10, sizes.size / 2)):
        limit = format_number(smallest[0][smallest[1].argmax()])
        warn(
            f"{name!r} is negative in {counted(sizes.size, 'pool')}, such as -{limit}, and no "
            f"other value is nearer to zero. If -{limit} means below the detection limit {limit}, "
            "set `negative_limits`. Without it, those values are taken as measured."
        )


def _warn_of_distant_limits(pools: Pools) -> None:
    """Warn if the measured values begin far from a stated limit, which is then not the real one.

    Limits differ between surveys and laboratories, so each column's few levels are looked at too.
    """
    sides = 1.0 * pools.pool_above_limit - pools.pool_below_limit
    if np.count_nonzero(sides) < _FEWEST_CENSORED or not (pools.pool_value > 0).all():
        return
    subsets = {"": np.arange(pools.n_pools)}
    for name, column in pools.table.items():
        if column.nunique() <= _MOST_LEVELS:
            for level, rows in column.groupby(column, observed=True).indices.items():
                shown = f"{str(name).removeprefix(COVARIATE)} is {str(level).removesuffix('.0')}"
                subsets[f" where {shown}"] = np.unique(pools.pool_index[rows])
    for (where, some), side in product(subsets.items(), (-1, 1)):
        if ends := _distant_limit(pools.pool_value[some], sides[some], side):
            stated, first = (format_number(end, 3) for end in ends)
            warn(
                f"The measured values of {pools.names['response']!r}{where} begin at {first}, far "
                f"{'above' if side < 0 else 'below'} the stated limit of {stated}. A wrong limit "
                f"biases the estimates. If the real one is near {first}, give that "
                + ("as `detection_limit`." if side < 0 else "as those pools' value.")
            )
            return


def _distant_limit(values: Floats, sides: Floats, side: int) -> tuple[float, float] | None:
    """The limit on this side and the nearest measured value, if chance cannot explain their gap."""
    logs = -side * np.log(values)
    nearest = np.unique(logs[sides == 0])[:10]
    if np.sum(sides == side) < _FEWEST_CENSORED or nearest.size < 3:
        return None
    limit = np.quantile(logs[sides == side], 0.9, method="nearest")
    gap = nearest[0] - limit
    # With a density that is level near the limit, the gaps are independent and exponential.
    if gap < np.log(_LEAST_GAP) or (1 + gap / np.ptp(nearest)) ** (1 - nearest.size) > _FALSE_ALARM:
        return None
    return np.exp(-side * limit), np.exp(-side * nearest[0])
