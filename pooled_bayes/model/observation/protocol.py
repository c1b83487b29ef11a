"""The exact likelihood of tests that share specimens, in any protocol.

It is a product of each test's chance given those before it: first the nested tests, from the
smallest up, and then those that cross them, such as an array's rows.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.pools import Pools, Tests
from pooled_bayes.errors import InputError
from pooled_bayes.model.members import selection
from pooled_bayes.model.observation.accuracy import LEAST_ERROR
from pooled_bayes.model.observation.protocol_loops import (
    CLOSE,
    OPEN,
    SPECIMEN,
    Chances,
    Found,
    Trees,
    Work,
    sweep,
)

# Each crossing test doubles a block's cost. An array of 12 by 12 is within both limits.
_MOST_CROSSING, _MOST_TERMS = 14, 4_000_000
_NONE = np.zeros(0)


class Protocol:
    """Its methods take each specimen's hazard, and each test's chances of its result if some member
    is positive and if none is. As a `Convolving` it takes the three joined.

    Attributes
    ----------
    block : ndarray
        That of each test.
    depends : coo_array
        Over (test, specimen): where a test's chance depends on a specimen's hazard.
    """

    def __init__(self, pools: Pools, tests: Tests) -> None:
        self._of_specimen, n_tests = pools.pool_index, tests.result.size
        self.block = np.zeros(n_tests, np.intp)
        self.block[tests.test] = pools.pool_index[tests.row]
        self.pool = np.r_[self._of_specimen, self.block, self.block]
        members = csr_array((np.ones(tests.row.size), (tests.test, tests.row)))
        shared = coo_array(members @ members.T)
        crosses = self._crossing(pools, shared, np.bincount(tests.test))
        # Tests come in the order of their size, so those that hold another come before it.
        above = (shared.col <= shared.row) & ~crosses[shared.row] & ~crosses[shared.col]
        self._above = csr_array((1.0 * above, (shared.row, shared.col)))
        self._nested = tests.test[nested := ~crosses[tests.test]], tests.row[nested]
        self._parent = np.full(pools.n_rows, -1)
        np.maximum.at(self._parent, self._nested[1], self._nested[0])
        parent, inside = np.full(n_tests, -1), above & (shared.col < shared.row)
        np.maximum.at(parent, shared.row[inside], shared.col[inside])
        crossing = np.flatnonzero(crosses)[np.argsort(self.block[crosses], kind="stable")]
        starts = np.searchsorted(self.block[crossing], np.arange(pools.n_pools + 1))
        self._bit = np.full(n_tests, -1)
        self._bit[crossing] = np.arange(crossing.size) - starts[self.block[crossing]]
        mask = (np.where(crosses, 2.0**self._bit, 0) @ members).astype(np.intp)
        self._trees = Trees(*self._tokens(parent, ~crosses), mask, crossing, starts)
        terms = np.diff(self._trees.starts) * 2 ** np.diff(starts)
        if terms.max() > _MOST_TERMS:
            raise _too_tangled(pools, int(terms.argmax()))
        self._most_terms = int(terms.max())
        whole = coo_array(selection(self.block)[crossing] @ selection(self._of_specimen).T)
        self._crossed = crossing[whole.row], whole.col.astype(np.intp)
        test, specimen = (np.r_[pair] for pair in zip(self._nested, self._crossed, strict=True))
        self.depends = coo_array((np.ones(test.size), (test, specimen)))

    def _crossing(self, pools: Pools, shared: coo_array, size: Ints) -> Bools:
        """Few tests without which the others are nested or apart. Each block in turn gives up the
        one that crosses most."""
        partly = shared.data < np.minimum(size[shared.row], size[shared.col])
        one, other, crosses = shared.row[partly], shared.col[partly], np.zeros(size.size, bool)
        for _ in range(_MOST_CROSSING):
            count = np.bincount(one, minlength=size.size)
            order = np.argsort(-count, kind="stable")[: np.count_nonzero(count)]
            crosses[order[np.unique(self.block[order], return_index=True)[1]]] = True
            one, other = (each[~crosses[one] & ~crosses[other]] for each in (one, other))
        if one.size:
            raise _too_tangled(pools, int(self.block[one[0]]))
        return crosses

    def _tokens(self, parent: Ints, nested: Bools) -> tuple[Ints, Ints, Ints]:
        """The `kind`, `item` and `starts` of `Trees`."""
        n_tests, n_blocks = parent.size, self.block.max() + 1
        inside: list[list[tuple[int, int]]] = [[] for _ in range(n_tests + n_blocks)]
        holder = np.where(self._parent < 0, n_tests + self._of_specimen, self._parent)
        for specimen, test in enumerate(holder.tolist()):
            inside[test].append((SPECIMEN, specimen))
        holder = np.where(parent < 0, n_tests + self.block, parent)
        for test in np.flatnonzero(nested).tolist():
            inside[holder[test]].append((OPEN, test))
        tokens, starts = list[tuple[int, int]](), [0]
        for waiting in inside[n_tests:]:
            while waiting:
                tokens.append(token := waiting.pop())
                if token[0] == OPEN:
                    waiting += [(CLOSE, token[1]), *inside[token[1]]]
            starts.append(len(tokens))
        kind, item = np.array(tokens, np.intp).T.copy()
        return kind, item, np.array(starts, np.intp)

    def _swept(
        self,
        hazard: Floats,
        if_some: Floats,
        if_none: Floats,
        *,
        back: bool = False,
        most_crossing: int = _MOST_CROSSING,
        drawn: Floats = _NONE,
    ) -> Found:
        negative = np.exp(-np.maximum(hazard, LEAST_ERROR))
        chances = Chances(negative, *(np.maximum(v, LEAST_ERROR) for v in (if_some, if_none)))
        clear, chance, by_some, by_none = np.ones((4, self.block.size))
        found = Found(clear, chance, np.zeros(hazard.size), by_some, by_none)
        depth, width = np.diff(self._above.indptr).max() + 2, 2 ** (self._bit.max() + 1)
        product, outside = np.empty((2, depth, width))
        later, later_clear = np.empty((2, self._most_terms))
        work = Work(product, outside, later, later_clear, np.empty((4, depth)))
        sweep(self._trees, most_crossing, chances, found, work, back, drawn)
        return found

    def __call__(self, joined: Floats, *, gradient: bool = False) -> tuple[Floats, Floats]:
        """Each block's log-likelihood, and perhaps its derivatives."""
        cuts = self._of_specimen.size + np.array([0, self.block.size])
        each = [self._swept(*np.split(row, cuts), back=gradient) for row in joined]
        totals = [np.bincount(self.block, np.log(found.chance)) for found in each]
        derivatives = [np.concatenate(found[2:]) for found in each] if gradient else []
        return np.array(totals), np.array(derivatives)[:, None]

    def hazards(self, *given: Floats) -> Floats:
        """For each test, minus the log chance that it is clear given the results before it."""
        return np.maximum(-np.log(self._swept(*given).clear), LEAST_ERROR)

    def hazard_gradients(self, hazard: Floats, if_some: Floats, if_none: Floats) -> Floats:
        """Their derivatives in the specimens' hazards, at the entries of `depends`."""
        given = hazard, if_some, if_none
        found, (test, specimen) = self._swept(*given), self._nested
        gain = self._above @ np.log(np.maximum(if_some, LEAST_ERROR) / found.chance)
        nested = np.exp(gain[self._parent[specimen]] - gain[test])
        if self._bit.max() < 0:
            return nested
        # What a crossing test adds to the score is the derivative of the log of its own chance.
        counts, (test, specimen) = range(self._bit.max() + 2), self._crossed
        scores = [self._swept(*given, back=True, most_crossing=k).by_hazard for k in counts]
        factor = found.chance / (if_some - if_none) / np.maximum(found.clear, LEAST_ERROR)
        return np.r_[nested, np.diff(scores, axis=0)[self._bit[test], specimen] * factor[test]]

    def probabilities(self, hazard: Floats, *chances: Floats) -> Floats:
        """That of each specimen's being positive, given all results."""
        score = self._swept(hazard, *chances, back=True).by_hazard
        return np.clip(-np.expm1(-np.maximum(hazard, LEAST_ERROR)) * (1 + score), 0, 1)

    def statuses(self, rng: np.random.Generator, hazard: Floats, *chances: Floats) -> Floats:
        """A draw of them all, likewise."""
        self._swept(hazard, *chances, back=True, drawn=(drawn := rng.random(hazard.size)))
        return drawn

    def is_impossible(self, if_some: Floats, if_none: Floats) -> Any:
        """The blocks whose likelihood rests on an error that the tests cannot make."""
        hazard = 1 / np.bincount(self._of_specimen)[self._of_specimen]
        joined = [np.r_[hazard, np.maximum(np.r_[if_some, if_none], v)] for v in (0, 1e-9)]
        as_given, less_perfect = self(np.array(joined))[0]
        return ~(less_perfect - as_given < 3)


def _too_tangled(pools: Pools, block: int) -> InputError:
    return InputError(
        f"The tests that are linked to {pools.pool_labels[block]} overlap in too many ways to "
        f"compute, among {pools.pool_size[block]:,} specimens. Nested tests may have any size, and "
        "an array's shorter side up to 12. Check that no label of a specimen or a test is used "
        "again on another plate."
    )
