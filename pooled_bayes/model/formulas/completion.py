"""The lower-order terms that a smooth brings with it, as a * b brings a and b."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import pandas as pd

from pooled_bayes.errors import InputError
from pooled_bayes.model.expressions import Expression, quote_column
from pooled_bayes.model.formulas.parsing import Formula, Product, parse
from pooled_bayes.model.survey_design import SurveyDesign
from pooled_bayes.model.variables import Variable, as_factor, bind

SMOOTH_FORMS = "s(x), s(x, by=g), s(x, bandwidth=5) or s(x, z)"


def complete(formula: Formula, linear: Sequence[Product], table: pd.DataFrame) -> Formula:
    """The formula with all its terms written out. `linear` are those that are not calls of a term.

    The result does not depend on the order of the terms, but for which of them comes first.
    """
    smooths = [p[0] for p in formula.common if p not in linear and p[0].function == "s"]
    for call in smooths:
        call.expect((1, 2), ("by", "bandwidth") if len(call.arguments) == 1 else (), SMOOTH_FORMS)
    by = {call: bind(option, table) for call in smooths if (option := call.option("by"))}
    common = [*linear, *((v.expression,) for v in by.values() if v.levels is None)]
    by |= {call: as_factor(variable, table) for call, variable in by.items() if variable.logical}
    cycles = [p[0] for p in formula.common if p not in linear and p[0].function == "cyclic"]
    of_cycles = {call: _factor_of(call, table) for call in cycles if call.option("by")}
    factors = [variable for variable in (by | of_cycles).values() if variable.levels]
    factors.sort(key=lambda variable: len(variable.crossed))
    for factor in factors:
        common += _heights(factor, common, factors, table)
    for product in (p for p in formula.common if p not in linear):
        calls = _with_curves(product[0], smooths, by) if product[0] in smooths else product
        calls = _by_level(product[0], of_cycles) if product[0] in cycles else calls
        common += [(call,) for call in calls]
    return replace(formula, common=tuple(dict.fromkeys(common)), complete=True)


def _factor_of(call: Expression, table: pd.DataFrame) -> Variable:
    """What follows `by` in a cycle, which can only be a factor."""
    return as_factor(bind(dict(call.options)["by"], table), table)


def _by_level(call: Expression, factors: dict[Expression, Variable]) -> Product:
    """A cycle, or the one by level that holds it as its common curve."""
    same = [each for each in factors if each.arguments == call.arguments]
    same = [each for each in same if each.option("period") == call.option("period")]
    if len({factors[each].key for each in same}) > 1:
        raise InputError(
            f"{same[0].text} and {same[1].text} each hold the common cycle. Keep one, or cross the "
            "factors, as in by=species:region."
        )
    if not same:
        return (call,)
    options = dict(same[0].options) | {"by": factors[same[0]].expression}
    return (Expression.call("cyclic", *call.arguments, **options),)


def _with_curves(
    call: Expression, smooths: list[Expression], by: dict[Expression, Variable]
) -> Iterator[Expression]:
    """A smooth, after the one term that holds the common curve in each of its variables."""
    if len(set(call.arguments)) < len(call.arguments):
        raise InputError(
            f"{call.text} names one variable twice. Write s({call.arguments[0].text})."
        )
    for x in call.arguments:
        yield _common_curve(x, [other for other in smooths if other.arguments == (x,)], by)
    if len(call.arguments) == 2:
        yield next(other for other in smooths if set(other.arguments) == set(call.arguments))
    elif call in by and by[call].levels is None:
        yield call


def _common_curve(
    x: Expression, calls: list[Expression], by: dict[Expression, Variable]
) -> Expression:
    """s(x), or s(x, by=g) for a factor, with the bandwidth that any of the `calls` gives it."""
    grouped = list({by[c].key: c for c in calls if c in by and by[c].levels}.values())
    if len(grouped) > 1:
        raise InputError(
            f"{grouped[0].text} and {grouped[1].text} each hold the common curve in {x.text}. Keep "
            f"one, or cross the factors, as in s({x.text}, by=sex:race)."
        )
    own = [call for call in calls if call not in by or by[call].levels]
    widths = _bandwidths(own) or _bandwidths(calls)[:1]
    if len(widths) > 1:
        raise InputError(f"The formula gives the curve in {x.text} two bandwidths. Keep one.")
    options = {"by": by[grouped[0]].expression} if grouped else {}
    return Expression.call("s", x, **options, **({"bandwidth": widths[0]} if widths else {}))


def _bandwidths(calls: list[Expression]) -> list[Expression]:
    """The distinct ones, from the least."""
    given = {call.constant("bandwidth"): call.option("bandwidth") for call in calls}
    ordered = sorted(given, key=lambda width: width if isinstance(width, int | float) else 0)
    return [option for width in ordered if (option := given[width])]


def _heights(
    factor: Variable, linear: list[Product], by_factors: list[Variable], table: pd.DataFrame
) -> list[Product]:
    """The linear terms that are needed to give each level of `factor` a height of its own.

    Crossed factors are one factor, unless the formula has one of them elsewhere.
    """
    terms = [[bind(part, table) for part in product] for product in linear]
    alone = [term[0] for term in terms if len(term) == 1 and _is_discrete(term[0], table)]
    # A number with two values that is a term already stands for its own factor.
    known = {variable.key for variable in alone}
    parts = [part if part.key in known else as_factor(part, table) for part in factor.crossed]
    elsewhere = [v for term in terms for v in term if _is_discrete(v, table)]
    elsewhere += [other for other in by_factors if other.key != factor.key]
    needed: list[tuple[Variable, ...]] = [(factor,)]
    if {name for variable in elsewhere for name in variable.columns} & set(factor.columns):
        needed = [c for order in range(len(parts)) for c in combinations(parts, order + 1)]
    return [
        tuple(part.expression for part in wanted)
        for wanted in needed
        if not any(_spans(term, wanted, table) for term in terms)
    ]


def _is_discrete(variable: Variable, table: pd.DataFrame) -> bool:
    return variable.levels is not None or pd.unique(variable(table)).size == 2


def _spans(term: Sequence[Variable], wanted: Sequence[Variable], table: pd.DataFrame) -> bool:
    """Whether a term has a height for each of its cells, and each lies within a cell of
    `wanted`."""
    if not (all(v.levels for v in term) or (len(term) == 1 and _is_discrete(term[0], table))):
        return False
    both = pd.DataFrame({k: variable(table) for k, variable in enumerate([*term, *wanted])})
    return not both.drop_duplicates().duplicated(list(range(len(term)))).any()


def with_design(formula: Formula, design: SurveyDesign) -> Formula:
    """With a random effect for a survey's strata, and one for the PSUs within them."""
    codes = [quote_column(name) for name in design.columns]
    groups = [":".join(codes[: k + 1]) for k in range(len(codes))]
    effects = [parse(f"(1 | {group})", response=False).group_specific[0] for group in groups]
    return replace(formula, group_specific=(*dict.fromkeys([*formula.group_specific, *effects]),))
