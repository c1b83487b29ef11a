"""From a parsed formula and a table to terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.parsing import Formula, Product, parse
from pooled_bayes.model.priors import Priors
from pooled_bayes.model.specification import Specification, context_of
from pooled_bayes.model.terms.base import Context, Term
from pooled_bayes.model.terms.cyclic import Cyclic
from pooled_bayes.model.terms.dispersion import Exchangeable, RandomWalk
from pooled_bayes.model.terms.factor_smooth import FactorSmooth
from pooled_bayes.model.terms.group_specific import GroupSpecific
from pooled_bayes.model.terms.linear import Linear
from pooled_bayes.model.terms.smooth import Smooth, smooth_basis
from pooled_bayes.model.terms.surface import Surface
from pooled_bayes.model.variables import Expression, Variable, as_factor, bind, require_numbers
from pooled_bayes.validation import check_positive

MOST_SMOOTHS = 8
# Each number of the dispersion is a hyperparameter, and those are averaged over by sampling.
MOST_DISPERSION = 60
_DEFAULT_DISPERSION = 24


@dataclass(eq=False)
class Parts:
    """A predictor in the making. Adding what it already has changes nothing."""

    context: Context
    linear: dict[frozenset[str], tuple[Variable, ...]] = field(default_factory=dict)
    others: dict[str, Term] = field(default_factory=dict)
    offsets: list[Variable] = field(default_factory=list)

    def bind(self, expression: Expression) -> Variable:
        variable = bind(expression, self.context.table)
        if not variable.columns:
            raise InputError(f"{expression.text!r} names no column. Leave it out of the formula.")
        return variable

    def add_linear(self, *variables: Variable) -> None:
        self.linear.setdefault(frozenset(variable.name for variable in variables), variables)

    def add_curve(self, x: Variable, bandwidth: float | None = None) -> None:
        """The plain curve in `x`, unless a term already has it."""
        if not any(_holds_curve(term, x) for term in self.others.values()):
            name = f"s({x.name})"
            basis = smooth_basis(name, x, self.context, bandwidth)
            self.others[name] = Smooth(name, x, basis, self.context)

    def add_group_specific(self, slope: Product, group: Product) -> None:
        text = ":".join(part.text for part in group)
        crossed = Expression(text, function="interaction", arguments=group)
        factor = as_factor(self.bind(crossed if len(group) > 1 else group[0]), self.context.table)
        if len(slope) > 1:
            raise InputError(f"A random slope over {text} takes one variable, as in (x | {text}).")
        multiplier = self.bind(slope[0]) if slope else None
        if multiplier is not None:
            require_numbers(f"A random slope over {text}", multiplier)
        term = GroupSpecific(factor, self.context, multiplier)
        self.others[term.name] = term


def _holds_curve(term: Term, x: Variable) -> bool:
    return isinstance(term, Smooth) and term.slope_of is None and term.x.name == x.name


def _smooth(call: Expression, parts: Parts) -> None:
    """Each form brings its lower-order terms with it, as a * b does."""
    call.expect((1, 2), ("by", "bandwidth"), "s(x), s(x, by=g), s(x, bandwidth=5) or s(x, z)")
    context, (x, *rest) = parts.context, map(parts.bind, call.arguments)
    width = call.constant("bandwidth")
    width = None if width is None else check_positive("bandwidth", width)
    if rest:
        call.expect((2,), (), "s(x, z)")
        if x.name == rest[0].name:
            raise InputError(f"{call.text} names one variable twice. Write s({x.name}).")
        for variable in (x, *rest):
            parts.add_curve(variable)
        parts.others[call.text] = Surface(call.text, x, rest[0], context)
        return
    if "by" not in dict(call.options):
        parts.add_curve(x, width)
        return
    by = parts.bind(dict(call.options)["by"])
    name = f"s({x.name}, by={by.name})"
    basis = smooth_basis(name, x, context, width)
    if by.levels is None:
        parts.add_curve(x, width)
        parts.add_linear(by)
        parts.others[name] = Smooth(name, x, basis, context, multiplier=by)
        return
    parts.others.pop(f"s({x.name})", None)
    if twin := next((t.name for t in parts.others.values() if _holds_curve(t, x)), None):
        raise InputError(
            f"{name} and {twin} each hold the common curve in {x.name}. Keep one, or cross the "
            f"factors, as in s({x.name}, by=sex:race)."
        )
    mentioned = {c for term in parts.linear.values() for v in term if v.levels for c in v.columns}
    if not set(by.columns) <= mentioned:
        factors = by.arguments if by.expression.function == "interaction" else ()
        # Crossed factors are one factor, unless the formula has one of them on its own.
        if mentioned & set(by.columns) and len(factors) == 2:
            both = [as_factor(factor, context.table) for factor in factors]
            for term in ([both[0]], [both[1]], both):
                parts.add_linear(*term)
        else:
            parts.add_linear(by)
    parts.others[name] = FactorSmooth(name, x, basis, context, by=by)


def _offset(call: Expression, parts: Parts) -> None:
    call.expect((1,), (), "offset(log(volume))")
    parts.offsets.append(parts.bind(call.arguments[0]))
    require_numbers(call.text, parts.offsets[-1])


def _cyclic(call: Expression, parts: Parts) -> None:
    call.expect((1,), ("period",), "cyclic(date) or cyclic(week, period=52)")
    term = Cyclic(parts.bind(call.arguments[0]), call.constant("period"), parts.context)
    if term.name in parts.others:
        raise InputError(f"The formula has {term.name} twice. Keep one period.")
    parts.others[term.name] = term


def _dispersion_smooth(call: Expression, parts: Parts) -> None:
    call.expect((1,), (), "s(x), with any factor as a term of its own")
    term = RandomWalk(parts.bind(call.arguments[0]), parts.context)
    parts.others[term.name] = term


# The functions that make a term of their own. A new kind of term is registered here.
TERMS: dict[str, Callable[[Expression, Parts], None]] = {
    "s": _smooth,
    "cyclic": _cyclic,
    "offset": _offset,
}


def _collect(
    formula: Formula, context: Context, known: dict[str, Callable[[Expression, Parts], None]]
) -> Parts:
    parts, special = Parts(context), []
    for product in formula.common:
        if not any(part.function in known for part in product):
            parts.add_linear(*map(parts.bind, product))
        elif len(product) == 1:
            special.append(product[0])
        else:
            raise InputError(
                f"{':'.join(part.text for part in product)} multiplies a smooth or an offset. For "
                "a curve that differs by g write s(x, by=g), and for a surface s(x, z)."
            )
    if sum(call.function != "offset" for call in special) > MOST_SMOOTHS:
        raise InputError(f"A formula takes at most {MOST_SMOOTHS} smooths. Enter some as linear.")
    for call in special:
        known[str(call.function)](call, parts)
    return parts


def mean_terms(
    formula: Formula, context: Context, *, balanced: bool = False
) -> tuple[list[Term], list[Variable]]:
    """The terms of the mean, led by the linear ones, and its offsets."""
    parts, priors = _collect(formula, context, TERMS), context.priors
    for slope, group in formula.group_specific:
        parts.add_group_specific(slope, group)
    sds = {"intercept_sd": priors.polynomial_sd, "effect_sd": priors.covariate_sd}
    linear = Linear(list(parts.linear.values()), context, balanced=balanced, **sds)
    return [linear, *parts.others.values()], parts.offsets


def dispersion_terms(formula: Formula, context: Context) -> list[Term]:
    """The terms of the log dispersion."""
    parts = _collect(formula, context, {"s": _dispersion_smooth})
    if formula.group_specific:
        raise InputError(
            "The dispersion takes no (1 | g). Enter g as a plain term: its levels are drawn "
            "towards each other already."
        )
    linear, others = [], list(parts.others.values())
    for variables in parts.linear.values():
        if len(variables) == 1 and len(variables[0].levels or ()) > 1:
            others.append(Exchangeable(variables[0], context))
        else:
            linear.append(variables)
    terms = [dispersion_linear(linear, context), *others]
    if (width := sum(term.width for term in terms)) > MOST_DISPERSION:
        raise InputError(
            f"The dispersion has {width:,} coefficients, and the limit is {MOST_DISPERSION}. Merge "
            "levels, or leave terms out of `dispersion`."
        )
    return terms


def dispersion_linear(terms: list[tuple[Variable, ...]], context: Context) -> Linear:
    """The dispersion's intercept and slopes. One sd of a number counts as a group's departure."""
    sds = {"intercept_sd": context.priors.spread_sd, "effect_sd": context.priors.group_spread_sd}
    return Linear(terms, context, balanced=False, **sds)


def default_dispersion(mean: list[Term]) -> str:
    """A formula with the mean's first smooth and as many of its factors as pools can bear."""
    smooth = next((term.along for term in mean if term.along), None)
    chosen, width = ([f"s({smooth.expression.code})"], 6) if smooth else ([], 0)
    for variable in mean[0].variables:
        if variable.levels and width + len(variable.levels) <= _DEFAULT_DISPERSION:
            chosen.append(variable.expression.code)
            width += len(variable.levels)
    return "~ " + (" + ".join(chosen) or "1")


