"""A posterior's check, and the parts of it that all topics have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import IN_DAYS, format_x
from pooled_bayes.inference.stack import diagnostic

MOST_RHAT = 1.01
MOST_OTHER_RHAT = 1.05
LEAST_ESS = 400
MOST_DIVERGENT = 0.001
LEAST_IMPORTANCE_ESS = 50
# The share of their effective size that Laplace draws must keep under the exact likelihood: if they
# are left as they are, and if they are resampled by it.
LEAST_EFFICIENCY = {False: 0.5, True: 0.15}
# Under this, random pools on a steep curve had sds down to half those of NUTS at its low end.
_SAFE_EFFICIENCY = 1 / 3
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
    `family` and `residuals`.
    """

    sampler: Part
    exactness: Part
    agreement: Part
    family: Part | None = None
    residuals: Part | None = None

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


def check_sampler(main: xr.DataArray, others: xr.Dataset, stats: xr.Dataset) -> Part:
    """Judge the chains of the `main` quantity strictly, and those of the `others` by R-hat."""
    rhat = _worst_rhat(main)
    other_rhat = max((_worst_rhat(draws) for draws in others.values()), default=1.0)
    ess = float(np.nan_to_num(diagnostic("ess", main, method="bulk")).min())
    divergent = int(stats["diverging"].sum())
    faults, advice = [], []
    if rhat > MOST_RHAT or other_rhat > MOST_OTHER_RHAT:
        faults.append(f"The chains disagree (R-hat should be at most {MOST_RHAT}).")
    if ess < LEAST_ESS:
        faults.append(f"There are too few effective draws (at least {LEAST_ESS} are needed).")
    if faults:
        advice.append("Raise `draws` and `tune`.")
    if divergent > MOST_DIVERGENT * stats["diverging"].size:
        faults.append("Divergences mean that part of the posterior was missed.")
        advice.append("Raise `target_accept` to 0.99.")
    return Part(
        name="Sampler",
        passed=not faults,
        finding=f"R-hat {rhat:.3f} ({other_rhat:.3f} for other parameters), effective sample size "
        f"{ess:,.0f}, {divergent} of {stats['diverging'].size:,} draws divergent.",
        advice=" ".join([*faults, *advice]),
        figures={"rhat": rhat, "other_rhat": other_rhat, "ess": ess, "divergences": divergent},
    )


def _worst_rhat(draws: xr.DataArray) -> float:
    if draws.sizes["chain"] == 1:
        # ArviZ needs two chains, so the halves of the one stand in.
        half = draws.sizes["draw"] // 2
        halves = draws.to_numpy()[0, : 2 * half].reshape(2, half, -1)
        draws = xr.DataArray(halves, dims=("chain", "draw", "entry"))
    return float(np.nan_to_num(diagnostic("rhat", draws), nan=np.inf).max())


def check_laplace(figures: Mapping[str, float], n_draws: int) -> Part:
    """The sampler's part for the Laplace approximation, from the `figures` of its draws."""
    size, efficiency = figures["importance_ess"], figures.get("efficiency")
    passed = size >= min(LEAST_IMPORTANCE_ESS, n_draws) and bool(figures.get("converged", True))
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
    if not figures.get("converged", True):
        finding += " The search for the mode did not converge."
    return Part(
        name="Sampler",
        passed=bool(passed),
        finding=finding,
        advice='Any estimate or limit may be off. Use inference="nuts".',
        figures=dict(figures),
    )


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
class Judge:
    """A reference estimator's gap from the posterior at some points, in standard errors."""

    name: str
    x: Floats
    errors: Floats
    x_name: str | None = None


def check_agreement(
    judges: list[Judge], x_name: str, advice: str, others: Sequence[tuple[bool, str]] = ()
) -> Part:
    """Fail if a reference estimator is further from the posterior than chance allows, or if one of
    the `others`, a verdict with its finding, says so. NaN is no verdict."""
    judges = [judge for judge in judges if np.isfinite(judge.errors).any()]
    notes = [finding for _, finding in others if finding]
    if not judges and not notes:
        return not_checked("Agreement", "No valid estimator has a value to compare with.")
    findings, worst = [], 0.0
    allowed = critical_value(sum(int(np.isfinite(judge.errors).sum()) for judge in judges) or 1)
    for judge in judges:
        at, name = int(np.nanargmax(np.abs(judge.errors))), judge.x_name or x_name
        gap = float(judge.errors[at])
        worst = max(worst, abs(gap))
        point = format_x(float(judge.x[at]), name, float(np.ptp(judge.x)))
        findings.append(
            f"Largest difference from {judge.name}: {abs(gap):.1f} standard errors "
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
