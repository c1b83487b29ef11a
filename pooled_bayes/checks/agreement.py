"""Check a fit's mean against the kernel estimators, and against the pools themselves."""

from contextlib import suppress

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.answers.closed_form import kernel_estimate, pooled_by, ungrouped
from pooled_bayes.checks.parts import Part, Reference, check_agreement, not_checked
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.residuals import some_pools

_POINTS = 21
# Shares of the range of x. They are fixed, since cross-validation on a weak signal picks one so
# wide that only a straight line would be compared.
_BANDWIDTHS = (0.1, 0.3)
# A fit makes the slope nearly 1, so a right model stays far inside a normal limit.
_MOST_SLOPE_ERRORS, _NEGLIGIBLE_SLOPE = 2.3, 0.05
# Skewed pools often average less than their mean, so that gap counts only if it is also large.
_MOST_MEAN_ERRORS, _MOST_RATIO = 4.0, 1.3
# They seldom average more, so there a smaller gap counts.
_MOST_EXCESS = 1.1


def check_mean(posterior: Posterior) -> Part:
    spec, rng = posterior.spec, posterior.rng("agreement")
    try:
        pools = some_pools(posterior)
    except InputError:
        return not_checked("Agreement", "The model did not say what each person's mean is.")
    residuals = [spec.observation.residuals(rng, *pool) for pool in pools]
    observed, replicated = (np.concatenate(part) for part in zip(*residuals, strict=True))
    sd = np.sqrt(np.nan_to_num(np.mean(replicated**2, axis=0)))
    # Among very few pools, a single draw can put the mean anywhere.
    trimmed = len(observed) // 10
    gap, references = np.sort(observed, axis=0)[trimmed : len(observed) - trimmed].mean(axis=0), []
    smooths = [term.along.columns[0] for term in spec.mean.terms if term.along]
    columns = [posterior.curve.column, *smooths] if posterior.curve.column else []
    for column in filter(spec.is_number, dict.fromkeys(columns)):
        with suppress(InputError):  # such pools have no kernel estimate
            references.append(kernel_reference(pooled_by(spec, column), gap, sd))
    other = spec.family.alternative
    advice = (
        "The mean is off, and with it all else. Look at `plot()` for a few extreme pools or a "
        "sharp feature. Try a smooth with a smaller `bandwidth`, wider priors"
        + (f' or family="{other}".' if other else " or further terms.")
    )
    fitted = spec.pools.pool_value - gap
    overall = [calibration(spec, pools), overall_mean(spec, fitted, gap)]
    overall.append(high_pools(spec, fitted, gap, replicated))
    return check_agreement(references, posterior.curve.names["x"], advice, overall)


def inner_points(x: Floats) -> Floats:
    """Points over the central 95% of x, where a kernel estimator has data on both sides."""
    return np.unique(np.quantile(x, np.linspace(0.025, 0.975, _POINTS)))


def kernel_reference(data: PooledData, residuals: Floats, sd: Floats | float = 0.0) -> Reference:
    """The kernel estimate's gap from what it would be if the pools held their fitted values.

    The estimator is linear, so that gap is its estimate for the `residuals`, and its smoothing bias
    cancels. Its standard error is the residuals' own, or if greater the one that their `sd` under
    the model implies: censored or skewed pools can scatter far less than they might have.
    """
    x, found = inner_points(data.x), []
    signs = np.random.default_rng(0).choice([-1.0, 1.0], data.n_pools).astype(np.float64)
    for bandwidth in np.ptp(data.x) * np.array(_BANDWIDTHS):
        own, implied = (
            kernel_estimate(ungrouped(data, v), x, bandwidth) for v in (residuals, signs * sd)
        )
        error = np.maximum(np.maximum(own["sd"], implied["sd"]), 1e-4 * data.pool_value.std())
        found.append((own["estimate"] / error).to_numpy())
    method = {"latent": "single-bandwidth latent"}.get(m := own.attrs["method"], m)
    name = f"the {method} kernel estimator"
    return Reference(name, np.tile(x, len(found)), np.concatenate(found), data.names["x"])


