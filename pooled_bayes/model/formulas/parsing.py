"""A formula's terms, with its operators expanded as R expands them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from pooled_bayes.data.sums import sum_name
from pooled_bayes.data.variables import Kind
from pooled_bayes.errors import InputError
from pooled_bayes.model.expressions import COMPARISONS, OPERATORS, Expression
from pooled_bayes.model.formulas.syntax import UnreadableError, read
from pooled_bayes.model.variables import FACTOR_FUNCTIONS, days_of

# Expanding products of sums takes time that doubles with each factor, so these come first.
MOST_CHARACTERS = 2000
MOST_TERMS = 100
# A part of a formula may expand to more, since terms can be taken away again.
_MOST_INTERIM_TERMS = 3 * MOST_TERMS

Product = tuple[Expression, ...]


class RandomEffect(NamedTuple):
    """(slope | group), with no slope for an intercept. A slope that was written with an intercept
    is `centred`; on its own it pivots at zero."""

    slope: Product
    group: Product
    centred: bool = False

    @property
    def code(self) -> str:
        return f"({'0 + ' + _code(self.slope) if self.slope else '1'} | {_code(self.group)})"


@dataclass(frozen=True)
class Formula:
    """The response's name and the terms. It is `complete` once it lists those that its smooths
    bring with them."""

    text: str
    response: str | None
    common: tuple[Product, ...]
    group_specific: tuple[RandomEffect, ...]
    complete: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns on the right of the formula."""
        products = [*self.common, *(term.slope + term.group for term in self.group_specific)]
        return tuple(dict.fromkeys(name for p in products for part in p for name in part.columns))

    @property
    def codes(self) -> list[str]:
        """Each term in a spelling that no rule of precedence or of expansion can change."""
        return [*map(_code, self.common), *(term.code for term in self.group_specific)]

    @classmethod
    def from_codes(cls, text: str, response: str | None, codes: Sequence[str]) -> Self:
        """The complete formula whose `codes` these are."""
        terms = [term for code in codes for term in _expand(read(code))]
        return cls(text, response, *_separate(terms), complete=True)

    def uses(self) -> Iterator[tuple[str, Kind]]:
        """What each mention of a column says that it holds."""
        for product in (*self.common, *(term.slope for term in self.group_specific)):
            for part in product:
                yield from _uses(part, "any")
        for term in self.group_specific:
            for part in term.group:
                yield from _uses(part, "label")


def column_kinds(*formulas: Formula | None) -> dict[str, Kind]:
    """How to read each column of these formulas. A use as a date or a number outranks one as a
    factor, which the formula can make of them."""
    rank: list[Kind] = ["label", "factor", "by", "any", "number", "date"]
    found: dict[str, set[Kind]] = {}
    for name, kind in (use for formula in formulas if formula for use in formula.uses()):
        found.setdefault(name, set()).add(kind)
    return {name: max(kinds, key=rank.index) for name, kinds in found.items()}


def _uses(part: Expression, kind: Kind) -> Iterator[tuple[str, Kind]]:
    if part.column is not None:
        yield part.column, kind
    texts = [argument.value for argument in part.arguments if isinstance(argument.value, str)]
    beside_date = part.function in (*COMPARISONS, "-", "cut") and any(map(_is_date, texts))
    inner: Kind = "number"
    if part.function in ("==", "!="):
        inner = "factor" if texts else "any"
    elif beside_date or (part.function == "cyclic" and part.option("period") is None):
        inner = "date"
    elif part.function in FACTOR_FUNCTIONS and part.function != "cut":
        inner = "factor"
    for argument in part.arguments:
        yield from _uses(argument, inner)
    for name, option in part.options:
        yield from _uses(option, "by" if name == "by" else "any")


def _is_date(text: str) -> bool:
    return days_of(text) is not None


def parse(text: object, *, response: bool = True) -> Formula:
    """Read "y ~ terms", or with ``response=False`` only the terms, with or without a tilde.

    >>> parse("y ~ (a + b) / c + a * b - b:a").codes
    ['a', 'b', 'a:b:c']
    """
    example = '"y ~ s(age) + sex"' if response else '"~ s(age) + sex"'
    if not isinstance(text, str) or not 0 < len(text.strip()) <= MOST_CHARACTERS:
        raise InputError(
            f"A formula is text of at most {MOST_CHARACTERS:,} characters, such as {example}; got "
            f"{text!r:.80}."
        )
    lacking = InputError(f"The formula {text!r} has no response. Write it like {example}.")
    if response and text.lstrip().startswith("~"):
        raise lacking
    try:
        tree = read(text if response else "y ~ " + text.strip().removeprefix("~"))
        if tree.function != "~":
            raise lacking
        left, right = tree.arguments
        if left.function == "~":
            raise UnreadableError("it has more than one ~")
        if right.function == "|" and not _is_bracketed(sides(text)[1]):
            raise UnreadableError("a random effect needs its brackets, as in (1 | site)")
        terms = _expand(right)
    except UnreadableError as error:
        raise InputError(
            f"The formula {text!r:.200} cannot be read: {error}. Write it like {example}. Put a "
            "column's name in backticks if it has spaces or signs, and arithmetic inside I(), as "
            "in I(x ** 2)."
        ) from None
    responses = _summed(left)
    if not responses or len(set(responses)) < len(responses):
        raise InputError(
            f"The left of {text!r} must be one column, the pools' measured value, or a sum of "
            "different ones, as in a + b. Work out a weighted sum in a column of its own. A pool "
            "mixes its members' values and not their logarithms, so in place of log(y) use y with "
            'family="lognormal".'
        )
    if _keeps_intercept(right) is False:
        raise InputError(
            f"The formula {text!r} removes the intercept, which the model needs. Leave out the 0 "
            "or the -1; `predict` gives each level's own mean."
        )
    if len(terms) > MOST_TERMS:
        raise _too_many()
    return Formula(text, sum_name(responses) if response else None, *_separate(terms))


