"""Long stretches of a variable without any data, such as the winters in a series of seasons."""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import IN_DAYS, format_x
from pooled_bayes.errors import counted, warn

# A gap is this many times the usual step between values, which chance alone all but never gives,
# and this share of their range, below which a curve bridges it safely.
_GAP_IN_STEPS, _GAP_IN_RANGE = 12, 0.02
# Gaps among the outermost values are only a thin tail, which the bands show well enough.
_TAIL = 0.02
# So many runs of values, which last under this share of the time between them, are visits.
_FEWEST_VISITS, _BRIEF = 4, 0.25
# A cycle has an off season if it lacks data for this share of its period.
_GAP_IN_PERIOD = 0.4


def _usual_step(values: Floats) -> float:
    """The median step between sorted values. Many brief visits, each with several times or days,
    count as one value each. A season is no visit: it has many values, over some of the range."""
    steps = np.diff(values)
    between = steps > _GAP_IN_STEPS * np.median(steps)
    first, last = values[np.r_[True, between]], values[np.r_[between, True]]
    lasts, has_many = np.median(last - first), values.size >= _GAP_IN_STEPS * first.size
    are_seasons = has_many and lasts > _GAP_IN_RANGE * np.ptp(values)
    if (
        first.size >= _FEWEST_VISITS
        and not are_seasons
        and lasts < _BRIEF * np.median(steps[between])
    ):
        return _usual_step((first + last) / 2)
    return float(np.median(steps))


def gaps(x: Floats) -> Floats:
    """The long stretches without data, such as winters, as rows of (start, end)."""
    values, (low, high) = np.unique(x), np.quantile(x, [_TAIL, 1 - _TAIL])
    long = np.diff(values) > max(
        _GAP_IN_STEPS * _usual_step(values), _GAP_IN_RANGE * np.ptp(values)
    )
    long &= (values[:-1] >= low) & (values[1:] <= high)
    return np.c_[values[:-1][long], values[1:][long]]


def _unseen(x: Floats, period: float | None) -> Floats:
    """The gaps in which a curve rests on no data. If it repeats, other periods may fill them."""
    found = gaps(x)
    if period is None:
        return found
    phases, usual = np.unique(x % period), _usual_step(np.unique(x))

    def longest_step(start: float, end: float) -> float:
        inside = np.sort((phases - start) % period)
        length = min(end - start, period)
        return float(np.diff(np.r_[0, inside[inside < length], length]).max())

    return found[[longest_step(*gap) > _GAP_IN_STEPS * usual for gap in found]]


def warn_of_gaps(
    x: Floats, name: str, period: float | None = None, *, seasonal: bool = False
) -> None:
    """Say where a curve rests on no data. `seasonal` says that the model has a cyclic term."""
    if (found := _unseen(x, period)).size:
        start, end = (format_x(v, name, np.ptp(x)) for v in found[np.diff(found).argmax()])
        advice = (name.endswith(IN_DAYS) and not seasonal) * (
            " For several seasons, a `Model` with cyclic(date) and a term for the year often suits "
            "better than one long curve."
        )
        warn(
            f"There are no pools in {counted(len(found), 'long stretch', 'long stretches')} of "
            f"{name.removesuffix(IN_DAYS)!r}, such as {start} to {end}. The curve there comes from "
            f"the prior, so do not read it; plots leave it out.{advice}"
        )


def one_period(x: Floats, period: float) -> tuple[Floats, Floats]:
    """`x` moved into one period, and the span to draw: the whole period, or if there is a long
    stretch without data, from its end to its start."""
    phases = np.unique(x % period)
    steps = np.diff(phases, prepend=phases[-1] - period)
    if steps.max() <= min(_GAP_IN_STEPS * _usual_step(phases), _GAP_IN_PERIOD * period):
        return x % period, np.array([0, period])
    start = phases[steps.argmax()]
    moved = start + (x % period - start) % period
    return moved, moved
