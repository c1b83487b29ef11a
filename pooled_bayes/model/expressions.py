"""A piece of a formula, as a tree. It is data, and is never run as Python."""

import operator
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pooled_bayes.errors import InputError

COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
CONNECTIVES: dict[str, Callable[..., Any]] = {"&": np.logical_and, "|": np.logical_or}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": operator.pow,
    **COMPARISONS,
    **CONNECTIVES,
}


@dataclass(frozen=True)
class Expression:
    """Without a `function`, it is a `column` or else a constant `value`.

    `text` is how results name it. Two spellings of one expression are equal.
    """

    text: str = field(compare=False)
    column: str | None = None
    value: Any = None
    function: str | None = None
    arguments: tuple["Expression", ...] = ()
    options: tuple[tuple[str, "Expression"], ...] = ()

    @classmethod
    def operation(cls, symbol: str, *operands: "Expression") -> "Expression":
        """An operator with two operands, or a sign with one."""
        texts = [f"({o.text})" if o.function in OPERATORS else o.text for o in operands]
        text = symbol + texts[0] if len(operands) == 1 else f" {symbol} ".join(texts)
        return cls(text, function=symbol, arguments=operands)

    @classmethod
    def call(cls, function: str, /, *arguments: "Expression", **options: Any) -> "Expression":
        written = [argument.text for argument in arguments]
        written += [f"{name}={option.text}" for name, option in options.items()]
        crossed = function == "interaction"
        text = ":".join(written) if crossed else f"{function}({', '.join(written)})"
        return cls(text, function=function, arguments=arguments, options=tuple(options.items()))

    @property
    def children(self) -> tuple["Expression", ...]:
        return (*self.arguments, *(option for _, option in self.options))

    def walk(self) -> Iterator["Expression"]:
        """Itself and everything within it."""
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads, in order of appearance."""
        return tuple(dict.fromkeys(part.column for part in self.walk() if part.column is not None))

    @property
    def code(self) -> str:
        """Text that parses to the same expression, whatever the operators' precedence."""
        if self.column is not None:
            return quote_column(self.column)
        if self.function is None:
            return self.text
        written = [argument.code for argument in self.arguments]
        if self.function in OPERATORS:
            signed = len(written) == 1
            return f"({self.function + written[0] if signed else self.function.join(written)})"
        written += [f"{name}={option.code}" for name, option in self.options]
        return f"{self.function}({', '.join(written)})"

    def expect(self, n_arguments: Collection[int], options: Collection[str], example: str) -> None:
        """Refuse a call with another number of arguments, or with other options."""
        if len(self.arguments) not in n_arguments or not {*dict(self.options)} <= {*options}:
            raise InputError(f"The formula cannot take {self.text!r}. Write it as {example}.")

    def option(self, name: str) -> "Expression | None":
        return dict(self.options).get(name)

    def constant(self, name: str, default: Any = None) -> Any:
        """The option `name`, which must be a number or quoted text."""
        option = self.option(name)
        if option is None:
            return default
        if option.function is None and option.column is None:
            return option.value
        if not all(part.function in OPERATORS or part.is_number for part in option.walk()):
            raise InputError(
                f"In {self.text!r}, `{name}` must be a number, or text in quotes such as "
                f"{name}={option.text!r}."
            )
        with np.errstate(all="ignore"):
            return float(option._calculated())

    @property
    def is_number(self) -> bool:
        return isinstance(self.value, int | float)

    def _calculated(self) -> Any:
        if self.function is None:
            return np.float64(self.value)
        return calculate(self.function, *(argument._calculated() for argument in self.arguments))


def calculate(symbol: str, *operands: Any) -> Any:
    """Apply an operator or a sign. True and false count as 1 and 0."""
    both = (0.0, *operands) if len(operands) == 1 else operands
    return np.asarray(OPERATORS[symbol](*both), dtype=float)


def quote_column(name: str) -> str:
    """A column's name as a formula must spell it."""
    plain = name[:1].isalpha() and name.replace("_", "").isalnum()
    return name if plain and name not in ("True", "False", "None") else f"`{name}`"
