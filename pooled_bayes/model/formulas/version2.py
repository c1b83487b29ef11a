"""What a formula meant to the release that wrote files of format version 2.

Such a file holds only the formula's text, and that release read some formulas otherwise than R
does. Its coefficients belong to the terms as it read them, so its rules are kept here, to list
those terms as later files do. They must never change.
"""

from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import pandas as pd

from pooled_bayes.data.pools import Pools
from pooled_bayes.model.exposure import people_of
from pooled_bayes.model.expressions import Expression
from pooled_bayes.model.formulas.parsing import Formula, Product, RandomEffect, response_of, sides
from pooled_bayes.model.formulas.syntax import GRAMMAR, Grammar, read
from pooled_bayes.model.variables import Variable, as_factor, bind

_GRAMMAR = Grammar(GRAMMAR.binding, sign=10, powers_from_right=False, chained_comparisons=False)
_INTERCEPT: Product = ()
_NO_INTERCEPT = "0"


def upgraded(settings: Mapping[str, Any], pools: Pools) -> dict[str, Any]:
    """A model's settings, with its `expanded` formulas and the settings of all its terms."""
    if exposure := settings.get("exposure"):
        settings = {**settings, "exposure": upgraded(exposure, pools)}
        pools = people_of(pools, response_of(settings["formula"]))
    mean = _Predictor(settings["formula"], pools.table)
    terms, expanded = {**settings.get("terms", {}), **mean.settings()}, {"mean": mean.codes()}
    if settings["dispersion"] is not None:
        dispersion = _Predictor(settings["dispersion"], pools.table)
        terms["dispersion"] = dispersion.settings(factors_apart=True)
        expanded["dispersion"] = dispersion.codes()
    return {**settings, "terms": terms, "expanded": expanded}


class _Predictor:
    """Terms were told apart by their names, so cut(age, 50) was taken for age."""

    def __init__(self, text: str, table: pd.DataFrame) -> None:
        self.table = table
        self.linear: dict[frozenset[str], list[Variable]] = {}
        self.calls: dict[str, Expression] = {}
        self.random: dict[str, RandomEffect] = {}
        self.with_curve: set[str] = set()
        tree = read(f"1 + {sides(text)[1]}", _GRAMMAR)
        terms = [term for term in _expand(tree) if term not in (_INTERCEPT, _NO_INTERCEPT)]
        common = [term for term in terms if not isinstance(term, RandomEffect)]
        calls = [term[0] for term in common if term[0].function in ("s", "cyclic", "offset")]
        for term in (term for term in common if term[0] not in calls):
            self._add_linear(*(bind(part, table) for part in term))
        for call in calls:
            if call.function == "s":
                self._add_smooth(call)
            else:
                self.calls[call.text] = call
        for effect in (term for term in terms if isinstance(term, RandomEffect)):
            group = ":".join(part.text for part in effect.group)
            group = group if len(effect.group) > 1 else bind(effect.group[0], table).name
            self.random[f"({effect.slope[0].text if effect.slope else 1} | {group})"] = effect

    def _add_linear(self, *variables: Variable) -> None:
        self.linear.setdefault(frozenset(v.name for v in variables), list(variables))

    def _add_curve(self, x: Expression) -> None:
        if x.text not in self.with_curve:
            self.calls[f"s({x.text})"] = Expression.call("s", x)
            self.with_curve.add(x.text)

    def _add_smooth(self, call: Expression) -> None:
        x, option = call.arguments[0], call.option("by")
        by = None if option is None else bind(option, self.table)
        if by is None or by.levels is None:
            for argument in call.arguments:
                self._add_curve(argument)
        if len(call.arguments) == 2:
            self.calls[call.text] = call
        if by is None:
            return
        if by.levels is None:
            self._add_linear(by)
        else:
            self.calls.pop(f"s({x.text})", None)
            self.with_curve.add(x.text)
            self._add_heights(by)
        self.calls[f"s({x.text}, by={by.name})"] = call

    def _add_heights(self, by: Variable) -> None:
        mentioned = {
            c for term in self.linear.values() for v in term if v.levels for c in v.columns
        }
        if set(by.columns) <= mentioned:
            return
        crossed = by.arguments if by.expression.function == "interaction" else ()
        if mentioned & set(by.columns) and len(crossed) == 2:
            both = [as_factor(factor, self.table) for factor in crossed]
            for term in (both[:1], both[1:], both):
                self._add_linear(*term)
        else:
            self._add_linear(by)

    def codes(self) -> list[str]:
        common = [tuple(v.expression for v in term) for term in self.linear.values()]
        common += [(call,) for call in self.calls.values()]
        return Formula("", None, tuple(common), tuple(self.random.values())).codes

    def settings(self, *, factors_apart: bool = False) -> dict[str, Any]:
        """Every slope was centred, and no variance was bounded."""
        terms = sorted(self.linear.values(), key=len)
        if factors_apart:
            terms = [term for term in terms if len(term) > 1 or len(term[0].levels or ()) < 2]
        present = [set(), *({variable.name for variable in term} for term in terms)]
        random = {name: {"centred": True, "largest_variance": None} for name in self.random}
        return {"linear": {"cells": [_cells(term, present) for term in terms]}, **random}


