"""What two-stage testing costs, and how often it is right."""

from typing import Any

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.screening.cells import PARAMETERS

CHARACTERISTICS = ("tests_per_person", "accuracy", "ppv", "npv")
QUANTITIES = (*PARAMETERS, *CHARACTERISTICS)


def characteristics(theta: Any, sizes: Ints, n_pools: Floats) -> Any:
    """E(T), E(C), PPV and NPV on a last axis, when every positive pool is retested in full.

    Sizes count by their people. A specimen tested alone is not retested. θ may be complex.
    """
    p, se, sp = (theta[..., k, None] for k in range(3))
    share, pooled = sizes * n_pools / (sizes @ n_pools), sizes > 1
    others_clean = (1 - p) ** (sizes - 1)
    # The chance that the pool of a member who is not infected tests positive.
    flagged = (1 - sp) * others_clean + se * (1 - others_clean)
    tests = (1 / sizes + pooled * (p * se + (1 - p) * flagged)) @ share
    found = np.where(pooled, se**2, se)
    accused = np.where(pooled, flagged, 1) * (1 - sp)
    true_positive, false_negative = (p * found) @ share, (p * (1 - found)) @ share
    false_positive, true_negative = ((1 - p) * accused) @ share, ((1 - p) * (1 - accused)) @ share
    return np.stack(
        [
            tests,
            1 - false_positive - false_negative,
            _share_right(true_positive, false_positive),
            _share_right(true_negative, false_negative),
        ],
        axis=-1,
    )


def quantities(theta: Any, sizes: Ints, n_pools: Floats) -> Any:
    """θ followed by its characteristics."""
    return np.concatenate([theta, characteristics(theta, sizes, n_pools)], axis=-1)


def _share_right(right: Any, wrong: Any) -> Any:
    """Where no such call is ever made, none is wrong."""
    calls = right + wrong
    return 1 - wrong / np.where(calls.real > 0, calls, 1)
