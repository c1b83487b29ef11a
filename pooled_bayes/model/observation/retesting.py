"""Whether the members who were retested were picked without further knowledge of them."""

import numpy as np
from scipy.special import ndtr

from pooled_bayes._types import Floats
from pooled_bayes.model.observation.base import Misfit

# With less variance than this in the count of pools, the normal approximation is poor.
_LEAST_VARIANCE = 2.0


def misfit_of_retests(hits: Floats, misses: Floats, chance: Floats) -> Misfit | None:
    """For pools that retested only some members: their positive and negative retests, and the
    `chance` of any positive one over (draw, pool).

    A protocol that stops at the first positive always finds one, and its likelihood is right.
    """
    stops_at_first = hits.max() == 1 and np.unique(misses[hits == 1]).size > 2
    due, variance = chance.sum(axis=1), np.sum(chance * (1 - chance), axis=1)
    if stops_at_first or np.median(variance) < _LEAST_VARIANCE:
        return None
    seen = np.count_nonzero(hits)
    score = float(np.median((seen - due) / np.sqrt(variance)))
    return Misfit(
        float(2 * ndtr(-abs(score))),
        f"Of {hits.size:,} positive pools that retested only some members, {seen:,} had a positive "
        f"retest against {due.mean():,.1f} expected",
        "The retested members were picked by further tests, such as of smaller pools, so the "
        "prevalence is too high. Enter every test, with a row for each specimen in it, and name "
        "the specimens in `specimen`."
        if score > 0
        else "Check the accuracy that was given, and how members were picked for a retest.",
    )
