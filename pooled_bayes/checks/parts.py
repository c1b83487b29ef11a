"""A posterior's check, and the parts of it that all topics have."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import IN_DAYS, format_x
from pooled_bayes.inference.stack import diagnostic

# The chance that a sound fit fails one comparison, over all the points compared.
_FALSE_ALARM = 0.001


@dataclass(frozen=True, kw_only=True)
class Part:
    """One part of a check. `passed` is None when it does not apply to the fit."""

    name: str
    passed: bool | None
    finding: str
    advice: str = ""
    figures: dict[str, float]

    @property
    def verdict(self) -> str:
        return "not checked" if self.passed is None else "passed" if self.passed else "FAILED"

    @property
    def text(self) -> str:
        return f"{self.finding} {self.advice}" if self.passed is False else self.finding


@dataclass(frozen=True, kw_only=True, repr=False)
class Check:
    """Whether a posterior can be trusted. It prints as a report.

    `passed` is the verdict. Each of its `parts` has `name`, `passed`, `finding`, `advice` and
    `figures`. They are `sampler`, `exactness` and `agreement`, and for a pooled regression also
    `family`, `residuals` and `terms`.
    """

    sampler: Part
    exactness: Part
    agreement: Part
    family: Part | None = None
    residuals: Part | None = None
    terms: Part | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        """The parts that this kind of fit has."""
        return tuple(part for part in vars(self).values() if part is not None)

    @property
    def passed(self) -> bool:
        return all(part.passed is not False for part in self.parts)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [
            fill(
                f"{p.name}: {p.verdict}. {p.text}",
                96,
                initial_indent="  ",
                subsequent_indent="    ",
            )
            for p in self.parts
        ]
        return "\n".join([f"Check {'passed' if self.passed else 'FAILED'}", *lines])

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li><b>{p.name}: {p.verdict}.</b> {escape(p.text)}</li>" for p in self.parts
        )
        return f"<p><b>Check {'passed' if self.passed else 'FAILED'}</b></p><ul>{items}</ul>"


def not_checked(name: str, reason: str) -> Part:
    return Part(name=name, passed=None, finding=reason, figures={})


def critical_value(n_comparisons: int) -> float:
    """How many standard errors the largest of so many gaps may reach by chance."""
    return float(-ndtri(_FALSE_ALARM / 2 / n_comparisons))


def check_exactness(scores: Floats, against: str, *, independent: bool = False) -> Part:
    """Judge draws of shape (chain, draw, point), less their exact mean and over their exact sd."""
    moments = xr.DataArray(
        np.concatenate([scores, scores**2 - 1], axis=-1), dims=("chain", "draw", "point")
    )
    count, n_points = scores[..., 0].size, scores.shape[-1]
    # Known variances, 1 and 2, keep a wrong spread from excusing itself with a wide error.
    effective = np.full(2 * n_points, float(count))
    if not independent:
        found = np.nan_to_num(diagnostic("ess", moments, method="mean"))
        effective = np.clip(found, min(count, 50), count)
    mean, square = np.split(moments.to_numpy().mean(axis=(0, 1)), 2)
    # The cube root of a mean square is close to normal (Wilson and Hilferty).
    errors = np.r_[mean, 3 * (np.cbrt(square + 1) - 1) / np.sqrt(2)] * np.sqrt(effective)
    worst, allowed = float(np.abs(errors).max()), critical_value(2 * n_points)
    shift, ratio = np.abs(mean).max(), np.sqrt(np.maximum(square + 1 - mean**2, 0))
    return Part(
        name="Exactness",
        passed=bool(worst <= allowed),
        finding=f"Against {against}, the mean is off by at most {shift:.2f} sd and the sd is "
        f"{ratio.min():.2f} to {ratio.max():.2f} times as large: {worst:.1f} Monte Carlo errors, "
        f"of {allowed:.1f} allowed.",
        advice="The draws are not from this model's posterior. Fit again with more `tune`.",
        figures={"errors": worst, "allowed": allowed, "shift": float(shift)},
    )


@dataclass(frozen=True, eq=False)
class Reference:
    """A reference estimator's gap from the posterior at some points, in standard errors."""

    name: str
    x: Floats
    errors: Floats
    x_name: str | None = None


def check_agreement(
    references: list[Reference], x_name: str, advice: str, others: Sequence[tuple[bool, str]] = ()
) -> Part:
    """Fail if a reference estimator is further from the posterior than chance allows, or if one of
    the `others`, a verdict with its finding, says so. NaN is no verdict."""
    references = [reference for reference in references if np.isfinite(reference.errors).any()]
    notes = [finding for _, finding in others if finding]
    if not references and not notes:
        return not_checked("Agreement", "No valid estimator has a value to compare with.")
    findings, worst = [], 0.0
    allowed = critical_value(
        sum(int(np.isfinite(reference.errors).sum()) for reference in references) or 1
    )
    for reference in references:
        at, name = int(np.nanargmax(np.abs(reference.errors))), reference.x_name or x_name
        gap = float(reference.errors[at])
        worst = max(worst, abs(gap))
        point = format_x(float(reference.x[at]), name, float(np.ptp(reference.x)))
        findings.append(
            f"Largest difference from {reference.name}: {abs(gap):.1f} standard errors "
            f"{'above' if gap > 0 else 'below'} the posterior, at {name.removesuffix(IN_DAYS)} "
            f"{point} (limit {allowed:.1f})."
        )
    return Part(
        name="Agreement",
        passed=worst <= allowed and all(passed for passed, _ in others),
        finding=" ".join(findings + notes),
        advice=advice,
        figures={"errors": worst, "allowed": allowed},
    )
