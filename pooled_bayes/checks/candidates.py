"""The terms that a formula could lack, each with a design and the text that would add it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.groupings import MOST_LEVELS
from pooled_bayes.model.expressions import quote_column
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.base import Term, indicators
from pooled_bayes.model.terms.factor_smooth import MOST_GROUPS, FactorSmooth
from pooled_bayes.model.terms.products import MOST_COLUMNS
from pooled_bayes.model.terms.smooth import Smooth
from pooled_bayes.model.variables import Variable, as_factor

# A missing curve is sought among so many waves, each half as high as the last.
_WAVES = 4
# A number with fewer distinct values shows no curve, and is tried as a random effect instead.
_LEAST_FOR_A_CURVE = 8


@dataclass(frozen=True, eq=False)
class Candidate:
    """`design` has a row for each of the model's distinct rows, or if `by_pool` for each pool.
    Were the term missing, its coefficients would be about independent and of one size."""

    kind: str
    text: str
    columns: tuple[str, ...]
    meaning: str
    design: csr_array
    replaces: str | None = None
    by_pool: bool = False

    def remedy(self, formula: str) -> str:
        if self.replaces:
            return f"Replace {self.replaces} with {self.text} in {formula}"
        return f"Add + {self.text} to {formula}"


def candidates(spec: Specification) -> Iterator[Candidate]:
    """Those made of the model's own variables, and of the study's other groupings."""
    factors = _factors(spec)
    yield from _interactions(spec, factors)
    yield from _curves(spec)
    yield from _curves_by_level(spec, factors)
    yield from _shocks(spec)
    for name, codes in spec.pools.groupings.items():
        yield _shock(name, indicators(codes, int(codes.max()) + 1), by_pool=True)


def _factors(spec: Specification) -> list[Variable]:
    """Those with fixed effects, uncrossed. A number with two values counts."""
    given = [*spec.linear.variables, *(term.by for term in spec.mean.terms if term.by)]
    parts = {part.key: part for variable in given for part in variable.crossed}
    return [v for v in parts.values() if v.levels or _n_values(v, spec) == 2]


def _numbers(spec: Specification) -> list[Variable]:
    """Those that have a slope, and no curve."""
    curved = {name for term in spec.mean.terms[1:] if not term.grouping for name in term.columns}
    numbers = (v for v in spec.linear.variables if not v.levels and _n_values(v, spec) > 2)
    return [v for v in numbers if not curved.issuperset(v.columns)]


def _interactions(spec: Specification, factors: list[Variable]) -> Iterator[Candidate]:
    pairs = [*combinations(factors, 2), *((x, g) for x in _numbers(spec) for g in factors)]
    for one, other in pairs:
        if _are_crossed(spec, one, other):
            continue
        codes, values = _codes(other, spec), np.ones(len(spec.rows))
        if one in factors:
            codes = np.unique(codes * len(codes) + _codes(one, spec), return_inverse=True)[1]
        else:
            values = _standardised(one(spec.rows), spec)
        if codes.max() < MOST_COLUMNS - spec.linear.width:
            meaning = f"the effect of {one.name} differs by {other.name}"
            text = f"{_code(one)}:{_code(other)}"
            yield Candidate(
                "interaction",
                text,
                (*one.columns, *other.columns),
                meaning,
                indicators(codes, int(codes.max()) + 1, values),
            )


def _are_crossed(spec: Specification, one: Variable, other: Variable) -> bool:
    """Whether a term has both, or one is a function of the other's columns."""
    both = {*one.columns, *other.columns}
    terms = [part.variables for part in spec.linear.products]
    terms += [term.variables for term in spec.mean.terms[1:]]
    within = (both <= {name for v in variables for name in v.columns} for variables in terms)
    return any(within)