def _cells(term: list[Variable], present: list[set[str]]) -> list[int]:
    """The cells that had a column. A comparison was a number, which is its cell of True."""
    own, choices = {variable.name for variable in term}, []
    for variable in term:
        if variable.levels:
            choices.append(
                [own - {variable.name} not in present] + [True] * len(variable.levels[1:])
            )
        elif variable.logical:
            choices.append([False, True])
    cells = [k for k, cell in enumerate(product(*choices)) if all(cell)]
    factors = [variable for variable in term if variable.levels]
    all_levels = factors and all(own - {factor.name} not in present for factor in factors)
    return cells[1:] if all_levels and {v.name for v in term if not v.levels} in present else cells


def _expand(tree: Expression) -> list[Any]:
    """The terms as the library formulae gave them. For it, a:b was not b:a."""
    symbol, operands = tree.function, tree.arguments
    if tree.is_number:
        return [_INTERCEPT if tree.value else _NO_INTERCEPT]
    if symbol not in ("+", "-", ":", "*", "/", "**", "|"):
        return [(tree,)]
    left = _expand(operands[0])
    if len(operands) == 1:
        return left if symbol == "+" else [_NO_INTERCEPT if left == [_INTERCEPT] else _INTERCEPT]
    if symbol == "**":
        orders = range(2, min(operands[1].value, len(left)) + 1)
        return _added(left, [_joined(*terms) for k in orders for terms in combinations(left, k)])
    right = _expand(operands[1])
    if symbol == "+":
        return _added(left, right)
    if symbol == "-":
        for term in (term for term in right if term in left):
            left.remove(term)
        return left
    if symbol == "|":
        slopes = [term for term in left if term not in (_INTERCEPT, _NO_INTERCEPT)]
        intercept = _NO_INTERCEPT not in left
        return [RandomEffect(s, g) for s in [_INTERCEPT] * intercept + slopes for g in right]
    crossed = [_joined(one, other) for one in left for other in right]
    if symbol == ":":
        return crossed
    if symbol == "*":
        return left if set(left) == set(right) else _added(left + right, crossed)
    inner = right if 1 in (len(left), len(right)) else [(part,) for term in right for part in term]
    return _added(left, [_joined(*left, term) for term in inner])


def _joined(*terms: Product) -> Product:
    return tuple(dict.fromkeys(part for term in terms for part in term))


def _added(terms: list[Any], more: list[Any]) -> list[Any]:
    return terms + [term for term in dict.fromkeys(more) if term not in terms]
