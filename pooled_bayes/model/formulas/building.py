"""From a parsed formula and a table to terms."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.model.expressions import Expression
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.formulas.completion import complete
from pooled_bayes.model.formulas.parsing import Formula, Product, RandomEffect, parse
from pooled_bayes.model.priors import Priors
from pooled_bayes.model.specification import DISPERSION, Specification, context_of
from pooled_bayes.model.terms import registered
from pooled_bayes.model.terms.autoregressive import Autoregressive
from pooled_bayes.model.terms.base import Context, Term
from pooled_bayes.model.terms.cyclic import Cyclic
from pooled_bayes.model.terms.dispersion import Exchangeable, RandomWalk
from pooled_bayes.model.terms.factor_smooth import FactorSmooth
from pooled_bayes.model.terms.group_specific import GroupSpecific
from pooled_bayes.model.terms.linear import Linear
from pooled_bayes.model.terms.smooth import Smooth, smooth_basis
from pooled_bayes.model.terms.spatial import Spatial
from pooled_bayes.model.terms.surface import Surface
from pooled_bayes.model.variables import (
    FUNCTIONS,
    Variable,
    as_factor,
    bind,
    require_numbers,
    told_apart,
)
from pooled_bayes.validation import check_positive

MOST_SMOOTHS = 8
# Each number of the dispersion is a hyperparameter, and those are averaged over by sampling.
MOST_DISPERSION = 60
_DEFAULT_DISPERSION = 24


@dataclass(eq=False)
class Parts:
    """A predictor in the making, from a `formula` that is complete."""

    formula: Formula
    context: Context
    linear: dict[frozenset[Any], tuple[Variable, ...]] = field(default_factory=dict)
    others: dict[str, Term] = field(default_factory=dict)
    offsets: list[Variable] = field(default_factory=list)

    def bind(self, expression: Expression) -> Variable:
        variable = bind(expression, self.context.table)
        if not variable.columns:
            raise InputError(f"{expression.text!r} names no column. Leave it out of the formula.")
        return variable

    def add_linear(self, product: Product) -> None:
        """Two spellings of one term, such as g and C(g), count once."""
        variables = {variable.key: variable for variable in map(self.bind, product)}
        self.linear.setdefault(frozenset(variables), tuple(variables.values()))

    def add(self, term: Term) -> None:
        if term.name in self.others:
            raise InputError(f"The formula has {term.name} twice. Keep one of them.")
        self.others[term.name] = term


def _smooth(call: Expression, parts: Parts) -> None:
    context, (x, *rest) = parts.context, map(parts.bind, call.arguments)
    if rest:
        for variable in (x, *rest):
            require_numbers(call.text, variable)
        parts.add(Surface(call.text, x, rest[0], context))
        return
    width = call.constant("bandwidth")
    width = None if width is None else check_positive("bandwidth", width)
    if (option := call.option("by")) is None:
        name = f"s({x.name})"
        parts.add(Smooth(name, x, smooth_basis(name, x, context, width), context))
        return
    alike = [p[0].option("by") for p in parts.formula.common if p[0].arguments == call.arguments]
    by = told_apart(parts.bind(option), [parts.bind(other) for other in alike if other])
    name = f"s({x.name}, by={by.name})"
    basis = smooth_basis(name, x, context, width)
    if by.levels is None:
        parts.add(Smooth(name, x, basis, context, multiplier=by))
    else:
        parts.add(FactorSmooth(name, x, basis, context, by=by))


def _random_effect(effect: RandomEffect, parts: Parts) -> None:
    def grouping(group: Product) -> Variable:
        crossed = Expression.call("interaction", *group) if len(group) > 1 else group[0]
        return as_factor(parts.bind(crossed), parts.context.table)

    alike = [other.group for other in parts.formula.group_specific if other.slope == effect.slope]
    group = told_apart(grouping(effect.group), [grouping(g) for g in alike if g != effect.group])
    if len(effect.slope) > 1:
        raise InputError(
            f"A random slope over {group.name} takes one variable, as in (x | {group.name})."
        )
    slope = parts.bind(effect.slope[0]) if effect.slope else None
    if slope is not None:
        require_numbers(f"A random slope over {group.name}", slope)
    term = GroupSpecific(group, parts.context, slope, centred=effect.centred)
    parts.others.setdefault(term.name, term)


def _offset(call: Expression, parts: Parts) -> None:
    call.expect((1,), (), "offset(log(volume))")
    parts.offsets.append(parts.bind(call.arguments[0]))
    require_numbers(call.text, parts.offsets[-1])


def _cyclic(call: Expression, parts: Parts) -> None:
    call.expect((1,), ("period", "by"), "cyclic(date, by=g) or cyclic(week, period=52)")
    by = parts.bind(option) if (option := call.option("by")) else None
    parts.add(Cyclic(parts.bind(call.arguments[0]), call.constant("period"), parts.context, by))


def _autoregressive(call: Expression, parts: Parts) -> None:
    call.expect((1,), ("step",), "ar(date), or for steps of two weeks ar(date, step=14)")
    parts.add(Autoregressive(parts.bind(call.arguments[0]), call.constant("step"), parts.context))


def _spatial(call: Expression, parts: Parts) -> None:
    call.expect((2,), ("units",), 'spatial(longitude, latitude) or spatial(x, y, units="km")')
    x, y = map(parts.bind, call.arguments)
    parts.add(Spatial(x, y, call.constant("units", "degrees"), parts.context))


def _dispersion_smooth(call: Expression, parts: Parts) -> None:
    call.expect((1,), (), "s(x), with any factor as a term of its own")
    parts.add(RandomWalk(parts.bind(call.arguments[0]), parts.context))


# The functions that make a term of their own. `register_term` adds to them.
TERMS: dict[str, Callable[[Expression, Parts], None]] = {
    "s": _smooth,
    "cyclic": _cyclic,
    "ar": _autoregressive,
    "spatial": _spatial,
    "offset": _offset,
}


_BUILT_IN = frozenset(TERMS)


def register_term(term: type[registered.Term]) -> None:
    """Make a term of your own available to formulas and to `load`, under its `name`.

    Examples
    --------
    >>> import pandas as pd
    >>> import pooled_bayes as pb
    >>> pools = pd.DataFrame({"year": range(2010, 2018), "pcb": [41, 38, 33, 32, 27, 25, 24, 20]})
    >>> import numpy as np
    >>> class Hinge(pb.Term):
    ...     name = "hinge"
    ...
    ...     def __init__(self, x, at):
    ...         self.at = at
    ...
    ...     def basis(self, x):
    ...         return np.maximum(x - self.at, 0)[:, None]
    ...
    ...     def penalties(self):
    ...         return [np.eye(1)]
    >>> pb.register_term(Hinge)
    >>> model = pb.Model("pcb ~ year + hinge(year, at=2014)", pools, size=5, family="normal")
    """
    name = getattr(term, "name", None)
    if not (isinstance(term, type) and issubclass(term, registered.Term) and isinstance(name, str)):
        raise InputError(f"`term` must be a subclass of Term that has a `name`; got {term!r:.80}.")
    if name in (*_BUILT_IN, *FUNCTIONS) or not (name.isidentifier() and name.isascii()):
        raise InputError(
            f"A term cannot be named {name!r}. Give it a plain word that is not taken."
        )
    TERMS[name] = partial(_registered, term)


def _registered(kind: type[registered.Term], call: Expression, parts: Parts) -> None:
    taken = list(inspect.signature(kind).parameters.values())[1:]
    given = [name for name, _ in call.options]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in taken)
    named = [each for each in taken if each.kind is not each.VAR_KEYWORD]
    example = f"{kind.name}({', '.join(['x', *(f'{each.name}=...' for each in named)])})"
    call.expect((1,), given if takes_any else [each.name for each in named], example)
    if lacking := [e.name for e in named if e.default is e.empty and e.name not in given]:
        raise InputError(f"{call.text} needs `{lacking[0]}`. Write it like {example}.")
    options = {name: call.constant(name) for name in given}
    parts.add(registered.Registered(kind, parts.bind(call.arguments[0]), options, parts.context))


def _linear_products(formula: Formula, known: Collection[str]) -> list[Product]:
    """The common terms that call none of the `known` functions, which must each stand alone."""
    calls = [p for p in formula.common if any(part.function in known for part in p)]
    for product in (product for product in calls if len(product) > 1):
        raise InputError(
            f"{':'.join(part.text for part in product)} multiplies a smooth or an offset. For "
            "a curve that differs by g write s(x, by=g), and for a surface s(x, z)."
        )
    if not formula.complete and sum(p[0].function != "offset" for p in calls) > MOST_SMOOTHS:
        raise InputError(f"A formula takes at most {MOST_SMOOTHS} smooths. Enter some as linear.")
    return [product for product in formula.common if product not in calls]


def _collect(
    formula: Formula, context: Context, known: dict[str, Callable[[Expression, Parts], None]]
) -> Parts:
    parts, linear = Parts(formula, context), _linear_products(formula, known)
    for product in formula.common:
        if product in linear:
            parts.add_linear(product)
        else:
            known[str(product[0].function)](product[0], parts)
    return parts


def completed(formula: Formula, table: pd.DataFrame) -> Formula:
    """The mean's formula with the terms that its smooths bring."""
    return (
        formula if formula.complete else complete(formula, _linear_products(formula, TERMS), table)
    )


