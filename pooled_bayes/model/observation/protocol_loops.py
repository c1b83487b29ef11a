"""Compiled sums over the statuses of specimens whose tests overlap.

A test's likelihood is a + b × (all its members are negative). Nested tests are summed up their
tree. The other, crossing, tests are expanded by inclusion and exclusion: for each subset S of them,
the tree gives the chance that all their members are negative. So each part of a tree has a vector
over S, and the chance that its own members are all negative. Both are given its own results.
"""

from typing import NamedTuple

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.compiled import compiled

SPECIMEN, OPEN, CLOSE = range(3)
_LEAST = 1e-150
_inner = compiled(fastmath={"reassoc", "contract"}, _nrt=False, error_model="numpy")


class Trees(NamedTuple):
    """Each block's nested tests as brackets around their specimens, and its crossing tests.

    Block j has the tokens from `starts[j]` on, and the `crossing` tests from `crossing_starts[j]`.
    A token is of a `kind`, and its `item` is a specimen or a test. Bit k of a specimen's `mask`
    says whether it is in its block's crossing test k.
    """

    kind: Ints
    item: Ints
    starts: Ints
    mask: Ints
    crossing: Ints
    crossing_starts: Ints


class Chances(NamedTuple):
    """That of each specimen's being negative, and of each test's result if some member is positive
    and if none is."""

    negative: Floats
    if_some: Floats
    if_none: Floats


class Found(NamedTuple):
    """Given the results that come before a test: the chance that it is `clear` of positives, and
    the `chance` of its result. Then the derivatives of the block's log-likelihood."""

    clear: Floats
    chance: Floats
    by_hazard: Floats
    by_some: Floats
    by_none: Floats


class Work(NamedTuple):
    """Vectors over S. `later` has for each token the product of the parts after it in its test,
    and the others have a row for each depth. `scalars` has the same for all being negative."""

    product: Floats
    outside: Floats
    later: Floats
    later_clear: Floats
    scalars: Floats


@_inner
def _read(found: Found, chances: Chances, test: int, clear: float) -> tuple[float, float]:
    """Record a test's chances. Returns its a and b over the chance of its result."""
    clear = min(max(clear, _LEAST), 1.0)
    some, none = chances.if_some[test], chances.if_none[test]
    chance = some * (1 - clear) + none * clear
    found.clear[test], found.chance[test] = clear, chance
    return some / chance, (none - some) / chance


@_inner
def _up(
    trees: Trees, block: int, width: int, chances: Chances, found: Found, work: Work, keep: bool
) -> None:
    """Leaves in `product[0]` the chance of each S given the nested tests."""
    product, clear, start, depth = work.product, work.scalars[0], trees.starts[block], 0
    clear[0] = 1.0
    for s in range(width):
        product[0, s] = 1.0
    for token in range(trees.starts[block + 1] - 1, start - 1, -1):
        kind, item = trees.kind[token], trees.item[token]
        if kind == CLOSE:
            depth += 1
            clear[depth] = 1.0
            for s in range(width):
                product[depth, s] = 1.0
            continue
        depth -= kind == OPEN
        own, inner = product[depth], product[depth + 1]
        if keep:
            later, work.later_clear[token - start] = (
                work.later[(token - start) * width :],
                clear[depth],
            )
            for s in range(width):
                later[s] = own[s]
        if kind == OPEN:
            a, b = _read(found, chances, item, clear[depth + 1])
            added = b * clear[depth + 1]
            clear[depth] *= chances.if_none[item] / found.chance[item] * clear[depth + 1]
            for s in range(width):
                own[s] *= a * inner[s] + added
        else:
            negative, mask = chances.negative[item], trees.mask[item]
            clear[depth] *= negative
            for s in range(width):
                own[s] *= negative if s & mask else 1.0


@_inner
def _across(tests: Ints, chances: Chances, found: Found, work: Work) -> None:
    """Read the crossing `tests` in turn. Leaves in `outside[0]` the weight of each S."""
    weight, forced = work.outside[0], work.product[0]
    weight[0] = 1.0
    for k in range(tests.size):
        bit, clear = 1 << k, 0.0
        for s in range(bit):
            clear += weight[s] * forced[s + bit]
        a, b = _read(found, chances, tests[k], clear)
        for s in range(bit):
            weight[s + bit], weight[s] = b * weight[s], a * weight[s]


