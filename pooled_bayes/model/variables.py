"""The variables of a formula: columns, and the listed functions of them.

A formula is data. It is walked here and never run as Python, so it can call nothing else.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.errors import InputError, listing

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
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


@dataclass(frozen=True)
class Expression:
    """A piece of a formula. Without a `function`, it is a `column` or else a constant `value`."""

    text: str
    column: str | None = None
    value: Any = None
    function: str | None = None
    arguments: tuple["Expression", ...] = ()
    options: tuple[tuple[str, "Expression"], ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads, in order of appearance."""
        inner = [*self.arguments, *(option for _, option in self.options)]
        own = [] if self.column is None else [self.column]
        return tuple(dict.fromkeys(own + [name for part in inner for name in part.columns]))

    @property
    def code(self) -> str:
        """Text that parses to the same expression."""
        if self.function is None:
            plain = self.column is None or (self.column.isidentifier() and self.column[0] != "_")
            return self.text if plain else f"`{self.column}`"
        written = [argument.code for argument in self.arguments]
        if self.function in ARITHMETIC:
            return f"({f' {self.function} '.join(written)})"
        written += [f"{name}={option.code}" for name, option in self.options]
        return f"{self.function}({', '.join(written)})"

    def expect(self, n_arguments: tuple[int, ...], options: tuple[str, ...], example: str) -> None:
        """Refuse a call with another number of arguments, or with other options."""
        if len(self.arguments) not in n_arguments or not {*dict(self.options)} <= {*options}:
            raise InputError(f"The formula cannot take {self.text!r}. Write it as {example}.")

    def constant(self, name: str, default: Any = None) -> Any:
        """The option `name`, which must be a number or quoted text."""
        option = dict(self.options).get(name)
        if option is not None and (option.function or option.column):
            raise InputError(
                f"In {self.text!r}, `{name}` must be a number, or text in quotes such as "
                f"{name}='{option.text}'."
            )
        return default if option is None else option.value


