"""A formula's text as expressions. `formulae` parses it and expands its operators."""

from dataclasses import dataclass
from typing import Any

from formulae.parser import Parser
from formulae.resolver import Resolver
from formulae.scanner import Scanner
from formulae.terms import Call, GroupSpecificTerm, Intercept, Model, Term
from formulae.terms.call_resolver import CallResolver, LazyCall, LazyOperator, LazyVariable

from pooled_bayes.errors import InputError
from pooled_bayes.model.variables import Expression

# Expanding products of sums takes time that doubles with each factor, so these come first.
MOST_CHARACTERS = 2000
MOST_TERMS = 100

Product = tuple[Expression, ...]


@dataclass(frozen=True)
class Formula:
    """The response's column, the common terms, and the (slope, group) of each (slope | group)."""

    text: str
    response: str | None
    common: tuple[Product, ...]
    group_specific: tuple[tuple[Product, Product], ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns on the right of the formula."""
        return _columns([*self.common, *(one + other for one, other in self.group_specific)])

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that only name groups, and so are labels even if they look like numbers."""
        valued = _columns([*self.common, *(slope for slope, _ in self.group_specific)])
        groups = [part.column for _, group in self.group_specific for part in group]
        return tuple(dict.fromkeys(name for name in groups if name and name not in valued))


def _columns(products: list[Product]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(n for product in products for part in product for n in part.columns))


class _CallResolver(CallResolver):  # type: ignore[misc]
    """Reads a:b within a call, as in s(age, by=sex:race)."""

    def visitBinaryExpr(self, expr: Any) -> Any:
        if expr.operator.kind == "COLON":
            return LazyCall("interaction", [expr.left.accept(self), expr.right.accept(self)], {})
        return super().visitBinaryExpr(expr)


class _Resolver(Resolver):  # type: ignore[misc]
    """Stops an expansion as soon as it would pass the limit on terms."""

    def visitCallExpr(self, expr: Any) -> Any:
        return Term(Call(_CallResolver(expr).resolve()))

    def visitBinaryExpr(self, expr: Any) -> Any:
        if _most_terms(expr) > 10 * MOST_TERMS:
            raise _too_many()
        return super().visitBinaryExpr(expr)


def _most_terms(node: Any) -> int:
    if not hasattr(node, "left"):
        inner = getattr(node, "expression", None)
        return 1 if inner is None else _most_terms(inner)
    left, right, kind = _most_terms(node.left), _most_terms(node.right), node.operator.kind
    if kind == "STAR_STAR":
        power = getattr(node.right, "value", 1)
        return int(min(2**left, left ** min(power, left))) if isinstance(power, int) else left
    return left + right + (left * right if kind in ("STAR", "COLON", "SLASH", "PIPE") else 0)


def _too_many() -> InputError:
    return InputError(
        f"The formula expands to more than {MOST_TERMS} terms. Name only the interactions that "
        "you need, as a:b."
    )


def parse(text: object, *, response: bool = True) -> Formula:
    """Read "y ~ terms", or with ``response=False`` only the terms, with or without a tilde."""
    example = '"y ~ s(age) + sex"' if response else '"~ s(age) + sex"'
    if not isinstance(text, str) or not 0 < len(text.strip()) <= MOST_CHARACTERS:
        raise InputError(
            f"A formula is text of at most {MOST_CHARACTERS:,} characters, such as {example}; got "
            f"{text!r:.80}."
        )
    code = text if response else "y ~ " + text.strip().removeprefix("~")
    try:
        parser = Parser(Scanner(code).scan())
        found = _Resolver(parser.parse()).resolve()
        if not parser.at_end():
            raise ValueError(f"an operator such as + is missing before {parser.peek().lexeme!r}")
        found = found if isinstance(found, Model) else Model(found)
        common = [_product(term) for term in found.common_terms]
        specific = [(_product(term.expr), _product(term.factor)) for term in found.group_terms]
        left = found.response and _product(found.response.term)
    except InputError:
        raise
    except Exception as error:  # formulae raises many kinds, among them RecursionError
        raise InputError(
            f"The formula {text!r} cannot be read: {str(error).rstrip('.')}. Write it like "
            f"{example}. Put a column's name in backticks if it has spaces or signs, write a power "
            "as I(x ** 2), and write numbers in plain digits."
        ) from None
    if not left:
        raise InputError(f"The formula {text!r} has no response. Write it like {example}.")
    if len(left) != 1 or left[0].column is None:
        raise InputError(
            f"The left of {text!r} must be one column, the pools' measured value. A pool mixes its "
            "members' values and not their logarithms, so in place of log(y) use y with "
            'family="lognormal".'
        )
    if () not in common:
        raise InputError(
            f"The formula {text!r} removes the intercept, which the model needs. Leave out the 0 "
            "or the -1; `predict` gives each level's own mean."
        )
    if len(common) + len(specific) > MOST_TERMS:
        raise _too_many()
    terms = tuple(dict.fromkeys(product for product in common if product))
    return Formula(
        text, left[0].column if response else None, terms, tuple(dict.fromkeys(specific))
    )


def _product(term: Any) -> Product:
    if isinstance(term, Intercept):
        return ()
    if isinstance(term, GroupSpecificTerm) or not hasattr(term, "components"):
        raise ValueError("a term is misplaced")
    parts = []
    for part in term.components:
        if isinstance(part, Call):
            parts.append(_expression(part.call))
        elif not isinstance(part.name, str) or part.reference is not None:
            raise ValueError(f"{part.name!r} is not a column")
        else:
            parts.append(Expression(part.name, column=part.name))
    return tuple(parts)


def _expression(node: Any) -> Expression:
    if isinstance(node, LazyVariable):
        return Expression(node.name, column=node.name)
    if not isinstance(node, LazyOperator | LazyCall):
        if node.value is None:
            raise ValueError("None is not a value")
        return Expression(str(node), value=node.value)
    arguments = tuple(_expression(argument) for argument in node.args)
    if isinstance(node, LazyOperator):
        texts = [
            f"({a.text})" if a.function in LazyOperator.SYMBOLS.values() else a.text
            for a in arguments
        ]
        if len(arguments) == 1:
            arguments = (Expression("0", value=0), *arguments)
            return Expression(node.symbol + texts[0], function=node.symbol, arguments=arguments)
        return Expression(f" {node.symbol} ".join(texts), function=node.symbol, arguments=arguments)
    options = tuple((name, _expression(value)) for name, value in node.kwargs.items())
    function = node.callee.removeprefix("np.")
    written = [a.text for a in arguments] + [f"{name}={value.text}" for name, value in options]
    text = ":".join(written) if function == "interaction" else f"{function}({', '.join(written)})"
    return Expression(text, function=function, arguments=arguments, options=options)
