"""Whether draws from the Laplace approximation, or their correction, can stand for the
posterior."""

from collections.abc import Mapping
from typing import NamedTuple

LEAST_IMPORTANCE_ESS = 50
# The share of their effective size that weighted draws must keep, up to each Pareto k. The usual
# limit of 0.7 suffices only for weights that are nearly even: uneven ones then miss a tail.
_LEAST_EFFICIENCY = {0.6: 0.2, 0.7: 0.6}
MOST_K, EVEN = max(_LEAST_EFFICIENCY.items())
# The effective sizes of Markov chains: for the means and coefficients, and for the hyperparameters.
LEAST_ESS, LEAST_OTHER_ESS = 400, 100


class Diagnosis(NamedTuple):
    passed: bool
    finding: str


def diagnose(figures: Mapping[str, float], n_draws: int) -> Diagnosis:
    """Judge the `figures` of `LaplaceDraws`. docs/storage.md lists them."""
    return (
        _of_chains(figures, n_draws) if "chain_draws" in figures else _of_weights(figures, n_draws)
    )


def wanted_sizes(n_draws: int) -> tuple[float, float]:
    """The effective sizes that chains must reach. Whoever asks for few draws asks for less."""
    share = min(n_draws / (4 * LEAST_ESS), 1)
    return share * LEAST_ESS, share * LEAST_OTHER_ESS


def _of_chains(figures: Mapping[str, float], n_draws: int) -> Diagnosis:
    (main, other), sizes = wanted_sizes(n_draws), (figures["ess"], figures["other_ess"])
    return Diagnosis(
        bool(sizes[0] >= main and sizes[1] >= other),
        "Hamiltonian Monte Carlo corrected the Laplace approximation: effective sample size "
        f"{sizes[0]:,.0f} ({main:.0f} needed), and {sizes[1]:,.0f} for the hyperparameters "
        f"({other:.0f} needed).",
    )


def _of_weights(figures: Mapping[str, float], n_draws: int) -> Diagnosis:
    size, own_k = figures["importance_ess"], figures.get("importance_k")
    converged = bool(figures.get("converged", True))
    passed = converged and size >= min(LEAST_IMPORTANCE_ESS, n_draws) and (own_k or 0) <= MOST_K
    finding = (
        f"Importance sampling of the hyperparameters: effective sample size {size:,.0f} "
        f"({LEAST_IMPORTANCE_ESS} needed){_tail(own_k)}."
    )
    if (efficiency := figures.get("efficiency")) is not None:
        k = figures.get("pareto_k")
        needed = [share for most, share in _LEAST_EFFICIENCY.items() if (k or 0) <= most]
        passed = passed and bool(needed) and efficiency >= needed[0]
        finding += (
            f" Weighed by the exact likelihood, the draws keep {efficiency:.0%} of their effective "
            f"size{f' ({needed[0]:.0%} needed)' if needed else ''}{_tail(k)}."
        )
    if not converged:
        finding += " The search for the mode did not converge."
    return Diagnosis(passed, finding)


def _tail(k: float | None) -> str:
    return "" if k is None else f", Pareto k {k:.2f} (limit {MOST_K})"
