"""The statistics of a group of people, with a model-discrepancy error for what pools cannot
show."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Bools, Floats
from pooled_bayes.answers.mixture import Mixture
from pooled_bayes.errors import InputError
from pooled_bayes.model.families.base import Continuous, Family
from pooled_bayes.validation import several

# These were set on pools of real people's lead, cholesterol, CRP, cotinine, testosterone and MEP,
# and on no other analyte. They are about the least with which the limits of the median and of the
# 5th, 95th and 99th percentiles hold the truth in four studies of five for each analyte.
_CENTRE, _UPPER, _LOWER = 0.08, 0.004, 0.05
# Beyond this, one normal score multiplies a value by over 30. Among the same analytes only
# cotinine's lower half is so spread, at 5 and more, and its estimates are off severalfold.
_MOST_HIDDEN_SCALE = 3.5
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


@dataclass(frozen=True)
class Statistic:
    """`kind` is "mean", "geometric_mean", "quantile" at a probability, or "share" above a value."""

    name: str
    kind: str
    at: float = np.nan

    def draws(self, mixture: Mixture, pool_size: float, error: Floats) -> tuple[Floats, Floats]:
        """Its value over (draws, cells), with `error` times the sd of the model-discrepancy error.

        With it comes the rise of the link value per normal score there, as far as pooling hides it.
        """
        link, hidden = mixture.family.link, np.sqrt(1 - 1 / pool_size)
        if self.kind == "share":
            share = 1 - mixture.distribution(link(self.at))[0]
            scores = -ndtri(np.clip(share.mean(axis=0), 1e-3, 1 - 1e-3))
            hidden_scale = hidden * mixture.slope(scores)
            threshold = link(self.at) - error * discrepancy_sd(scores) * hidden_scale
            return 1 - mixture.distribution(threshold)[0], hidden_scale
        score = ndtri(self.at) if self.kind == "quantile" else 0.0
        value = mixture.quantile(score) if self.kind == "quantile" else mixture.link_mean()
        hidden_scale = hidden * mixture.slope(score)
        sd = discrepancy_sd(score) * hidden_scale * error.any()
        # The error leaves the posterior mean as it is.
        return link.inverse(value + error * sd + link.error_mean(sd**2)), hidden_scale


def is_undetermined(family: Family, hidden_scale: Floats) -> Bools:
    """The cells in which a statistic rests on the family alone."""
    return (hidden_scale.mean(axis=0) > _MOST_HIDDEN_SCALE) & (family.link.name == "log")


def discrepancy_sd(score: Any) -> Floats:
    """The sd, in normal scores, of the error that an inexact family leaves in a quantile."""
    return _CENTRE + _UPPER * np.maximum(score, 0) ** 4 + _LOWER * np.minimum(score, 0) ** 2


def continuous_family(family: Family) -> Continuous:
    if not isinstance(family, Continuous):
        raise InputError(
            f"A response of the {family.name} family has no quantiles or density. Ask for its "
            "mean, with `predict` or `table`."
        )
    return family


def read_statistics(names: Any, above: Any, family: Family) -> list[Statistic]:
    """The statistics that a user named, or else those that suit the family."""
    continuous, logs = isinstance(family, Continuous), family.link.name == "log"
    usual = ["mean", *["geometric_mean"] * logs, "median", "p95"] if continuous else ["mean"]
    thresholds = [] if above is None else np.ravel(np.array(above, dtype=object)).tolist()
    wanted = usual if names is None else several(names)
    wanted += [f"share_above_{str(threshold).removesuffix('.0')}" for threshold in thresholds]
    found = [_read(name) for name in dict.fromkeys(map(str, wanted))]
    if not found:
        raise InputError('`statistics` is empty. Name some, such as ["mean"], or leave it out.')
    for statistic in found:
        if statistic.kind != "mean" and not continuous:
            raise InputError(
                f"A response of the {family.name} family has no {statistic.name!r}. Ask for its "
                '"mean".'
            )
        if statistic.kind == "geometric_mean" and not logs:
            raise InputError(
                f"The {family.name} family allows negative values, so it has no geometric mean. "
                'Fit positive values with family="gengamma", or leave that statistic out.'
            )
        if statistic.kind == "share" and not family.link.lowest < statistic.at < np.inf:
            kind = "positive" if logs else "finite"
            raise InputError(f"A threshold must be a {kind} number; got {statistic.at:g}.")
    return found


def _read(name: str) -> Statistic:
    if name in ("mean", "geometric_mean"):
        return Statistic(name, name)
    if name == "median":
        return Statistic(name, "quantile", 0.5)
    if re.fullmatch(r"p\d+(\.\d+)?", name) and 0 < float(name[1:]) < 100:
        return Statistic(name, "quantile", float(name[1:]) / 100)
    if found := re.fullmatch(f"share_above_({_NUMBER})", name):
        return Statistic(name, "share", float(found[1]))
    raise InputError(
        f'There is no statistic {name!r}. Ask for "mean", "geometric_mean", "median", a '
        'percentile such as "p95" or "p2.5", or a share above a number, such as "share_above_20".'
    )
