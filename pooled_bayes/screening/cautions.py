"""What must be said beside a likelihood estimate, so that it is not taken for a plain answer."""

from pooled_bayes._types import Floats
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.goodness import GoodnessOfFit
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.screening.maximum import Maximum, drop_for, entry

_PLAUSIBLE_SPECIFICITY = 0.9


def cautions(maximum: Maximum, goodness: GoodnessOfFit, interval: str) -> list[str]:
    """All that applies to this estimate, the gravest first."""
    notes = [_on_boundary(maximum, interval), _pooled_by_covariate(maximum)]
    return [*model_cautions(maximum, goodness), *filter(None, notes)]


def model_cautions(maximum: Maximum, goodness: GoodnessOfFit) -> list[str]:
    """Those that apply to a posterior of the same model too."""
    notes = [_low_specificity(maximum), goodness.caution, _undetermined(maximum)]
    return [*assumptions(maximum.likelihood), *filter(None, notes)]


def assumptions(likelihood: Likelihood) -> list[str]:
    """What was assumed of the accuracy, if anything was."""
    if not likelihood.assumed:
        return []
    return [
        f"With no retests, a {' and a '.join(likelihood.assumed)} of 1 "
        f"{'were' if len(likelihood.assumed) > 1 else 'was'} assumed. Give "
        f"{' and '.join(f'`{name}`' for name in likelihood.assumed)} as a number, or as validation "
        'counts (correct, tested). "estimate" learns the accuracy from pool sizes alone, which '
        "dilution or clustering can mislead badly."
    ]


def _low_specificity(maximum: Maximum) -> str | None:
    """Clustering can pass for false positives, and then the counts fit and the answer is wrong."""
    likelihood, (prevalence, _, specificity) = maximum.likelihood, maximum.theta
    if not likelihood.specificity.unknown or specificity >= _PLAUSIBLE_SPECIFICITY:
        return None
    tally = likelihood.tally
    share = tally.count @ tally.cells.hits / likelihood.tests.n_people
    gap = (
        f" It puts the prevalence at {_percent(prevalence)}, while {_percent(share)} retested "
        "positive."
    )
    return (
        f"The specificity is estimated at {specificity:.3f}, which is "
        f"implausibly low for PCR and most laboratory assays.{gap if share else ''} Positives "
        "that cluster in pools, or a stricter cut-off for retests, can pass for false results. "
        "Do not rely on these estimates: give `specificity` from a validation study."
    )


def _undetermined(maximum: Maximum) -> str | None:
    if not any(known.unknown for known in maximum.likelihood.known[1:]):
        return None
    lower, upper = maximum.limits(entry(0), drop_for(0.95))
    if upper - lower < 0.95:
        return None
    return (
        "These tests do not determine the prevalence: a poor assay would explain them at almost "
        "any value. Give `sensitivity` and `specificity`, as numbers or validation counts."
    )


def _on_boundary(maximum: Maximum, interval: str) -> str | None:
    if not maximum.boundary:
        return None
    where = " and ".join(f"{PARAMETERS[k]} {maximum.theta[k]:g}" for k in maximum.boundary)
    advice = (
        'Wald limits are unreliable there; use interval="profile".'
        if interval == "wald"
        else "Rely on the limits there, not on the sd."
    )
    return f"The estimate is on the boundary, at {where}. {advice}"


def _pooled_by_covariate(maximum: Maximum) -> str | None:
    tests = maximum.likelihood.tests
    if tests._random:
        return None
    return (
        f"Pools join people of similar {tests.names['x']!r}, which this estimate ignores: it is "
        "biased if the prevalence varies with it. `fit` allows for that."
    )


def _percent(share: float | Floats) -> str:
    return f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%"