def response_of(text: str) -> str:
    """The name of what is on the left of a formula that `parse` has accepted."""
    return sum_name(response_columns(text))


def response_columns(text: str) -> list[str]:
    """The column on the left of such a formula, or those that are summed there."""
    return _summed(read(sides(text)[0]))


def _summed(part: Expression) -> list[str]:
    """The columns of a sum. There are none if it holds anything else."""
    if part.column is not None:
        return [part.column]
    each = [_summed(argument) for argument in part.arguments] if part.function == "+" else []
    return [name for names in each for name in names] if len(each) > 1 and all(each) else []


def sides(text: str) -> tuple[str, str]:
    """What stands before a formula's tilde, if it has one, and what stands after it."""
    found = re.match(r"([^`'\"~]|`[^`]*`)*~", text)
    return (found[0][:-1], text[found.end() :]) if found else ("", text)


def _is_bracketed(text: str) -> bool:
    """Whether one pair of brackets holds all of it."""
    try:
        return read(f"0 + {text}").function == "+"
    except UnreadableError:
        return False


_Term = Product | RandomEffect


def _separate(terms: Sequence[_Term]) -> tuple[tuple[Product, ...], tuple[RandomEffect, ...]]:
    return (
        tuple(term for term in terms if not isinstance(term, RandomEffect)),
        tuple(term for term in terms if isinstance(term, RandomEffect)),
    )


def _identity(term: _Term) -> object:
    """a:b and b:a are one term."""
    if isinstance(term, RandomEffect):
        return frozenset(term.slope), frozenset(term.group)
    return frozenset(term)


def _distinct(terms: Iterable[_Term]) -> list[_Term]:
    found: dict[object, _Term] = {}
    for term in terms:
        found.setdefault(_identity(term), term)
        if len(found) > _MOST_INTERIM_TERMS:
            raise _too_many()
    return list(found.values())


def _keeps_intercept(tree: Expression) -> bool | None:
    """What the last 0 or 1 of a sum says of the intercept, or None if there is none."""
    if tree.is_number:
        return bool(tree.value)
    if tree.function not in ("+", "-"):
        return None
    *first, last = map(_keeps_intercept, tree.arguments)
    if last is None:
        return first[0] if first else None
    return last == (tree.function == "+")


def _expand(tree: Expression) -> list[_Term]:
    """The terms of a tree, but for the intercept."""
    symbol, operands = tree.function, tree.arguments
    if symbol is None and tree.column is None:
        if not tree.is_number or tree.value not in (0, 1):
            raise UnreadableError(f"{tree.text} is not a column")
        return []
    if symbol == "+":
        return _distinct(term for operand in operands for term in _expand(operand))
    if symbol == "-":
        removed = {_identity(term) for term in _expand(operands[-1])}
        kept = _expand(operands[0]) if len(operands) == 2 else []
        return [term for term in kept if _identity(term) not in removed]
    if symbol == "|":
        return _random_effects(*operands)
    if symbol == "**":
        return _power(*operands)
    if symbol in (":", "*", "/"):
        left, right = map(_products, operands)
        if symbol == "/":
            return _distinct([*left, *_cross([sum(left, ())], right)])
        return _distinct([*(left + right if symbol == "*" else []), *_cross(left, right)])
    if symbol in (*OPERATORS, "~"):
        raise UnreadableError(f"{symbol} cannot join terms")
    return [(tree,)]


def _products(tree: Expression) -> list[Product]:
    """The terms of a tree that is to be crossed with others."""
    common, random = _separate(_expand(tree))
    if random:
        raise UnreadableError("a random effect can only be added to other terms")
    if not common or _keeps_intercept(tree) is not None:
        raise UnreadableError(f"{tree.text} cannot be crossed with other terms")
    return list(common)


def _cross(left: Sequence[Product], right: Sequence[Product]) -> list[Product]:
    crossed = (tuple(dict.fromkeys(one + other)) for one in left for other in right)
    return list(_separate(_distinct(crossed))[0])


def _power(base: Expression, exponent: Expression) -> list[_Term]:
    terms, order = _products(base), exponent.value
    if len(terms) == 1:
        raise UnreadableError("among terms a power means interactions, which one term has none of")
    if not exponent.is_number or order < 1 or order % 1:
        raise UnreadableError("the power of a sum of terms must be a whole number from 1")
    found = terms
    for _ in range(min(int(order), len(terms)) - 1):
        found, before = _cross([(), *found], terms), found
        if len(found) == len(before):
            break
    return list(found)


def _random_effects(left: Expression, right: Expression) -> list[_Term]:
    slopes, nested = _separate(_expand(left))
    intercept = _keeps_intercept(left) is not False
    if nested or not (slopes or intercept):
        raise UnreadableError("the left of | must be 1 or a slope's variable")
    groups = _products(right)
    return _distinct(
        RandomEffect(slope, group, centred=intercept)
        for slope in (((), *slopes) if intercept else slopes)
        for group in groups
    )


def _code(product: Product) -> str:
    return ":".join(part.code for part in product)


def _too_many() -> InputError:
    return InputError(
        f"The formula expands to more than {MOST_TERMS} terms. Name only the interactions that "
        "you need, as a:b."
    )
