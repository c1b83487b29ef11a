"""The parts of the check that rest on the pools' quantile residuals."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.checks.parts import Part, not_checked
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.errors import counted
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.base import indicators
from pooled_bayes.model.variables import as_factor, column
from pooled_bayes.posterior import residuals
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.residuals import FALSE_ALARM
from pooled_bayes.smoothing.basis import Basis

_KNOTS, _MOST_LEVELS = 5, 40
_OF_THE_MEAN = {
    True: "The mean passed a check that assumes no family, though its limits may be off.",
    False: "So is the mean.",
    None: "The mean may be too.",
}


def check_family(posterior: Posterior, mean_is_sound: bool | None = None) -> Part:
    test, other = residuals.family_test(posterior), posterior.spec.family.alternative
    if test.passed is None:
        return not_checked("Family", test.finding)
    advice = (
        "Medians, percentiles and shares above a threshold are unreliable. "
        f"{_OF_THE_MEAN[mean_is_sound]} Look at `plot_predictive()`. If the pools were formed "
        "within groups, give those a term, in `dispersion` too."
    )
    if other and not test.outlier:  # another family would only follow a wrong value more closely
        advice += f' Otherwise try family="{other}".'
    return Part(
        name="Family",
        passed=test.passed,
        finding=f"{test.finding} {test.outlier}".strip(),
        advice=test.advice or advice,
        figures={"p_value": test.p_value, **test.figures},
    )


def _functions_of(spec: Specification, name: str) -> csr_array | None:
    """Straight lines in a number's rank, or the levels of a column that has few."""
    rows = spec.rows
    if spec.is_number(name) and rows[name].nunique() > _KNOTS:
        x = as_numbers(rows[name])
        rank = np.searchsorted(np.sort(x[spec.row]), x) / spec.row.size
        return Basis.piecewise_linear(0, 1, _KNOTS).sparse(rank)
    factor = as_factor(column(name, rows), rows)
    count = len(factor.levels or ())
    return indicators(factor(rows), count) if 1 < count <= _MOST_LEVELS else None


def _features(spec: Specification) -> Iterator[tuple[str, Floats]]:
    """For each column, and for the smooth within its groups: functions of it, by pool."""
    mixing, smooth = spec.members.matrix(1), spec.smooth
    for name in spec.columns:
        if (functions := _functions_of(spec, name)) is not None:
            yield spec.shown_name(name), (mixing @ functions).toarray()
    if smooth and smooth.along and smooth.by:
        functions, level = _functions_of(spec, smooth.along.columns[0]), smooth.by(spec.rows)
        if functions is not None:
            within = [functions.multiply((level == k)[:, None]) for k in np.unique(level)]
            name = f"{smooth.along.name} within {smooth.by.name}"
            yield name, np.hstack([(mixing @ part).toarray() for part in within])
    for name, values in spec.observation.residual_predictors.items():
        yield name, values[:, None]


def _judged_by_terms(spec: Specification) -> set[str]:
    """The columns whose part in the mean `checks.terms` judges, with a remedy to paste."""
    curved = {name for term in spec.mean.terms if term.along for name in term.columns}
    return set(spec.linear.columns) - curved if "formula" in spec.settings else set()


def check_patterns(posterior: Posterior) -> Part:
    """Regress the residuals, and their sizes, on functions of each of the model's columns."""
    if (scores := residuals.scores(posterior)) is None:
        return not_checked("Residuals", "The model does not follow a built-in family.")
    spec, powers = posterior.spec, residuals.pool_powers(posterior)
    level, size = residuals.polynomials(scores, (1, 2))
    aspects = {"level": level, "scatter": size} if spec.dispersion else {"level": level}
    p_values, left_to_terms = {}, _judged_by_terms(spec)
    for name, features in _features(spec):
        weighted = powers[:, None] * (features - powers @ features / powers.sum())
        directions, lengths, _ = np.linalg.svd(weighted, full_matrices=False)
        directions = directions[:, lengths > 1e-6 * np.linalg.norm(powers)]
        for aspect, values in aspects.items() if directions.size else ():
            if aspect == "level" and name in left_to_terms:
                continue
            # A wrong family changes their variance, and that is the other part's to report.
            standard = values - (values @ powers / powers.sum())[:, None]
            standard /= np.maximum(standard.std(axis=1, keepdims=True), 1e-12)
            statistic = float(np.median(np.sum((standard @ directions) ** 2, axis=1)))
            p_values[name, aspect] = residuals.p_value(statistic, directions.shape[1], powers)
    if not p_values:
        return not_checked(
            "Residuals", "The model has no column whose pattern this part could test."
        )
    name, aspect = min(p_values, key=p_values.__getitem__)
    p_value = min(p_values[name, aspect] * len(p_values), 1.0)
    advice = {
        "level": f"Means and percentiles are off for some values of {name}. Give it a smooth, an "
        "interaction or a random effect; a family that does not fit can also cause this.",
        "scatter": f"Percentiles, and the limits of means, are off for some values of {name}; the "
        "means themselves are less so. Put it in the formula of `dispersion`.",
    }
    return Part(
        name="Residuals",
        passed=p_value >= FALSE_ALARM,
        finding=f"The clearest pattern is in their {aspect} by {name} ({residuals.shown(p_value)} "
        f"over {counted(len(p_values), 'test')}; fails below {FALSE_ALARM}).",
        advice=advice[aspect],
        figures={"p_value": p_value},
    )
