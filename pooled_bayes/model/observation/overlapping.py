"""Yes/no tests that share specimens: stages, halving, arrays and repeats."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array, eye_array
from scipy.special import exprel

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.columns import name_labels
from pooled_bayes.errors import InputError
from pooled_bayes.model.members import Members, distinct_rows, selection
from pooled_bayes.model.observation.accuracy import MEASURES
from pooled_bayes.model.observation.any_positive import AnyPositive
from pooled_bayes.model.observation.base import Misfit, Summary, Values
from pooled_bayes.model.observation.protocol import Protocol
from pooled_bayes.model.predictor import slices
from pooled_bayes.model.statements import Statement


class Overlapping(AnyPositive):
    """The study's pools are blocks of specimens; see `data.specimens`.

    Its tests come in three runs, of which only the second counts in the likelihood:

    1. Each block's first test, given no other result. These serve the checks.
    2. Every test, given the results before it.
    3. The specimens themselves, with those that are alike as one. These only add curvature: where
       a protocol finds the positives, the study says as much as testing everyone would, which the
       parabolas of pools cannot express.
    """

    def _lay_out(self) -> None:
        pools, people, tests = self.pools, self.people, self.pools.tests
        assert tests is not None
        self._protocol = protocol = Protocol(pools, tests)
        self._counted = slice(pools.n_pools, pools.n_pools + tests.result.size)
        self._alike, self._n_alike = alike, _ = self._sets_of_like_specimens()
        leading = np.unique(protocol.block, return_index=True)[1]
        every = np.r_[leading, : tests.result.size, 0 * alike]
        self.retested, self.result, self.repeats = True, tests.result[every], np.zeros(every.size)
        self.repeats[self._counted] = 1
        self.tested_pool = np.r_[: pools.n_pools, protocol.block, pools.pool_index[alike]]
        self.log_size = np.log(np.bincount(tests.test))[every]
        self.kind = None if self.kind is None else self.kind[every]
        self._in_first = first = np.flatnonzero(pools.measured_count)
        row, own = people.row[np.r_[first, protocol.depends.col, alike]], protocol.depends.row
        test = np.r_[people.pool[first], pools.n_pools + own, self._counted.stop : every.size]
        self.members = Members(row, test, np.ones(row.size), np.ones_like(row), people.shape[1])
        alone = tests.result * (np.bincount(tests.test) == 1)
        in_negative, confirmed = (
            np.bincount(tests.row, each[tests.test]) for each in (1 - tests.result, alone)
        )
        self.sides = np.where(in_negative == 0, 1.0, np.where(confirmed == 0, -1.0, 0.0))

    def _sets_of_like_specimens(self) -> tuple[Ints, Ints]:
        """One specimen of each set, and their number. They share all that a check can ask about."""
        pools = self.pools
        of_blocks = list(pools.groupings.values())
        if pools.weight is not None:
            of_blocks.append(np.arange(pools.n_pools))
        keys = [self.people.row, *(each[pools.pool_index] for each in of_blocks)]
        table = {str(number): key for number, key in enumerate(keys)}
        kind = distinct_rows(pd.DataFrame(table), list(table))[1]
        _, first, count = np.unique(kind, return_index=True, return_counts=True)
        return first, count

    @cached_property
    def _at_prior(self) -> Values:
        return {name: prior.mean for name, prior in self.parameters.items()}

    @cached_property
    def resolved(self) -> float:
        """The share of the statuses' variance that the results explain, at one prevalence."""
        predictor = np.full(self.people.shape[1], self.link(self.prevalence))
        given = self.expected_individuals(predictor[None], self._at_prior)
        return float(np.var(given) / (np.var(given) + np.mean(given * (1 - given))))

    @property
    def hides_members(self) -> bool:
        return self.resolved < 0.5

    def expand(self, pool: Summary, values: Values, step: Floats) -> tuple[Floats, Floats, Floats]:
        height, gradient, curvature = super().expand(pool, values, step)
        hazard = np.exp(np.minimum(pool.location[..., self._counted.stop :], 5))
        curvature = (1 - self.resolved) * curvature
        curvature[..., self._counted.stop :] = (
            self.resolved * self._n_alike * hazard / exprel(hazard)
        )
        return height, gradient, curvature

    def _require_possible(self) -> None:
        super()._require_possible()
        if (impossible := self._protocol.is_impossible(*self._own_chances(self._at_prior))).any():
            remedy = (
                "Give `sensitivity` and `specificity`"
                if self.accuracy.is_one(*MEASURES)
                else "Let both `sensitivity` and `specificity` be below 1"
            )
            tests = name_labels(self.pools.pool_labels[impossible], "test")
            raise InputError(
                f"The results that are linked to {tests} contradict each other, which tests of "
                f"this accuracy rule out. {remedy}, as numbers, as validation counts (correct, "
                'tested) or as "estimate".'
            )

    def _own_chances(self, values: Values) -> list[Floats]:
        """Those of `_chances`, for the protocol's tests."""
        both = self._chances(self.members, self.result, values)
        return [each[..., self._counted] for each in both]

    def _each_draw(self, job: Callable[..., Floats], predictor: Floats, values: Values) -> Floats:
        """A method of `Protocol`, for each draw of the predictor or of the values."""
        given = [self.link.hazard(predictor)[..., self.people.row], *self._own_chances(values)]
        draws = np.broadcast_shapes(*(each.shape[:-1] for each in given))
        given = [np.broadcast_to(each, (*draws, each.shape[-1])) for each in given]
        found = [job(*(each[draw] for each in given)) for draw in np.ndindex(draws)]
        return np.reshape(found, (*draws, -1))

    def _total_hazard(self, ops: Any, predictor: Any, values: Values) -> Any:
        if not self.retested:
            return super()._total_hazard(ops, predictor, values)
        hazard = self.link.hazard(predictor) + 1e-300
        own = self._each_draw(self._protocol.hazards, predictor, values)
        runs = self.people.total(hazard, 0), own, hazard[..., self.people.row[self._alike]]
        return np.concatenate(
            [np.broadcast_to(v, (*own.shape[:-1], v.shape[-1])) for v in runs], -1
        )

    def jacobians(
        self, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> tuple[csr_array, csr_array]:
        members = self.members
        rest = self._each_draw(self._protocol.hazard_gradients, predictor, values)
        entries = np.r_[np.ones(self._in_first.size), rest, np.ones(self._alike.size)]
        entries *= self.link.hazard_gradient(predictor)[members.row]
        entries /= self._total_hazard(members, predictor, values)[members.pool]
        jacobian = csr_array((entries, (members.pool, members.row)), members.shape)
        return jacobian, csr_array(members.shape)

    def total_log_likelihood(self, ops: Any, rows: Summary, values: Values, powers: Floats) -> Any:
        chances = self._chances(ops, self.result, values)
        parts = zip(
            self._joining, (self.link.hazard(rows.location, ops.math), *chances), strict=True
        )
        joined = sum(ops.product(*pair) for pair in parts)
        return ops.convolve(self._protocol, joined) @ ops.given(powers[: self.pools.n_pools])

    @cached_property
    def _joining(self) -> list[csr_array]:
        """What puts the rows' hazards, and each of the tests' chances, in their place among the
        protocol's arguments."""
        own = eye_array(self.result.size, format="csr")[self._counted]
        whole = csr_array(block_diag([selection(self.people.row), own, own]))
        return [whole[:, part] for part in slices([self.people.shape[1], *[own.shape[1]] * 2])]

    def chance_positive(self, ops: Any, pool: Summary, values: Values) -> Any:
        """That of each block's first test."""
        n_pools = self.pools.n_pools
        hazard = ops.math.exp(pool.location[..., :n_pools] if self.retested else pool.location)
        return self._probability(ops, hazard, np.ones(n_pools), values)

    def _misfit_of_retests(self, pools: list[tuple[Summary, Values]]) -> Misfit | None:
        return None

    def expected_individuals(self, predictor: Floats, values: Values) -> Floats:
        return self._each_draw(self._protocol.probabilities, predictor, values).mean(axis=0)

    def individuals(
        self, rng: np.random.Generator, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> Floats:
        return self._each_draw(partial(self._protocol.statuses, rng), predictor, values)

    def direct_figures(self, cell: Ints, n_cells: int) -> dict[str, Floats]:
        return {}

    def _counts(self) -> str:
        result = self.result[self._counted]
        return (
            f"{result.sum():,.0f} of {result.size:,} tests positive; a pool here is a block of "
            "specimens that tests link"
        )

    def statements(self) -> list[Statement]:
        said = (
            "Specimens were in several tests, whose results were independent given the specimens' "
            "statuses; the likelihood summed over those statuses exactly"
        )
        return [*super().statements(), Statement(said)]