@dataclass(frozen=True, eq=False)
class Variable:
    """An expression with what it learnt from the fitted table. A factor has `levels`.

    Called on a table, it gives numbers, or for a factor each row's position among the levels.
    """

    expression: Expression
    arguments: tuple["Variable", ...] = ()
    levels: tuple[str, ...] | None = None
    learnt: dict[str, Any] = field(default_factory=dict)
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name or self.expression.text)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns

    def __call__(self, table: pd.DataFrame) -> Any:
        if self.levels is None:
            return self._numbers(table)
        codes, labels = self._labelled(table)
        place = pd.Index(self.levels).get_indexer(pd.Index(labels))
        if unseen := [labels[k] for k in np.unique(codes[place[codes] < 0])]:
            raise InputError(
                f"The fit has seen no {self.name} of {listing(unseen)}. Its levels are "
                f"{listing(self.levels, 30)}; use one of those."
            )
        return place[codes]

    def _numbers(self, table: pd.DataFrame) -> Floats:
        expression, function = self.expression, self.expression.function
        if expression.column is not None:
            return as_numbers(table[expression.column])
        if function is None:
            return np.full(len(table), float(expression.value))
        if "level" in self.learnt:
            factor = next(part for part in self.arguments if part.levels)
            return ARITHMETIC[function](factor(table), self.learnt["level"]).astype(float)
        given = [argument(table) for argument in self.arguments]
        with np.errstate(all="ignore"):
            if "mean" in self.learnt:
                values = (given[0] - self.learnt["mean"]) / self.learnt["sd"]
            else:
                values = np.asarray((ARITHMETIC | TRANSFORMS)[function](*given), dtype=float)
        if (bad := ~np.isfinite(values)).any():
            first = table[list(self.columns)].iloc[int(np.argmax(bad))].to_dict()
            raise InputError(
                f"{self.name} is not a finite number in {bad.sum():,} rows, as where "
                f"{', '.join(f'{k} is {v}' for k, v in first.items())}. Choose a transform that "
                "suits those values, such as log1p or sqrt where there are zeros."
            )
        return values

    def _labelled(self, table: pd.DataFrame) -> tuple[Ints, list[str]]:
        """Each row's position among some labels, which are in their natural order."""
        if self.expression.column is not None:
            column = table[self.expression.column].astype("category").cat
            return column.codes.to_numpy().astype(np.intp), [
                str(label) for label in column.categories
            ]
        values = [argument(table) for argument in self.arguments]
        if "cuts" in self.learnt:
            cuts = self.learnt["cuts"]
            return np.searchsorted(cuts, values[0], side="right"), interval_labels(cuts)
        codes, labels = np.zeros(len(table), np.intp), [""]
        for argument, own in zip(self.arguments, values, strict=True):
            names: Any = argument.levels
            if names is None:
                numbers, own = np.unique(own, return_inverse=True)
                names = [_number_label(argument, table, number) for number in numbers]
            seen, codes = np.unique(codes * len(names) + own, return_inverse=True)
            pairs = [(labels[k // len(names)], names[k % len(names)]) for k in seen]
            labels = [f"{one}, {other}" if one else other for one, other in pairs]
        return codes, labels


def _number_label(variable: Variable, table: pd.DataFrame, number: float) -> str:
    column = variable.expression.column
    if column is not None and table[column].dtype.kind == "M":
        return str(pd.Timestamp(number, unit="D").round("s")).removesuffix(" 00:00:00")
    return f"{number:.15g}"


def interval_labels(cuts: Any) -> list[str]:
    """Names for the intervals around sorted cut points. A value equal to one lies above it."""
    edges = [f"{cut:.10g}" for cut in cuts]
    between = [f"{low} to <{high}" for low, high in pairwise(edges)]
    return [f"<{edges[0]}", *between, f"{edges[-1]}+"]


def column(name: str, table: pd.DataFrame, shown: str = "") -> Variable:
    """The column `name` as a variable, which results call `shown`."""
    return bind(Expression(shown or name, column=name), table)


def bind(expression: Expression, table: pd.DataFrame) -> Variable:
    """Make a variable of `expression`, taking its levels, means and sds from `table`."""
    if expression.column is not None:
        values = table[expression.column]
        if isinstance(values.dtype, pd.CategoricalDtype):
            return Variable(expression, levels=tuple(map(str, values.cat.categories)))
        return Variable(expression)
    if expression.function is None:
        return Variable(expression)
    if expression.function not in _BINDERS:
        raise InputError(
            f"A formula cannot call {expression.function!r} there. It may call "
            f"{listing([name for name in _BINDERS if name not in ARITHMETIC], 30)}. Work out "
            "anything else as a column of the table."
        )
    arguments = tuple(bind(argument, table) for argument in expression.arguments)
    return _BINDERS[expression.function](expression, arguments, table)


def as_factor(variable: Variable, table: pd.DataFrame) -> Variable:
    """The variable with a level for each of its values."""
    if variable.levels is not None:
        return variable
    call = Expression(variable.name, function="C", arguments=(variable.expression,))
    return _factor(call, (variable,), table)


def require_numbers(where: str, *variables: Variable) -> None:
    """Refuse a factor or quoted text where a number is needed."""
    for variable in variables:
        if variable.levels is not None or isinstance(variable.expression.value, str):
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
        return Variable(expression, arguments)
    values = arguments[0](table)
    sd = values.std(ddof=1) if expression.function == "scale" else 1.0
    return Variable(expression, arguments, learnt={"mean": values.mean(), "sd": sd})


def _arithmetic(expression: Expression, arguments: _Arguments, table: pd.DataFrame) -> Variable:
    factor, other = sorted(arguments, key=lambda argument: argument.levels is None)
    if expression.function in ("==", "!=") and factor.levels and not other.columns:
        level = _level(factor.levels, other.expression.value, expression)
        return Variable(expression, arguments, learnt={"level": level})
    require_numbers(expression.text, *arguments)
    return Variable(expression, arguments)


def _level(levels: tuple[str, ...], value: Any, expression: Expression) -> int:
    label = value if isinstance(value, str) else f"{value:.15g}"
    if label not in levels:
        raise InputError(
            f"{expression.text!r} names the level {label!r}, which is not in the data. Choose one "
            f"of {listing(levels, 30)}."
        )
    return levels.index(label)


def _factor(expression: Expression, arguments: _Arguments, table: pd.DataFrame) -> Variable:
    learnt, name = {}, expression.text
    if expression.function == "cut":
        expression.expect(tuple(range(2, 100)), (), "cut(age, 20, 40, 60)")
        require_numbers(expression.text, *arguments)
        if any(argument.columns for argument in arguments[1:]):
            raise InputError(f"The cut points in {expression.text!r} must be numbers.")
        learnt["cuts"] = np.unique([cut(table.iloc[:1])[0] for cut in arguments[1:]])
        arguments, name = arguments[:1], arguments[0].name
    elif expression.function == "interaction":
        expression.expect(tuple(range(2, 10)), (), "sex:race")
    else:
        expression.expect((1,), ("ref",), "C(race) or C(race, ref='White')")
        name = arguments[0].name
    codes, labels = Variable(expression, arguments, (), learnt)._labelled(table)
    levels = tuple(labels[k] for k in np.unique(codes))
    if (reference := expression.constant("ref")) is not None:
        first = _level(levels, reference, expression)
        levels = (levels[first], *levels[:first], *levels[first + 1 :])
    return Variable(expression, arguments, levels, learnt, name)


_BINDERS: dict[str, Callable[[Expression, _Arguments, pd.DataFrame], Variable]] = {
    **dict.fromkeys(ARITHMETIC, _arithmetic),
    **dict.fromkeys([*TRANSFORMS, "center", "scale"], _transform),
    **dict.fromkeys(["C", "factor", "cut", "interaction"], _factor),
}