@_inner
def _back_across(tests: Ints, chances: Chances, found: Found, work: Work) -> None:
    """The derivatives in their chances."""
    weight, forced = work.outside[0], work.product[0]
    for k in range(tests.size):
        bit, test, by_some, by_none = 1 << k, tests[k], 0.0, 0.0
        a, b = chances.if_some[test], chances.if_none[test] - chances.if_some[test]
        for s in range(1 << tests.size):
            if not s & bit:
                others = weight[s] / a if a > abs(b) else weight[s + bit] / b
                by_some += others * (forced[s] - forced[s + bit])
                by_none += others * forced[s + bit]
        found.by_some[test], found.by_none[test] = by_some, by_none


@_inner
def _down(
    trees: Trees, block: int, width: int, chances: Chances, found: Found, work: Work, drawn: Floats
) -> None:
    """The derivatives, from the weight of all that lies outside each part.

    If `drawn` has a uniform number for each specimen, each is replaced in turn by the specimen's
    status, given all results and the statuses so far.
    """
    product, outside, start, depth = work.product, work.outside, trees.starts[block], 0
    clear, scale, outside_clear, of_test = (
        work.scalars[0],
        work.scalars[1],
        work.scalars[2],
        work.scalars[3],
    )
    clear[0], scale[0], outside_clear[0] = 1.0, 1.0, 0.0
    for s in range(width):
        product[0, s] = 1.0
    for token in range(start, trees.starts[block + 1]):
        kind, item = trees.kind[token], trees.item[token]
        own, around = product[depth], outside[depth]
        if kind == CLOSE:
            chance, none = found.chance[item], chances.if_none[item]
            a, total, weighted = chances.if_some[item] / chance, 0.0, 0.0
            added, above = (none / chance - a) * clear[depth], product[depth - 1]
            for s in range(width):
                total, weighted = total + around[s], weighted + around[s] * own[s]
                above[s] *= a * own[s] + added
            found.by_some[item] = (weighted - clear[depth] * total) / chance
            found.by_none[item] = clear[depth] * (total + of_test[depth]) / chance
            clear[depth - 1] *= none * clear[depth] / chance
            depth -= 1
            continue
        later, inner = work.later[(token - start) * width :], outside[depth + 1]
        if_clear, total = outside_clear[depth] * clear[depth] * work.later_clear[token - start], 0.0
        for s in range(width):
            inner[s] = scale[depth] * around[s] * own[s] * later[s]
            total += inner[s]
        if kind == OPEN:
            some, none, chance = chances.if_some[item], chances.if_none[item], found.chance[item]
            depth += 1
            clear[depth], scale[depth], of_test[depth] = 1.0, some / chance, if_clear
            outside_clear[depth] = ((none - some) * total + none * if_clear) / chance
            for s in range(width):
                product[depth, s] = 1.0
            continue
        negative, mask, free = chances.negative[item], trees.mask[item], 0.0
        for s in range(width):
            free += 0.0 if s & mask else inner[s]
        found.by_hazard[item] = -negative * (total - free + if_clear)
        if drawn.size:
            if_positive, if_negative = (1 - negative) * free, negative * (total + if_clear)
            drawn[item] = drawn[item] * (if_positive + if_negative) < if_positive
            negative = 1 - drawn[item]
        clear[depth] *= negative
        for s in range(width):
            own[s] *= negative if s & mask else 1.0


@_inner
def sweep(
    trees: Trees,
    most_crossing: int,
    chances: Chances,
    found: Found,
    work: Work,
    back: bool,
    drawn: Floats,
) -> None:
    """Every block, with no more than the first so many of its crossing tests."""
    for block in range(trees.starts.size - 1):
        first = trees.crossing_starts[block]
        tests = trees.crossing[first : min(trees.crossing_starts[block + 1], first + most_crossing)]
        _up(trees, block, 1 << tests.size, chances, found, work, back)
        _across(tests, chances, found, work)
        if back:
            _back_across(tests, chances, found, work)
            _down(trees, block, 1 << tests.size, chances, found, work, drawn)
