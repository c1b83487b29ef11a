"""Give each factor a reference level that the pools say something of."""

from dataclasses import replace

import numpy as np

from pooled_bayes.answers.one_sided import OneSided
from pooled_bayes.model.expressions import Expression
from pooled_bayes.model.formulas.parsing import Formula
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.stating import from_settings
from pooled_bayes.model.variables import Variable


def with_informative_references(spec: Specification) -> Specification:
    """Against a level with no positive pool, every ratio is unbounded. So if the first level's data
    lie on one side, the reference is the level that has the most rows among the others."""
    one_sided: dict[Variable, set[int]] = {}
    for found in OneSided.found_in(spec):
        if len(factors := found.product.variables) == 1:
            one_sided.setdefault(factors[0], set()).update(found.cells.tolist())
    references = {}
    for factor, levels in one_sided.items():
        if 0 in levels and factor.levels and not _was_chosen(spec, factor):
            counts = np.bincount(factor(spec.pools.table))
            counts[list(levels)] = 0
            # A formula cannot quote a level that has both kinds of quotation mark.
            counts[["'" in level and '"' in level for level in factor.levels]] = 0
            if counts.any():
                level = factor.levels[counts.argmax()]
                references[factor.expression] = _with_reference(factor.expression, level)
    if not references:
        return spec
    expanded = spec.settings["expanded"]
    formula = Formula.from_codes("", None, expanded["mean"])
    common = tuple(tuple(references.get(part, part) for part in p) for p in formula.common)
    expanded = {**expanded, "mean": replace(formula, common=common).codes}
    return from_settings(spec.pools, {**spec.settings, "expanded": expanded})


def _was_chosen(spec: Specification, factor: Variable) -> bool:
    """By the formula, or by a prior for a coefficient that is against it."""
    with_prior = any(f"{factor.name}[" in name for name in spec.priors.coefficients or ())
    return with_prior or factor.expression.option("ref") is not None


def _with_reference(factor: Expression, level: str) -> Expression:
    inner = factor.arguments[0] if factor.function in ("C", "factor") else factor
    mark = '"' if "'" in level else "'"
    return Expression.call("C", inner, ref=Expression(f"{mark}{level}{mark}", value=level))