def mean_terms(
    formula: Formula, context: Context, *, balanced: bool = False
) -> tuple[list[Term], list[Variable]]:
    """The terms of the mean, led by the linear ones, and its offsets."""
    parts = _collect(completed(formula, context.table), context, TERMS)
    for effect in formula.group_specific:
        _random_effect(effect, parts)
    linear = Linear(
        list(parts.linear.values()),
        context,
        intercept_sd=context.priors.polynomial_sd,
        effect_sd=context.priors.covariate_sd,
        balanced=balanced,
        elsewhere=[t.x for t in parts.others.values() if isinstance(t, Smooth) and not t.slope_of],
    )
    return [linear, *parts.others.values()], parts.offsets


def dispersion_terms(formula: Formula, context: Context) -> list[Term]:
    """The terms of the log dispersion."""
    parts = _collect(formula, context, {"s": _dispersion_smooth})
    if formula.group_specific:
        raise InputError(
            "The dispersion takes no (1 | g). Enter g as a plain term: its levels are drawn "
            "towards each other already."
        )
    factors = [v[0] for v in parts.linear.values() if len(v) == 1 and len(v[0].levels or ()) > 1]
    linear = [v for v in parts.linear.values() if len(v) > 1 or v[0] not in factors]
    terms = [dispersion_linear(linear, context), *parts.others.values()]
    terms += [Exchangeable(told_apart(factor, factors), context) for factor in factors]
    if (width := sum(term.width for term in terms)) > MOST_DISPERSION:
        raise InputError(
            f"The dispersion has {width:,} coefficients, and the limit is {MOST_DISPERSION}. Merge "
            "levels, or leave terms out of `dispersion`."
        )
    return terms


