"""The fewest people who reach a precision."""

from collections.abc import Callable

import numpy as np

# An sd falls as n^−1/2 at best. It falls more slowly for a curve, and hardly at all once it is
# held up by something that more people do not reduce; below the least rate the search gives up.
_RATES = (0.05, 0.6)
# An expected sd has a Monte Carlo error of about 1%, so a closer search would follow noise.
_CLOSE = 0.98
_MOST_STEPS = 8
# One step multiplies the people by at most this, since the rate is only known nearby.
_LONGEST_STEP = 8.0


def fewest_people(shortfall: Callable[[int], float], start: int, most: int) -> int | None:
    """About the least n with ``shortfall(n) <= 1``, or None if there is none up to `most`.

    `shortfall` is an sd over the wanted one, and is infinite if n is too small to fit the model.
    """
    found: dict[int, float] = {}
    n, rate, last = min(start, most), 0.5, None
    for _ in range(_MOST_STEPS):
        found[n] = ratio = shortfall(n)
        enough = min((k for k, v in found.items() if v <= 1), default=None)
        short = max((k for k, v in found.items() if v > 1 and k < (enough or np.inf)), default=0)
        if _CLOSE <= ratio <= 1 or (enough and short >= _CLOSE * enough - 1) or short == most:
            break
        if last and np.isfinite(ratio * found[last]) and abs(np.log(n / last)) > 0.3:
            rate = np.log(found[last] / ratio) / np.log(n / last)
            if rate < _RATES[0] and not enough and ratio * _CLOSE > 1 and n > 2 * last:
                break
        step = (ratio / np.sqrt(_CLOSE)) ** (1 / np.clip(rate, *_RATES))
        last, n = n, min(int(np.ceil(n * np.clip(step, 1 / _LONGEST_STEP, _LONGEST_STEP))), most)
        if enough and not short < n < enough:
            n = int(np.ceil(np.sqrt(max(short, 1) * enough)))
    return min((k for k, v in found.items() if v <= 1), default=None)
