"""Who is in each pool, and the likelihood when people differ in their chance of infection."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, log_expit

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.screening.cells import chances
from pooled_bayes.screening.data import PoolTests


@dataclass(frozen=True, eq=False)
class Members:
    """People alike in `x` and retest `state` are one kind, and pools that are alike are one row.

    `matrix` counts each kind in each row. Methods take log odds of shape (draw, kind) and
    (sensitivity, specificity) of shape (draw, 2).
    """

    x: Floats
    state: Ints
    matrix: csr_array
    positive: Bools
    count: Floats

    @classmethod
    def of(cls, tests: PoolTests) -> "Members":
        if tests.x is None:
            cells, count = tests._tally.cells, tests._tally.count
            return cls(np.zeros(3), np.arange(3), csr_array(cells.members.T), cells.positive, count)
        row, kind = places(tests)
        first = np.unique(kind, return_index=True)[1]
        matrix = csr_array((np.ones(row.size), (row, kind)))
        state = tests._people.state[first]
        return cls(tests.x[first], state, matrix, tests.positive, np.ones(tests.n_pools))

    @cached_property
    def people(self) -> Floats:
        """The number of people of each kind."""
        return self.count @ self.matrix

    def log_likelihood(self, log_odds: Floats, accuracy: Floats) -> Floats:
        """The log-likelihood of each draw, up to a constant."""
        retest, _, result, _ = self._parts(log_odds, accuracy)
        return retest @ self.people + np.log(result) @ self.count

    def infected(self, log_odds: Floats, accuracy: Floats, row: Ints, kind: Ints) -> Floats:
        """The chance, given all results, that a person of this `kind` in this `row` is infected."""
        _, updated, result, if_some = self._parts(log_odds, accuracy)
        return np.minimum(expit(updated)[:, kind] * (if_some / result)[:, row], 1)

    def _parts(self, log_odds: Floats, accuracy: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """By kind, the retest's log chance and the log odds after it; by row, the result's chance
        given the retests, and given an infected member."""
        (se, sp), (miss, false) = (np.transpose(rates) for rates in chances(accuracy))
        none = np.ones_like(se)
        if_infected = np.log([se, miss, none]).T[:, self.state] + log_expit(log_odds)
        if_clean = np.log([false, sp, none]).T[:, self.state] + log_expit(-log_odds)
        log_none = log_expit(if_clean - if_infected) @ self.matrix.T
        if_some = np.where(self.positive, se[:, None], miss[:, None])
        if_none = np.where(self.positive, false[:, None], sp[:, None])
        result = if_none * np.exp(log_none) - if_some * np.expm1(log_none)
        return np.logaddexp(if_infected, if_clean), if_infected - if_clean, result, if_some


def places(tests: PoolTests) -> tuple[Ints, Ints]:
    """Each person's row and kind."""
    people = tests._people
    if tests.x is None:
        return tests._tally.index[people.pool_index], people.state
    value = np.unique(tests.x, return_inverse=True)[1]
    return people.pool_index, np.unique(3 * value + people.state, return_inverse=True)[1]