def dispersion_linear(terms: list[tuple[Variable, ...]], context: Context) -> Linear:
    """The dispersion's intercept and slopes. One sd of a number counts as a group's departure."""
    priors = context.priors
    return Linear(terms, context, intercept_sd=priors.spread_sd, effect_sd=priors.group_spread_sd)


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
    """The model that a formula states, and the dispersion's formula as it was used.

    `saved` is what `term_settings` gave for the same study.
    """
    context = context_of(pools, priors, saved)
    mean, offsets = mean_terms(formula, context, balanced=family.balanced_priors)
    if not family.has_dispersion:
        if dispersion is not None:
            raise InputError(f"The {family.name} family has no dispersion. Leave `dispersion` out.")
        return Specification(pools, family, priors, mean, (), offsets, **reading), None
    dispersion = dispersion or parse(default_dispersion(mean), response=False)
    terms = dispersion_terms(dispersion, replace(context, saved=context.saved.get(DISPERSION, {})))
    return Specification(pools, family, priors, mean, terms, offsets, **reading), dispersion


def term_settings(spec: Specification) -> dict[str, Any]:
    """What fixes the design of each term, by its name. Those of the dispersion are under theirs."""
    found = {term.name: term.settings for term in spec.mean.terms if term.settings}
    if spec.dispersion:
        found[DISPERSION] = {t.name: t.settings for t in spec.dispersion.terms if t.settings}
    return found


def warn_of_shared_labels(spec: Specification, pool: list[str]) -> None:
    """Where pools are numbered anew in each survey, their number alone does not name one."""
    for term in spec.mean.terms if len(pool) > 1 else ():
        if term.grouping and term.grouping.columns == (pool[-1],):
            warn(
                f"{term.name} gives one effect to pools that share {pool[-1]!r} and differ in "
                f"{listing(pool[:-1])}. For an effect of each pool, write (1 | {':'.join(pool)})."
            )
