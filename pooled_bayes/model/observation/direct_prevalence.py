"""What pools say of their members' one prevalence, with no model."""

import numpy as np
from scipy.special import expit, log_expit

from pooled_bayes._types import Bools, Floats, Ints

_BISECTIONS, _LOG_HAZARDS = 45, (-25.0, 4.0)


def overall_prevalence(size: Ints, result: Floats, accuracy: list[float]) -> tuple[float, Floats]:
    """About the mode of its log odds under a uniform prior, which is finite whatever the results.
    With it comes each pool's chance of testing positive there."""
    (sizes, kind), (se, sp) = np.unique(size, return_inverse=True), accuracy
    log_odds = np.linspace(-20, 8, 561)
    none = np.exp(np.outer(log_expit(-log_odds), sizes))
    chance = np.clip(se - (se + sp - 1) * none, 1e-15, 1 - 1e-15)
    height = np.log(chance) @ np.bincount(kind, result) + log_expit(log_odds)
    height += np.log1p(-chance) @ np.bincount(kind, 1 - result) + log_expit(-log_odds)
    best = int(height.argmax())
    return float(expit(log_odds[best])), chance[best, kind]


def cell_figures(
    cell: Ints, n_cells: int, size: Ints, result: Floats, weight: Floats, accuracy: list[float]
) -> dict[str, Floats]:
    """For pools that each lie in one `cell`, with this sensitivity and specificity."""

    def totals(values: Floats) -> Floats:
        return np.bincount(cell, values, n_cells)

    def rises(hazard: Floats) -> Bools:
        clear, (se, sp) = np.exp(-size * hazard[cell]), accuracy
        positive, negative = (
            se * (1 - clear) + (1 - sp) * clear,
            (1 - se) * (1 - clear) + sp * clear,
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            rate = np.where(result == 1, clear / positive, np.nan_to_num(-clear / negative, nan=-1))
        return totals(weight * size * rate) >= 0

    low, high = (np.full(n_cells, end) for end in _LOG_HAZARDS)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_above = rises(np.exp(middle))
        low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
    people = np.where((people := totals(weight * size)) > 0, people, np.nan)
    estimate = np.where(low > _LOG_HAZARDS[0], -np.expm1(-np.exp(low)), 0)
    return {
        "n_positive": totals(result),
        "direct_mean": estimate + 0 * people,
        "minimum_infection_rate": totals(weight * result) / people,
    }
