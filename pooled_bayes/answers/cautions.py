"""Warnings of what undermines an answer about a population."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats
from pooled_bayes.answers import withholding
from pooled_bayes.answers.statistics import Statistic
from pooled_bayes.errors import format_number, listing, warn
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.residuals import family_test

# In posterior sds of the model's own mean.
_FAR_FROM_MODEL = 2.5


def _impossible_limit(posterior: Posterior, *draws: Floats) -> str | None:
    """The lowest limit, if it is negative though the values seem to be concentrations."""
    if posterior.spec.pools.pool_value.min() <= 0 or posterior.spec.family.link.lowest >= 0:
        return None
    tail = (1 - posterior.level) / 2
    lowest = min(np.nan_to_num(np.quantile(each, tail, axis=0)).min(initial=0) for each in draws)
    return format_number(lowest) if lowest < 0 else None


def caution_on_means(posterior: Posterior, draws: Floats) -> None:
    if lowest := _impossible_limit(posterior, draws):
        warn(
            f"Every pool is positive, but the mean's lower limit reaches {lowest}. If the response "
            'cannot be negative, fit with family="gengamma".'
        )


def caution_on_departures(means: Floats, departures: Floats, cells: pd.DataFrame) -> None:
    """The first two are on the link scale, over (draw, cell). `cells` has each one's labels."""
    with np.errstate(invalid="ignore"):
        far = np.abs(departures.mean(axis=0)) > _FAR_FROM_MODEL * means.std(axis=0)
    if far.any():
        labels = [", ".join(map(str, row)) or "everyone" for row in cells[far].to_numpy()]
        warn(
            f"For {listing(labels)} the pools contradict the model, so the mean was moved towards "
            "them, out of the model's own interval. The model may be too smooth there, or lack a "
            "term. A table with `discrepancy=False` has the model's own means."
        )


def caution_on_distribution(
    posterior: Posterior, what: str, draws: Mapping[Statistic, Floats]
) -> None:
    """For statistics that rest on the family. `what` names them."""
    family, reasons = posterior.spec.family, []
    if lowest := _impossible_limit(posterior, *draws.values()):
        reasons.append(f"Every pool is positive, but the limits reach {lowest}.")
    if (test := family_test(posterior)).passed is False:
        reasons.append(test.finding)
    if reasons:
        positive = posterior.spec.pools.pool_value.min() > 0 and not family.parameters
        remedy = 'Fit with family="gengamma".' if positive else "See `check()` for what to try."
        warn(
            f"These {what} rest on the {family.name} family, which may not suit the data. "
            f"{' '.join(reasons)} {remedy}"
        )
    withheld = {statistic.name: np.isnan(values[0]).sum() for statistic, values in draws.items()}
    if counts := [f"{name} in {count:,}" for name, count in withheld.items() if count]:
        warn(f"Some values are withheld as NaN ({', '.join(counts)}). {withholding.why(posterior)}")
