"""Tests on the pools' quantile residuals: the family's fit, and structure left by any column.

At a draw from the posterior the residuals are independent and standard normal, if the model is
right (Johnson, 2007, Bayesian model assessment using pivotal quantities). Each test takes the
median of its statistic over some draws, which makes it conservative.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc, eval_legendre, ndtr

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.model.observation.base import Misfit
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.base import indicators
from pooled_bayes.model.variables import as_factor, column
from pooled_bayes.posterior.check import Part, not_checked
from pooled_bayes.smoothing.basis import Basis

# The chance that a right model fails each of the two parts, at most.
_FALSE_ALARM = 0.005
# Among many thousands of pools, any real population is told from any family. A misfit counts only
# if its chi-squared is at least this share of their number: about a twentieth of an sd.
_NEGLIGIBLE = 0.0025
_KNOTS, _MOST_LEVELS = 5, 40


def _polynomials(scores: Floats, orders: tuple[int, ...]) -> Floats:
    """Legendre polynomials of the residuals' ranks, on a new first axis. They have variance one,
    and are bounded, so that one pool cannot decide a test."""
    place = 2 * ndtr(scores) - 1
    return np.array([np.sqrt(2 * k + 1) * eval_legendre(k, place) for k in orders])


def _p_value(statistic: float, dof: int, powers: Floats) -> float:
    effective = powers.sum() ** 2 / (powers @ powers)
    p_value = float(chdtrc(dof, statistic))
    return p_value if statistic - dof > _NEGLIGIBLE * effective else max(p_value, 0.05)


def family_fit(
    spec: Specification, scores: Floats, powers: Floats, mean_is_sound: bool | None
) -> Part:
    """Neyman's smooth test with four terms, and the most extreme pool."""
    parts = _polynomials(scores, (1, 2, 3, 4)) @ powers / np.sqrt(powers @ powers)
    shape = _p_value(float(np.median(np.sum(parts**2, axis=0))), 4, powers)
    typical = np.median(scores, axis=0)
    worst = int(np.argmax(np.abs(typical)))
    # Some pool of a very large study always lies where the family's tail is a little off.
    extreme = min(2 * min(typical.size, 2000) * float(ndtr(-abs(typical[worst]))), 1.0)
    p_value = min(shape / 0.8, extreme / 0.2, 1.0)
    centred = typical - typical.mean()
    skewness = float(np.mean(centred**3) / max(centred.std(), 1e-12) ** 3)
    mean = {
        True: "The mean passed a check that assumes no family, though its limits may be off.",
        False: "So is the mean.",
        None: "The mean may be too.",
    }[mean_is_sound]
    other = getattr(spec.family, "alternative", None)
    return Part(
        name="Family",
        passed=p_value >= _FALSE_ALARM,
        finding=f"Under the {spec.family.name} family the pools' residuals have skewness "
        f"{skewness:.1f}, and the most extreme is {typical[worst]:.1f}, in pool "
        f"{spec.pools.pool_labels[worst]} (p {_shown(p_value)}; {_FALSE_ALARM} needed).",
        advice=f"Medians, percentiles and shares above a threshold are unreliable. {mean} Look at "
        "`plot_predictive()`, and add a term for whatever the pools were formed within"
        + (f', or try family="{other}".' if other else "."),
        figures={"p_value": p_value, "skewness": skewness, "extreme": float(typical[worst])},
    )


def own_test(misfit: Misfit) -> Part:
    """The family's part, from a test that the observation has for itself."""
    if np.isnan(misfit.p_value):
        return not_checked("Family", misfit.finding)
    return Part(
        name="Family",
        passed=misfit.p_value >= _FALSE_ALARM,
        finding=f"{misfit.finding} (p {_shown(misfit.p_value)}; {_FALSE_ALARM} needed).",
        advice=misfit.advice,
        figures={"p_value": misfit.p_value},
    )


def _shown(p_value: float) -> str:
    return "< 0.0001" if p_value < 1e-4 else f"= {p_value:.2g}"


def _features(spec: Specification, names: dict[str, str]) -> Iterator[tuple[str, Floats]]:
    """For each column, and for the smooth within its groups: functions of it, by pool."""
    rows, mixing = spec.rows, spec.members.matrix(1)

    def functions(name: str) -> csr_array | None:
        if rows[name].dtype.kind in "fM" and rows[name].nunique() > _KNOTS:
            x = as_numbers(rows[name])
            rank = np.searchsorted(np.sort(x[spec.row]), x) / spec.row.size
            return Basis.piecewise_linear(0, 1, _KNOTS).sparse(rank)
        factor = as_factor(column(name, rows), rows)
        count = len(factor.levels or ())
        return indicators(factor(rows), count) if 1 < count <= _MOST_LEVELS else None

    for name, shown in names.items():
        if (found := functions(name)) is not None:
            yield shown, (mixing @ found).toarray()
    smooth = spec.smooth
    if (
        smooth
        and smooth.along
        and smooth.by
        and (along := functions(smooth.along.columns[0])) is not None
    ):
        level = smooth.by(rows)
        parts = [
            (mixing @ along.multiply((level == k)[:, None])).toarray() for k in np.unique(level)
        ]
        yield f"{smooth.along.name} within {smooth.by.name}", np.hstack(parts)
    if np.ptp(size := spec.pools.pool_size) and spec.observation.reads_mean:
        yield "the pools' size", np.log(size)[:, None]


def structure(spec: Specification, scores: Floats, powers: Floats, names: dict[str, str]) -> Part:
    """Regress the residuals, and their sizes, on functions of each column in `names`."""
    level, size = _polynomials(scores, (1, 2))
    aspects = {"level": level, "scatter": size} if spec.dispersion else {"level": level}
    found = {}
    for name, features in _features(spec, names):
        weighted = powers[:, None] * (features - powers @ features / powers.sum())
        directions, lengths, _ = np.linalg.svd(weighted, full_matrices=False)
        directions = directions[:, lengths > 1e-6 * np.linalg.norm(powers)]
        for aspect, residuals in aspects.items() if directions.size else ():
            # A wrong family changes their variance, and that is the other part's to report.
            standard = residuals - (residuals @ powers / powers.sum())[:, None]
            standard /= np.maximum(standard.std(axis=1, keepdims=True), 1e-12)
            statistic = float(np.median(np.sum((standard @ directions) ** 2, axis=1)))
            found[name, aspect] = _p_value(statistic, directions.shape[1], powers)
    if not found:
        return not_checked("Residuals", "No column of the model differs between pools.")
    name, aspect = min(found, key=found.__getitem__)
    p_value = min(found[name, aspect] * len(found), 1.0)
    advice = {
        "level": f"Means and percentiles are off for some values of {name}. Give it a smooth, an "
        "interaction or a random effect; a family that does not fit can also cause this.",
        "scatter": f"Percentiles, and the limits of means, are off for some values of {name}; the "
        "means themselves are less so. Put it in the formula of `dispersion`.",
    }
    return Part(
        name="Residuals",
        passed=p_value >= _FALSE_ALARM,
        finding=f"The clearest pattern is in their {aspect} by {name} (p {_shown(p_value)} over "
        f"{len(found)} tests; {_FALSE_ALARM} needed).",
        advice=advice[aspect],
        figures={"p_value": p_value},
    )
