"""The statistics of a group of people, with a model-discrepancy error for what pools cannot
show."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.answers.mixture import Mixture
from pooled_bayes.answers.withholding import rise_between_parts
from pooled_bayes.errors import InputError
from pooled_bayes.model.families.base import Family, Measured
from pooled_bayes.validation import several

# These were set on pools of real people's lead, cholesterol, CRP, cotinine, testosterone and MEP,
# and on no other analyte. They are about the least with which the limits of the median and of the
# 5th, 95th and 99th percentiles hold the truth in four studies of five for each analyte.
_CENTRE, _UPPER, _LOWER = 0.08, 0.004, 0.05
# A mixture's lower part has a fixed shape, and shows only in some pools. Its error is so many times
# as large, which was set on cotinine. So is that of low values, if zeros may hide among them.
_OF_LOWER_PART = 3.0
# Below this normal score within that part, so much more is also taken to be hidden.
_SHOWN_FROM = 1.28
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
        if self.kind == "share" and self.at == link.lowest:
            return 1 - mixture.zero, 0 * mixture.zero
        if self.kind == "share":
            sd, slope = _discrepancy_at(mixture, link(self.at))
            return 1 - mixture.distribution(link(self.at) - error * hidden * sd)[0], hidden * slope
        score = ndtri(self.at) if self.kind == "quantile" else 0.0
        value = mixture.quantile(score) if self.kind == "quantile" else mixture.link_mean()
        if not mixture.family.one_part:
            slope = mixture.parts[0].slope(score)
            sd = discrepancy_sd(score) * slope
        elif self.kind == "quantile":
            sd, slope = _discrepancy_at(mixture, np.maximum(value, -700))
            slope = np.maximum(slope, rise_between_parts(mixture, score))
        else:
            upper, lower = (part.share * part.slope(score) for part in mixture.parts)
            slope = upper + _OF_LOWER_PART * lower
            sd = discrepancy_sd(score) * slope
        sd = sd * hidden * error.any()
        # The error leaves the posterior mean as it is.
        return link.inverse(value + error * sd + link.error_mean(sd**2)), hidden * slope


def _discrepancy_at(mixture: Mixture, at: Any) -> tuple[Floats, Floats]:
    """The sd of the error at a link value, and the rise per normal score there. Each part has its
    own, and counts by its density."""
    sds, slopes, heights = [], [], []
    for part, own in zip(mixture.parts, (1, _OF_LOWER_PART), strict=False):
        below, height = part.distribution(at)
        score = ndtri(np.clip(below.mean(axis=0), 1e-3, 1 - 1e-3))
        slope = part.slope(score)
        slopes.append(slope * np.where(score < _SHOWN_FROM, own, 1))
        times = np.where(mixture.family.hides_zeros & (score < 0.5), _OF_LOWER_PART, own)
        sds.append(times * discrepancy_sd(score) * slope)
        heights.append(np.mean(part.share * height, axis=0, keepdims=True) + 1e-300)
    weights = np.array(heights) / np.sum(heights, axis=0)
    return np.sum(weights * sds, axis=0), np.sum(weights * slopes, axis=0)


def discrepancy_sd(score: Any) -> Floats:
    """The sd, in normal scores, of the error that an inexact family leaves in a quantile."""
    return _CENTRE + _UPPER * np.maximum(score, 0) ** 4 + _LOWER * np.minimum(score, 0) ** 2


def continuous_family(family: Family) -> Measured:
    if not isinstance(family, Measured):
        raise InputError(
            f"A response of the {family.name} family has no quantiles or density. Ask for its "
            "mean, with `predict` or `table`."
        )
    return family


def read_statistics(names: Any, above: Any, family: Family) -> list[Statistic]:
    """The statistics that a user named, or else those that suit the family."""
    continuous, logs = isinstance(family, Measured), family.link.name == "log"
    second = ["share_above_0"] if family.has_zeros else ["geometric_mean"] * logs
    usual = ["mean", *second, "median", "p95"] if continuous else ["mean"]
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
        if statistic.kind == "geometric_mean" and family.has_zeros:
            raise InputError(
                f"In the {family.name} family some people are zero, and so is the geometric mean. "
                "Leave that statistic out."
            )
        if statistic.kind == "share":
            check_threshold(statistic.at, family)
    return found


def check_threshold(threshold: float, family: Family) -> None:
    lowest = family.link.lowest
    if not (lowest < threshold < np.inf or (family.has_zeros and threshold == 0)):
        kind = "positive" if lowest == 0 else "finite"
        remedy = ' If some people are exactly zero, fit with family="hurdle".' * (threshold == 0)
        raise InputError(f"A threshold must be one {kind} number; got {threshold:g}.{remedy}")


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
        'percentile such as "p95" or "p2.5", or a share above a number, such as "share_above_0".'
    )
