"""Whether draws from the Laplace approximation, or their correction, can stand for the
posterior."""

from collections.abc import Mapping
from typing import NamedTuple

LEAST_IMPORTANCE_ESS = 50
# The share of their effective size that weighted draws must keep, up to each Pareto k. The usual
# limit of 0.7 suffices only for weights that are nearly even: uneven ones then miss a tail.
_LEAST_EFFICIENCY = {0.6: 0.2, 0.7: 0.6}
MOST_K, EVEN = max(_LEAST_EFFICIENCY.items())
# With this sd of its logarithm, a mean lies about three of its own sds from zero; see `tails`.
MOST_MEMBER_SD = 0.3
# The effective sizes of Markov chains: for the means and coefficients, and for the hyperparameters.
LEAST_ESS, LEAST_OTHER_ESS = 400, 100


class Diagnosis(NamedTuple):
    """`finding` has all the figures, and `reason` says in a few words what failed, if anything."""

    finding: str
    reason: str

    @property
    def passed(self) -> bool:
        return not self.reason


def diagnose(figures: Mapping[str, float], n_draws: int) -> Diagnosis:
    """Judge the `figures` of `LaplaceDraws`. docs/reference/storage.md lists them."""
    return (
        _of_chains(figures, n_draws) if "chain_draws" in figures else _of_weights(figures, n_draws)
    )


def wanted_sizes(n_draws: int) -> tuple[float, float]:
    """The effective sizes that chains must reach. They follow the number of draws that was asked
    for: a quarter of a small one, and a fifth of a large one."""
    share = min(max(n_draws / (5 * LEAST_ESS), 1.0), n_draws / (4 * LEAST_ESS))
    return share * LEAST_ESS, share * LEAST_OTHER_ESS


def _of_chains(figures: Mapping[str, float], n_draws: int) -> Diagnosis:
    (main, other), sizes = wanted_sizes(n_draws), (figures["ess"], figures["other_ess"])
    return Diagnosis(
        "Hamiltonian Monte Carlo corrected the Laplace approximation: effective sample size "
        f"{sizes[0]:,.0f} ({main:.0f} needed), and {sizes[1]:,.0f} for the hyperparameters "
        f"({other:.0f} needed).",
        "" if sizes[0] >= main and sizes[1] >= other else "the chains mix too slowly",
    )


def _of_weights(figures: Mapping[str, float], n_draws: int) -> Diagnosis:
    size, own_k = figures["importance_ess"], figures.get("importance_k")
    finding, reason = (
        (
            f"Importance sampling of the hyperparameters: effective sample size {size:,.0f} "
            f"({LEAST_IMPORTANCE_ESS} needed){_tail(own_k)}."
        ),
        "",
    )
    if size < min(LEAST_IMPORTANCE_ESS, n_draws) or (own_k or 0) > MOST_K:
        reason = "the posterior of the smoothing parameters and variances is far from normal"
    if (efficiency := figures.get("efficiency")) is not None:
        k = figures.get("pareto_k")
        needed = next((share for most, share in _LEAST_EFFICIENCY.items() if (k or 0) <= most), 0)
        finding += (
            f" Weighed by the exact likelihood, the draws keep {efficiency:.0%} of their effective "
            f"size ({needed or EVEN:.0%} needed){_tail(k)}."
        )
        if not needed or efficiency < needed:
            reason = "its draws do not match the exact likelihood closely enough"
    if (sd := figures.get("member_sd", 0.0)) > MOST_MEMBER_SD:
        finding += (
            f" Some members' linear predictors have an sd of {sd:.2f} relative to their pools' "
            f"(limit {MOST_MEMBER_SD})."
        )
        reason = "the means of some people are so uncertain that the posterior has a long tail"
    if not figures.get("converged", True):
        finding += " The search for the mode did not converge."
        reason = "the search for the mode did not converge"
    return Diagnosis(finding, reason)


def _tail(k: float | None) -> str:
    return "" if k is None else f", Pareto k {k:.2f} (limit {MOST_K})"