def calibration(spec: Specification, pools: list[tuple[Summary, Values]]) -> tuple[bool, str]:
    """Do the pools differ as much as their fitted values? A score test of that slope, which sees
    a flattened curve even where random pools leave no single point far off."""
    observation, powers, found = spec.observation, spec.powers, []
    if powers.size > spec.pools.n_pools:  # further tests were done because of the pools' results
        return True, ""
    step = np.full(powers.size, 0.01 * spec.units.scale)
    for pool, values in pools:
        _, gradient, curvature = observation.expand(pool, values, step)
        if np.isnan(gradient).all():  # a model of the user's own, with no dispersion
            gradient = spec.family.link(spec.pools.pool_value) - pool.location
            curvature = 0 * gradient + 1 / gradient.var(axis=1, keepdims=True)
            gradient = gradient * curvature
        weight = powers * curvature
        fitted = pool.location - observation.log_size
        away = fitted - np.sum(weight * fitted, 1, keepdims=True) / (
            weight.sum(1, keepdims=True) + 1e-300
        )
        found.append(
            [
                np.sum(w * away**k, 1)
                for w, k in ((powers * gradient, 1), (weight, 2), (powers * weight, 2))
            ]
        )
    score, information, variance = np.concatenate(found, axis=1)
    if not np.median(information) > 1e-6:
        return True, ""
    # In some draws a level's pools are certain to be positive, and then say nothing of the slope.
    score, information, variance = (
        each[information > 0] for each in (score, information, variance)
    )
    slope, errors = 1 + np.median(score / information), np.median(score / np.sqrt(variance))
    passed = abs(errors) <= _MOST_SLOPE_ERRORS or abs(slope - 1) < _NEGLIGIBLE_SLOPE
    return bool(passed), (
        f"The pools' slope on their fitted values is {slope:.2f}, {abs(errors):.1f} standard "
        f"errors from 1 (limit {_MOST_SLOPE_ERRORS})."
    )


def overall_mean(spec: Specification, fitted: Floats, residuals: Floats) -> tuple[bool, str]:
    """A wrong family can put a positive mean in a tail that no pool has shown."""
    powers = spec.powers[: fitted.size]
    errors = (
        powers @ residuals / max(np.linalg.norm(powers * (residuals - residuals.mean())), 1e-300)
    )
    ratio = (powers @ fitted) / (powers @ (fitted + residuals) or np.nan)
    if (
        fitted.min() > 0
        and abs(errors) > _MOST_MEAN_ERRORS
        and ratio > 0
        and abs(np.log(ratio)) > np.log(_MOST_RATIO)
    ):
        return False, f"The fitted pools average {ratio:.3g} times the measured ones."
    return True, ""


def high_pools(
    spec: Specification, fitted: Floats, residuals: Floats, replicated: Floats
) -> tuple[bool, str]:
    """A family can take one very high pool for a fluke, and leave it out of the mean. That pool
    also swells the residuals' own scatter, so here the gap is judged by `replicated` residuals."""
    weight = np.bincount(spec.pools.pool_index, spec.weight) / spec.weight.sum()
    gap, by_chance, mean = weight @ residuals, replicated @ weight, weight @ fitted
    bounds = by_chance.max(), _MOST_MEAN_ERRORS * by_chance.std(), (_MOST_EXCESS - 1) * mean
    least = np.max(bounds)
    if not (fitted.min() > 0 and gap > least):
        return True, ""
    highest = int(np.argmax(weight * residuals))
    return False, (
        f"The fitted pools average {mean:.3g}, and the measured ones {mean + gap:.3g}. Pool "
        f"{spec.pools.pool_labels[highest]} accounts for "
        f"{min(weight[highest] * residuals[highest] / gap, 1):.0%} of that gap."
    )
