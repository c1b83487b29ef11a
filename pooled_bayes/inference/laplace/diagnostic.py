"""Whether draws from the Laplace approximation can stand for the posterior."""

from collections.abc import Mapping
from typing import NamedTuple

LEAST_IMPORTANCE_ESS = 50
# The share of their effective size that the draws must keep under the exact likelihood: if they
# are left as they are, and if they are resampled by it.
LEAST_EFFICIENCY = {False: 0.5, True: 0.15}
# Under this, random pools on a steep curve had sds down to half those of NUTS at its low end.
_SAFE_EFFICIENCY = 1 / 3


class Diagnosis(NamedTuple):
    passed: bool
    finding: str


def diagnose(figures: Mapping[str, float], n_draws: int) -> Diagnosis:
    """Judge the `figures` of `LaplaceDraws`."""
    size, efficiency = figures["importance_ess"], figures.get("efficiency")
    converged = bool(figures.get("converged", True))
    passed = size >= min(LEAST_IMPORTANCE_ESS, n_draws) and converged
    finding = (
        f"Importance sampling of the hyperparameters: effective sample size {size:,.0f} "
        f"({LEAST_IMPORTANCE_ESS} needed)."
    )
    if efficiency is not None:
        least = LEAST_EFFICIENCY[bool(figures["corrected"])]
        passed &= efficiency >= least
        finding += (
            f" Weighed by the exact likelihood, the Laplace draws keep {efficiency:.0%} of their "
            f"effective size ({least:.0%} needed)."
        )
        if least <= efficiency < _SAFE_EFFICIENCY:
            finding += (
                " With so little kept, limits can be too narrow where the pools say least. Confirm "
                'them with inference="nuts".'
            )
    if not converged:
        finding += " The search for the mode did not converge."
    return Diagnosis(bool(passed), finding)
