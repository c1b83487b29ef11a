"""The cells in which a statistic would rest on the family alone, and is given as NaN."""

import numpy as np

from pooled_bayes._types import Bools, Floats
from pooled_bayes.answers.mixture import Mixture
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.residuals import family_test

# The rise of log Y per normal score that pooling may hide. At the first, one score multiplies a
# value by over 30. Among the analytes that set the model discrepancy, only cotinine's lower half is
# so spread, and its estimates are off severalfold. The second holds if the family fails its check.
_MOST_HIDDEN_SCALE, _MOST_IF_MISFIT = 3.5, 2.0
# The share of a cell that a normal distribution may put below zero, if no one is.
_MOST_NEGATIVE = 0.02


def is_hidden(posterior: Posterior, hidden_scale: Floats) -> Bools:
    """Whether a pool's higher members drown out the people at a statistic."""
    scale = hidden_scale.mean(axis=0) * (posterior.spec.family.link.lowest == 0)
    misfit = np.any(scale > _MOST_IF_MISFIT) and family_test(posterior).passed is False
    return scale > (_MOST_IF_MISFIT if misfit else _MOST_HIDDEN_SCALE)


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
