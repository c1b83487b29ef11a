"""The cells in which a statistic would rest on the family alone, and is given as NaN."""

import numpy as np
from scipy.special import ndtr

from pooled_bayes._types import Bools, Floats
from pooled_bayes.answers.mixture import Mixture
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.residuals import family_test

# The rise of log Y per normal score that pooling may hide. At the first, one score multiplies a
# value by over 30. Among the analytes that set the model discrepancy, only cotinine's lower half is
# so spread, and its estimates are off severalfold. The second holds if the family fails its check.
_MOST_HIDDEN_SCALE, _MOST_IF_MISFIT = 3.5, 2.0
# A quantile is in the gap between two parts if it is within this many normal scores of it: six
# points at the median, which is about what the parts' shares are uncertain by.
_AROUND = 0.15
# The share of a cell that a normal distribution may put below zero, if no one is.
_MOST_NEGATIVE = 0.02


def is_hidden(posterior: Posterior, hidden_scale: Floats) -> Bools:
    """Whether a pool's higher members drown out the people at a statistic."""
    scale = hidden_scale.mean(axis=0) * (posterior.spec.family.link.lowest == 0)
    misfit = np.any(scale > _MOST_IF_MISFIT) and family_test(posterior).passed is False
    return scale > (_MOST_IF_MISFIT if misfit else _MOST_HIDDEN_SCALE)


def rise_between_parts(mixture: Mixture, score: float) -> Floats | float:
    """The rise of the link value per normal score, which is steep in the gap between two parts.

    If their shares are so uncertain that the quantile may lie in either, it is the whole way from
    the middle of one to that of the other.
    """
    if len(mixture.parts) == 1:
        return 0.0
    low, high = (mixture.quantile(score + step) for step in (-_AROUND, _AROUND))
    rise = np.subtract(high, low, out=np.zeros(low.shape), where=low > -np.inf)
    share = mixture.parts[0].share
    if (in_either := np.abs(share.mean(axis=0) - ndtr(-score)) < 2 * share.std(axis=0)).any():
        upper, lower = (part.average(part.quantiles(np.zeros(1))[0]) for part in mixture.parts)
        rise = np.maximum(rise, in_either * (upper - lower))
    return rise / (2 * _AROUND)


def has_impossible_people(posterior: Posterior, mixture: Mixture) -> Bools | bool:
    """Whether the family has people below zero, where the pools show a bound at zero."""
    lowest, link = posterior.spec.pools.pool_value.min(), posterior.spec.family.link
    if link.lowest == 0 or lowest < 0 or not posterior.describes_everyone:
        return False
    negative = mixture.distribution(0.0)[0].mean(axis=0) > _MOST_NEGATIVE
    return negative & bool(negative.any() and (lowest == 0 or not family_test(posterior).passed))


def why(posterior: Posterior) -> str:
    """The reason for any withheld value, and the remedy."""
    family = posterior.spec.family
    if family.link.lowest < 0:
        remedy = "hurdle" if posterior.spec.pools.pool_value.min() == 0 else "auto"
        return (
            f"No pool is negative, but the {family.name} family puts many people below zero. Use "
            f'the means, or fit with family="{remedy}".'
        )
    misfit = not family.one_part and family_test(posterior).passed is False
    return (
        "People differ so widely that a pool's value comes from its highest members and does not "
        "show the others. Use the mean or a higher percentile, or measure some people singly."
        + ' If people are of two kinds, try family="mixture".' * misfit
        + " For a percentile between two kinds of people, ask for the share above a threshold."
        * bool(family.one_part)
    )