def _curves(spec: Specification) -> Iterator[Candidate]:
    """A curve takes the place of a number's slope, and of its slopes by any factors."""
    for x in _numbers(spec):
        if _n_values(x, spec) < _LEAST_FOR_A_CURVE:
            continue
        products = [p for p in spec.linear.products if any(v.key == x.key for v in p.variables)]
        by = dict.fromkeys(_code(factor) for part in products for factor in part.factors)
        text = f"s({_code(x)}, by={':'.join(by)})" if by else f"s({_code(x)})"
        old = " + ".join(":".join(map(_code, p.variables)) for p in products if len(p.numbers) == 1)
        waves = csr_array(_waves(x, spec)[:, 1:])
        yield Candidate("curve", text, x.columns, f"the effect of {x.name} is curved", waves, old)


def _curves_by_level(spec: Specification, factors: list[Variable]) -> Iterator[Candidate]:
    smooths = [t for t in spec.mean.terms if isinstance(t, Smooth) and not t.slope_of]
    for smooth in smooths:
        waves = _waves(smooth.x, spec)
        for factor in (f for f in factors if not _are_crossed(spec, smooth.x, f)):
            crossed = [*(smooth.by.crossed if smooth.by else ()), as_factor(factor, spec.rows)]
            cells = pd.DataFrame({k: each(spec.rows) for k, each in enumerate(crossed)})
            codes, by = _codes(factor, spec), ":".join(map(_code, crossed))
            old: str | None
            text, old = f"s({_code(smooth.x)}, by={by})", _text_of(smooth)
            if len(cells.drop_duplicates()) > MOST_GROUPS:
                text, old = f"{_code(smooth.x)}:{_code(factor)}", None
            columns = (_WAVES * codes[:, None] + np.arange(_WAVES)).ravel()
            design = csr_array((waves.ravel(), columns, _WAVES * np.arange(codes.size + 1)))
            meaning = f"the curve in {smooth.x.name} differs by {factor.name}"
            both = *smooth.columns, *factor.columns
            yield Candidate("curve", text, both, meaning, design, old)


def _text_of(smooth: Term) -> str:
    assert isinstance(smooth, Smooth)
    by = f", by={_code(smooth.factor)}" if isinstance(smooth, FactorSmooth) else ""
    return f"s({_code(smooth.x)}{by})"


def _shocks(spec: Specification) -> Iterator[Candidate]:
    """A number or a date with a value for each pool, which several pools share."""
    grouped = [term.grouping for term in spec.random_terms if not term.slope_of]
    taken = {v.columns for v in (*spec.linear.variables, *grouped) if v and v.levels}
    for name in spec.mean.columns:
        if not spec.is_number(name) or (name,) in taken:
            continue
        codes = pd.factorize(spec.rows[name])[0]
        if not 3 <= int(codes.max()) + 1 <= min(spec.pools.n_pools / 2, MOST_LEVELS):
            continue
        design = indicators(codes, int(codes.max()) + 1)
        touched = np.diff((spec.members.matrix(0) @ design).indptr)
        if np.mean(touched == 1) > 0.5:
            yield _shock(name, design)


def _shock(name: str, design: csr_array, *, by_pool: bool = False) -> Candidate:
    meaning = f"pools of the same {name} share a departure from the model"
    return Candidate(
        "random effect", f"(1 | {quote_column(name)})", (name,), meaning, design, by_pool=by_pool
    )


def _code(variable: Variable) -> str:
    return variable.expression.code


def _n_values(variable: Variable, spec: Specification) -> int:
    return int(pd.unique(variable(spec.rows)).size)


def _codes(variable: Variable, spec: Specification) -> Ints:
    return pd.factorize(variable(spec.rows))[0]


def _standardised(values: Floats, spec: Specification) -> Floats:
    people = values[spec.row]
    return (values - people.mean()) / people.std()


def _waves(x: Variable, spec: Specification) -> Floats:
    """Cosines in x's rank among the people, over (row, wave). The first rises or falls."""
    values = x(spec.rows)
    ordered = np.sort(values[spec.row])
    rank = sum(np.searchsorted(ordered, values, side) for side in ("left", "right"))
    orders = np.arange(1, _WAVES + 1)
    return np.cos(np.pi * np.outer(rank / (2 * ordered.size), orders)) / 2.0 ** (orders - 1)
