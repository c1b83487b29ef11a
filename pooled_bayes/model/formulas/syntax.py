"""Read a formula's text as a tree of operators, calls, columns and constants.

No library does this rightly for us: formulae binds a sign tighter than a power, and formulaic has
no (1 | g) and runs its terms as Python.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pooled_bayes.model.expressions import COMPARISONS, Expression

# Every later step recurses over the tree, and Python's stack must hold them all.
_MOST_DEPTH = 120
_TOKEN = re.compile(
    r"""\s*(?:
    (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d_][\w.]*)
    |(?P<column>`[^`]*`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|//|[<>=!]=|[-+*/%^<>&|~:=,(){}])
    )""",
    re.VERBOSE,
)


class UnreadableError(ValueError):
    """The text is no formula. The message is a clause that says why."""


@dataclass(frozen=True)
class Grammar:
    """How tightly each operator and a sign bind. Operators group from the left by default."""

    binding: Mapping[str, int]
    sign: int
    powers_from_right: bool = True
    chained_comparisons: bool = True


# R's order for the operators of a formula agrees with Python's for those of arithmetic.
GRAMMAR = Grammar(
    binding={
        "~": 1,
        "|": 2,
        "&": 3,
        **dict.fromkeys(COMPARISONS, 4),
        **dict.fromkeys(("+", "-"), 5),
        **dict.fromkeys(("*", "/", "//", "%"), 6),
        ":": 7,
        "**": 9,
    },
    sign=8,
)


class _Token(NamedTuple):
    kind: str
    text: str


_END = _Token("end", "")


def read(text: str, grammar: Grammar = GRAMMAR) -> Expression:
    """The tree of `text`. In it, a:b is the operator ":" outside any call, and within one it is
    interaction(a, b)."""
    reader = _Reader(_tokens(text), grammar)
    tree = reader.expression()
    if reader.next != _END:
        lacking = "a bracket" if reader.next.text in ")}" else "an operator such as +"
        raise UnreadableError(f"{lacking} is missing before {reader.next.text!r}")
    level = [tree]
    for _ in range(_MOST_DEPTH):
        # By identity, since a chained comparison holds its middle operand twice.
        level = list({id(child): child for part in level for child in part.children}.values())
    if level:
        raise UnreadableError("it is nested too deeply")
    return tree


def _tokens(text: str) -> list[_Token]:
    tokens, position, text = [], 0, text.rstrip()
    while position < len(text):
        found = _TOKEN.match(text, position)
        if found is None:
            sign = text[position:].lstrip()[0]
            fault = "is never closed" if sign in "'\"`" else "has no meaning there"
            raise UnreadableError(f"the sign {sign} {fault}")
        kind = str(found.lastgroup)
        tokens.append(_Token(kind, "**" if found[kind] == "^" else found[kind]))
        position = found.end()
    return [*tokens, _END]


class _Reader:
    """Precedence climbing over a list of tokens."""

    def __init__(self, tokens: list[_Token], grammar: Grammar) -> None:
        self.tokens, self.grammar = tokens, grammar
        self.position = self.open_calls = self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        if self.next == _END:
            raise UnreadableError("it ends too soon")
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, symbol: str) -> bool:
        found = self.next == ("symbol", symbol)
        self.position += found
        return found

    def require(self, symbol: str) -> None:
        if not self.accept(symbol):
            where = "at the end" if self.next == _END else f"before {self.next.text!r}"
            raise UnreadableError(f"{symbol!r} is missing {where}")

    def expression(self, floor: int = 0) -> Expression:
        """Read on while the operators bind more tightly than `floor`."""
        self.depth += 1
        if self.depth > _MOST_DEPTH:
            raise UnreadableError("it is nested too deeply")
        left, last_compared = self.operand(), None
        while (binding := self.grammar.binding.get(self.next.text, 0)) > floor:
            symbol = self.take().text
            from_right = symbol == "**" and self.grammar.powers_from_right
            right = self.expression(binding - from_right)
            if symbol in COMPARISONS and last_compared and self.grammar.chained_comparisons:
                if any(part.function == "&" for part in last_compared.walk()):
                    raise UnreadableError("one chain of comparisons lies within another")
                further = Expression.operation(symbol, last_compared, right)
                left = Expression.operation("&", left, further)
            elif symbol == ":" and self.open_calls:
                left = Expression.call("interaction", left, right)
            else:
                left = Expression.operation(symbol, left, right)
            last_compared = right if symbol in COMPARISONS else None
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        kind, text = self.take()
        if kind == "number":
            return _number(text)
        if kind == "text":
            return Expression(text, value=text[1:-1])
        if kind == "column":
            return Expression(text[1:-1], column=text[1:-1])
        if kind == "name" and self.accept("("):
            return self.call(text.removeprefix("np."), ")")
        if text in ("True", "False"):
            return Expression(text, value=text == "True")
        if kind == "name":
            return Expression(text, column=text)
        if text in ("+", "-"):
            return Expression.operation(text, self.expression(self.grammar.sign))
        if text == "{":
            return self.call("I", "}")
        if text != "(":
            raise UnreadableError(f"a term is missing before {text!r}")
        inner = self.expression()
        self.require(")")
        return inner

    def call(self, function: str, closing: str) -> Expression:
        arguments, options = list[Expression](), dict[str, Expression]()
        self.open_calls += 1
        while not self.accept(closing):
            if arguments or options:
                self.require("," if self.next.text == "," else closing)
            argument = self.expression()
            if argument.column is None or not self.accept("="):
                arguments.append(argument)
            elif argument.column in options:
                raise UnreadableError(f"{function} is given `{argument.column}` twice")
            else:
                options[argument.column] = self.expression()
        self.open_calls -= 1
        return Expression.call(function, *arguments, **options)


def _number(text: str) -> Expression:
    if not math.isfinite(float(text)):
        raise UnreadableError(f"the number {text[:12]}... is too large")
    value = int(text) if text.isdigit() else float(text)
    return Expression(str(value), value=value)
