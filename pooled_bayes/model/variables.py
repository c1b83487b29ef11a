"""The variables of a formula: columns, and the listed functions of them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.dates import IN_DAYS, as_numbers, format_column, to_days
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.expressions import (
    COMPARISONS,
    CONNECTIVES,
    OPERATORS,
    Expression,
    calculate,
)

TRANSFORMS: dict[str, Callable[..., Any]] = {
    "I": np.asarray,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
}
FACTOR_FUNCTIONS = ("C", "factor", "cut", "interaction", "logical")
TRUTH_LEVELS = ("False", "True")

# What tells a level from all others: a label for each of the factors that are crossed in it.
Cell = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Variable:
    """An expression with what it learnt from the fitted table. A factor has `levels`.

    Called on a table, it gives numbers, or for a factor each row's position among the levels.
    The numbers of a `dated` variable are days since 1970-01-01, and those of a `logical` one are
    1 for true and 0 for false.
    """

    expression: Expression
    arguments: tuple["Variable", ...] = ()
    levels: tuple[str, ...] | None = None
    learnt: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    dated: bool = False
    logical: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name or self.expression.text)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns

    @property
    def key(self) -> Any:
        """What is equal for two spellings of one variable, such as g and C(g, ref='b')."""
        if self.expression.function == "interaction":
            return frozenset(part.key for part in self.crossed)
        if self.expression.function in ("C", "factor", "logical"):
            return self.arguments[0].key if self.arguments[0].levels else (self.arguments[0].key,)
        return self.expression

    @property
    def crossed(self) -> tuple["Variable", ...]:
        """The variables that it crosses, or else itself."""
        if self.expression.function != "interaction":
            return (self,)
        return tuple(part for argument in self.arguments for part in argument.crossed)

    def __call__(self, table: pd.DataFrame) -> Any:
        if self.levels is None:
            return self._numbers(table)
        place, unseen = self.locate(table)
        if unseen:
            raise InputError(
                f"The fit has seen no {self.name} of {listing(unseen)}. Its levels are "
                f"{listing(self.levels, 30)}; use one of those."
            )
        return place

    def locate(self, table: pd.DataFrame) -> tuple[Ints, list[str]]:
        """Each row's position among the levels followed by any new ones, and the new ones."""
        codes, cells = self._cells(table)
        known = self.learnt.get("cells") or [(level,) for level in self.levels or ()]
        position = {cell: k for k, cell in enumerate(known)}
        new = [cells[k] for k in np.flatnonzero(np.bincount(codes)) if cells[k] not in position]
        position |= {cell: k for k, cell in enumerate(new, len(known))}
        place = np.array([position.get(cell, -1) for cell in cells], np.intp)
        return place[codes], [", ".join(cell) for cell in new]

    def _numbers(self, table: pd.DataFrame) -> Floats:
        expression, function = self.expression, self.expression.function
        if expression.column is not None:
            return as_numbers(table[expression.column])
        if function is None:
            return np.full(len(table), float(self.learnt.get("value", expression.value)))
        if "level" in self.learnt:
            factor = next(part for part in self.arguments if part.levels)
            return calculate(function, factor(table), self.learnt["level"])
        given = [argument(table) for argument in self.arguments]
        with np.errstate(all="ignore"):
            if "mean" in self.learnt:
                values = (given[0] - self.learnt["mean"]) / self.learnt["sd"]
            elif function in OPERATORS:
                values = calculate(function, *given)
            else:
                values = TRANSFORMS[function](*given)
        if (bad := ~np.isfinite(values)).any():
            first = table[list(self.columns)].iloc[int(np.argmax(bad))].to_dict()
            where = ", ".join(f"{name} is {value}" for name, value in first.items())
            raise InputError(
                f"{self.name} is not a finite number in {bad.sum():,} rows"
                f"{where and ', as where '}{where}. Choose a transform that suits those values, "
                "such as log1p or sqrt where there are zeros."
            )
        return values

    def _cells(self, table: pd.DataFrame) -> tuple[Ints, list[Cell]]:
        """Each row's position among some cells, which are in their natural order."""
        if self.expression.column is not None:
            column = pd.Categorical(table[self.expression.column].array)
            return column.codes.astype(np.intp), [(str(v),) for v in column.categories.tolist()]
        if "cuts" in self.learnt:
            place = np.searchsorted(self.learnt["cuts"], self.arguments[0](table), side="right")
            return place, [(label,) for label in self.learnt["intervals"]]
        if self.expression.function == "logical":
            return (self.arguments[0](table) != 0).astype(np.intp), [(v,) for v in TRUTH_LEVELS]
        codes, cells = np.zeros(len(table), np.intp), list[Cell]([()])
        for argument in self.arguments:
            own, labels = argument._as_cells(table)
            seen, codes = np.unique(codes * len(labels) + own, return_inverse=True)
            cells = [cells[k // len(labels)] + labels[k % len(labels)] for k in seen]
        return codes, cells

    def _as_cells(self, table: pd.DataFrame) -> tuple[Ints, list[Cell]]:
        """The same for an argument of a factor: in the order of its levels, or of its numbers."""
        if self.levels is None:
            numbers, codes = np.unique(self(table), return_inverse=True)
            # Numbers that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one level.
            merged, labels = pd.factorize(np.array([self._label(number) for number in numbers]))
            return merged[codes].astype(np.intp), [(str(label),) for label in labels]
        codes, cells = self._cells(table)
        known = self.learnt.get("cells") or [(level,) for level in self.levels]
        position = {cell: k for k, cell in enumerate(dict.fromkeys([*known, *cells]))}
        return np.array([position[cell] for cell in cells], np.intp)[codes], list(position)

    def _label(self, number: float) -> str:
        if self.dated and self.expression.column is not None:
            return str(pd.Timestamp(number, unit="D").round("s")).removesuffix(" 00:00:00")
        return _number_label(number)


def _number_label(number: float) -> str:
    """All the digits of a whole number, which may be an identifier, and 15 of another."""
    return f"{number + 0.0:.0f}" if 1e15 <= abs(number) <= 2**53 else f"{number + 0.0:.15g}"


def interval_labels(cuts: Any, *, dated: bool = False) -> list[str]:
    """Names for the intervals around sorted cut points. A value equal to one lies above it."""
    edges = format_column(cuts, IN_DAYS) if dated else [f"{cut:.10g}" for cut in cuts]
    if len(set(edges)) < len(edges):
        edges = [repr(float(cut)) for cut in cuts]
    between = [f"{low} to <{high}" for low, high in pairwise(edges)]
    return [f"<{edges[0]}", *between, f"{edges[-1]}+"]


def days_of(text: str) -> float | None:
    """The days since 1970-01-01 of a date that is written as 2024-01-31, and else None."""
    try:
        return float(to_days([text])[0]) if re.match(r"\d{4}-\d\d-\d\d", text) else None
    except ValueError:
        return None


def column(name: str, table: pd.DataFrame, shown: str = "") -> Variable:
    """The column `name` as a variable, which results call `shown`."""
    return bind(Expression(shown or name, column=name), table)


def bind(expression: Expression, table: pd.DataFrame) -> Variable:
    """Make a variable of `expression`, taking its levels, means and sds from `table`."""
    if expression.column is not None:
        values = table[expression.column]
        if isinstance(values.dtype, pd.CategoricalDtype):
            return Variable(expression, levels=tuple(map(str, values.cat.categories)))
        kind = values.dtype.kind
        return Variable(expression, dated=kind == "M", logical=kind == "b")
    if expression.function is None:
        return Variable(expression)
    if expression.function not in _BINDERS:
        raise InputError(
            f"A formula cannot call {expression.function!r} there. It may call "
            f"{listing(FUNCTIONS, 30)}. Work out anything else as a column of the table. For a "
            "term of your own, work in Python, and import the module that registers it first."
        )
    arguments = tuple(bind(argument, table) for argument in expression.arguments)
    return _BINDERS[expression.function](expression, arguments, table)


def as_factor(variable: Variable, table: pd.DataFrame) -> Variable:
    """The variable with a level for each of its values."""
    if variable.levels is not None:
        return variable
    function = "logical" if variable.logical else "C"
    return _factor(Expression.call(function, variable.expression), (variable,), table)


def told_apart(variable: Variable, others: Iterable[Variable]) -> Variable:
    """The variable, under its full text if one of the `others` has its short name, as cut(age, 50)
    has that of age."""
    shared = any(other.name == variable.name and other.key != variable.key for other in others)
    return replace(variable, name=variable.expression.text) if shared else variable


def cell_names(cells: Sequence[Cell]) -> tuple[str, ...]:
    """Labels joined by commas, and quoted where their own commas would make two names equal."""
    plain = [", ".join(cell) for cell in cells]
    count = Counter(plain)
    return tuple(
        name if count[name] == 1 else ", ".join(map(repr, cell))
        for name, cell in zip(plain, cells, strict=True)
    )


def require_numbers(where: str, *variables: Variable) -> None:
    """Refuse a factor or quoted text where a number is needed."""
    for variable in variables:
        quoted = isinstance(variable.expression.value, str) and not variable.learnt
        if variable.levels is not None or quoted:
            found = f" ({listing(variable.levels, 3)})" if variable.levels else ""
            raise InputError(
                f"{where} needs numbers, and {variable.name} is text{found}. Give it as numbers, "
                "or enter it as a term of its own."
            )


_Arguments = tuple[Variable, ...]


def _transform(expression: Expression, arguments: _Arguments, table: pd.DataFrame) -> Variable:
    expression.expect((1,), (), f"{expression.function}(x)")
    require_numbers(expression.text, *arguments)
    if expression.function not in ("center", "scale"):
        if expression.function == "I":
            (inner,) = arguments
            return Variable(expression, arguments, dated=inner.dated, logical=inner.logical)
        return Variable(expression, arguments)
    values = arguments[0](table)
    sd = values.std(ddof=1) if expression.function == "scale" else 1.0
    return Variable(expression, arguments, learnt={"mean": values.mean(), "sd": sd})


def _operation(expression: Expression, arguments: _Arguments, table: pd.DataFrame) -> Variable:
    if expression.function in ("==", "!="):
        factor, other = sorted(arguments, key=lambda argument: argument.levels is None)
        if factor.levels and not other.columns:
            value = other(table.iloc[:1])[0] if other.arguments else other.expression.value
            level = _level(factor.levels, value, expression)
            return Variable(expression, arguments, learnt={"level": level}, logical=True)
    arguments = _with_quoted_values(expression, arguments)
    require_numbers(expression.text, *arguments)
    if expression.function in CONNECTIVES:
        for argument in (a for a in arguments if not np.isin(a(table), (0, 1)).all()):
            raise InputError(
                f"In {expression.text!r}, {argument.name} must be true or false. Compare it with "
                f"something, as in ({argument.name} > 0)."
            )
    return Variable(expression, arguments, logical=expression.function in COMPARISONS | CONNECTIVES)


def _with_quoted_values(expression: Expression, arguments: _Arguments) -> _Arguments:
    """Quoted text is a date beside a date, and a number where it is tested against numbers."""

    def valued(argument: Variable) -> Variable:
        text = argument.expression.value
        if not isinstance(text, str):
            return argument
        if any(other.dated for other in arguments):
            if (days := days_of(text)) is None:
                raise InputError(
                    f'In {expression.text!r}, {argument.name} is no date. Write it as "2024-01-31".'
                )
            return replace(argument, learnt={"value": days}, dated=True)
        if expression.function in ("==", "!=") and re.fullmatch(r"-?\d+(\.\d+)?", text):
            return replace(argument, learnt={"value": float(text)})
        return argument

    return tuple(map(valued, arguments))


def _level(levels: tuple[str, ...], value: Any, expression: Expression) -> int:
    label = value if isinstance(value, str) else _number_label(value)
    if isinstance(value, bool):  # a file may spell it TRUE or true
        label = next((level for level in levels if level.capitalize() == str(value)), label)
    elif isinstance(value, int) and str(value) in levels:
        label = str(value)
    if label not in levels:
        raise InputError(
            f"{expression.text!r} names the level {label!r}, which is not in the data. Choose one "
            f"of {listing(levels, 30)}."
        )
    return levels.index(label)


def _cut_points(
    expression: Expression, arguments: _Arguments, table: pd.DataFrame
) -> dict[str, Any]:
    expression.expect(range(2, 100), (), "cut(age, 20, 40, 60)")
    arguments = _with_quoted_values(expression, arguments)
    require_numbers(expression.text, *arguments)
    if any(point.columns for point in arguments[1:]):
        raise InputError(f"The cut points in {expression.text!r} must be numbers or quoted dates.")
    cuts = np.unique([point(table.iloc[:1])[0] for point in arguments[1:]])
    return {"cuts": cuts, "intervals": interval_labels(cuts, dated=arguments[1].dated)}


def _factor(expression: Expression, arguments: _Arguments, table: pd.DataFrame) -> Variable:
    learnt: dict[str, Any] = {}
    if expression.function == "cut":
        learnt, arguments = _cut_points(expression, arguments, table), arguments[:1]
    elif expression.function == "interaction":
        expression.expect(range(2, 10), (), "sex:race")
    elif expression.function == "logical":
        expression.expect((1,), (), "logical(bmi > 25)")
        require_numbers(expression.text, *arguments)
    else:
        expression.expect((1,), ("ref",), "C(race) or C(race, ref='White')")
    codes, cells = Variable(expression, arguments, (), learnt)._cells(table)
    cells = [cells[k] for k in np.unique(codes)]
    if (reference := expression.constant("ref")) is not None:
        cells.insert(0, cells.pop(_level(cell_names(cells), reference, expression)))
    name = expression.text if expression.function == "interaction" else arguments[0].name
    return Variable(expression, arguments, cell_names(cells), {**learnt, "cells": cells}, name)


_BINDERS: dict[str, Callable[[Expression, _Arguments, pd.DataFrame], Variable]] = {
    **dict.fromkeys(OPERATORS, _operation),
    **dict.fromkeys([*TRANSFORMS, "center", "scale"], _transform),
    **dict.fromkeys(FACTOR_FUNCTIONS, _factor),
}
FUNCTIONS = tuple(name for name in _BINDERS if name not in OPERATORS)