def specify(
    pools: Pools,
    formula: Formula,
    family: Family,
    priors: Priors,
    dispersion: Formula | None = None,
    saved: Mapping[str, Any] | None = None,
    **reading: Any,
) -> tuple[Specification, Formula | None]:
    """The model that a formula states, and the dispersion's formula as it was used."""
    context = context_of(pools, priors, saved)
    mean, offsets = mean_terms(formula, context, balanced=family.balanced_priors)
    if not family.has_dispersion:
        if dispersion is not None:
            raise InputError(f"The {family.name} family has no dispersion. Leave `dispersion` out.")
        return Specification(pools, family, priors, mean, (), offsets, **reading), None
    dispersion = dispersion or parse(default_dispersion(mean), response=False)
    terms = dispersion_terms(dispersion, context)
    return Specification(pools, family, priors, mean, terms, offsets, **reading), dispersion


def warn_of_shared_labels(spec: Specification, pool: list[str]) -> None:
    """Where pools are numbered anew in each survey, their number alone does not name one."""
    for term in spec.mean.terms if len(pool) > 1 else ():
        if term.grouping and term.grouping.columns == (pool[-1],):
            warn(
                f"{term.name} gives one effect to pools that share {pool[-1]!r} and differ in "
                f"{listing(pool[:-1])}. For an effect of each pool, write (1 | {':'.join(pool)})."
            )
