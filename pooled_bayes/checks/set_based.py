"""Compare the posterior with the closed-form estimator, wherever that one is valid."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from pooled_bayes._types import Floats
from pooled_bayes.checks.parts import Part, critical_value, not_checked
from pooled_bayes.errors import InputError, format_number
from pooled_bayes.estimators.set_based import (
    conditional_logistic,
    pooled_least_squares,
    set_based_logistic,
)
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.terms.base import columns_of

# A standard error from fewer pools of either outcome is no measure of a gap.
_FEWEST_POOLS = 10
# Below this p-value, a normal outcome's pools count as formed by the outcome.
_SORTED = 0.001


def reference_name(joint: Joint) -> str:
    if joint.sets:
        return "conditional logistic regression on the pools' sums"
    return "set-based logistic regression" if joint.binary else "least squares on the pools' means"


def reference(joint: Joint) -> pd.DataFrame:
    """The `estimate` and `sd` of each coefficient of the exposure. InputError says why not.

    A covariate's smooth enters as a few columns that follow it roughly.
    """
    pools, spec = joint.exposure.pools, joint.outcome
    if pools.pool_below_limit.any() or pools.pool_above_limit.any():
        raise InputError("It has no place for pools beyond a limit.")
    if pools.weight is not None:
        raise InputError("It takes no survey weights.")
    if not joint.exposure.observation.assay.exact:  # type: ignore[attr-defined]
        raise InputError("Assay error draws it towards zero.")
    pool, y, linear = pools.pool_index[joint.known], spec.pools.pool_value, spec.linear
    weight = np.ones(y.size) if joint.binary else pools.share[joint.known]

    def totals(values: Floats) -> Floats:
        return np.array([np.bincount(pool, weight * v, pools.n_pools) for v in values.T]).T

    def columns(table: pd.DataFrame) -> Floats:
        return np.hstack([term.pilot(table) for term in spec.mean.terms])

    if spec.mean.offsets or any(not t.pilot(spec.rows[:9]).size for t in spec.mean.terms[1:]):
        raise InputError("It takes no random effect, offset, surface or varying slope.")
    used = np.bincount(pool, minlength=pools.n_pools) == pools.pool_size
    outcome = totals(y[:, None])[:, 0]
    if joint.binary:
        pure = used & (outcome % pools.pool_size == 0)
        if (
            2 * pure.sum() < used.sum()
            or np.bincount(outcome[pure] > 0, minlength=2).min() < _FEWEST_POOLS
        ):
            raise InputError(
                f"It needs pools formed within outcome, at least {_FEWEST_POOLS} of each."
            )
        used = pure
    each = columns(spec.rows.assign(**{joint.name: pools.pool_value[pool]}))
    sums, imputed = totals(each)[used], totals(columns(spec.rows))[used]
    if (
        any(piece.curve for piece in joint.dose_response.pieces)
        or (np.abs(sums - imputed) > 1e-6 * np.abs(sums).max(axis=0, initial=0)).any()
    ):
        if joint.binary and not pools.has_equal_shares:
            raise InputError("It needs the members' shares to be equal.")
        raise InputError(
            "It needs the exposure untransformed, and in no interaction with a variable that "
            "differs within pools."
        )
    if joint.sets:
        estimate, sd = conditional_logistic(sums, outcome > 0, joint.sets.group)
    elif joint.binary:
        estimate, sd = set_based_logistic(sums, outcome[used] > 0, pools.pool_size[used])
    else:
        size = 1 / np.bincount(pools.pool_index, pools.share**2)[used]
        estimate, sd = pooled_least_squares(sums, outcome[used], size)
        residual = y - each @ np.nan_to_num(estimate)
        _require_unsorted(pd.Series(residual[used[pool]]).groupby(pool[used[pool]]))
    names = [n for p in linear.products if joint.name in columns_of(p.variables) for n in p.names]
    found = pd.DataFrame({"estimate": estimate, "sd": sd}).iloc[: linear.width - 1]
    if (found := found.set_axis(linear.names[1:]).loc[names].dropna()).empty:
        raise InputError("The pools' totals cannot tell the exposure from the other terms.")
    return found


def _require_unsorted(residuals: "pd.api.typing.SeriesGroupBy[float, int]") -> None:
    """Under random pooling, residuals vary between pools no more than within them."""
    size, means = residuals.size(), residuals.mean()
    if dof := int((size - 1).sum()):
        between = (size * (means - np.average(means, weights=size)) ** 2).sum() / (size.size - 1)
        within = (residuals.var() * (size - 1)).sum() / dof
        if fdtrc(size.size - 1, dof, between / max(within, 1e-300)) < _SORTED:
            raise InputError("The pools were formed by the outcome, which biases it.")


def agreement(joint: Joint, posterior: "pd.Series[float]") -> Part:
    """Judge the `posterior` means of the coefficients.

    The gap is in the reference's standard errors. The posterior is the more precise and shares
    its data, so the gap's own standard error is smaller still.
    """
    name = reference_name(joint)
    try:
        found = reference(joint)
    except InputError as error:
        return not_checked("Agreement", f"The reference, {name}, does not apply. {error}")
    gaps = ((found["estimate"] - posterior[found.index]) / found["sd"]).abs()
    term, allowed = str(gaps.idxmax()), critical_value(len(found))
    estimate, sd = float(found["estimate"][term]), float(found["sd"][term])
    return Part(
        name="Agreement",
        passed=bool(gaps.max() <= allowed),
        finding=f"For {term}, {name} gives {format_number(estimate, 3)} (standard error "
        f"{format_number(sd, 2)}) and the posterior {format_number(posterior[term], 3)}: "
        f"{gaps.max():.1f} standard errors apart (limit {allowed:.1f}).",
        advice="The reference needs no model of the exposure, so trust it. Give `exposure` all the "
        "outcome's covariates, or try another `exposure_family`.",
        figures={"errors": float(gaps.max()), "allowed": allowed, "estimate": estimate, "sd": sd},
    )
