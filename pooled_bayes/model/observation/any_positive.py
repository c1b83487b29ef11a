"""A pool that tests positive if any member is infected, with test errors and retests.

A person's hazard is −log P(not infected). It adds up over a pool, whose location is the logarithm
of that sum. The likelihood is that of the retests, each a test of one person, times that of each
pool's result given its retests; so a retested member enters the pool with an updated hazard.
"""

import copy
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.accuracy import Accuracies
from pooled_bayes.data.columns import name_labels
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.size_classes import size_classes
from pooled_bayes.errors import InputError
from pooled_bayes.model.links import Logit
from pooled_bayes.model.members import Members, selection
from pooled_bayes.model.observation.accuracy import LEAST_ERROR, MEASURES, AssayAccuracy, kinds_of
from pooled_bayes.model.observation.base import Misfit, Observation, Summary, Values
from pooled_bayes.model.observation.direct_prevalence import cell_figures, overall_prevalence
from pooled_bayes.model.observation.infections import PoolHazards, draw_infections
from pooled_bayes.model.observation.pool_sizes import misfit_by_size
from pooled_bayes.model.observation.retesting import misfit_of_retests
from pooled_bayes.model.observation.wording import TESTED
from pooled_bayes.model.priors import Gaussian, Units
from pooled_bayes.model.statements import Statement

NO_POSITIVE_POOL = "No positive pool"
# Keeps a logarithm finite.
_TINY = 1e-300
# The variance of a factor that all hazards in a pool share matters once it nears one over a large
# pool's hazard. The prior of its product with that hazard spans 0.002 to 5. At the bound all
# members are as one; beyond it their raised hazards would overflow.
_LOG_CLUSTERING, _MOST_CLUSTERING = (np.log(0.1), 2.0), 30.0
# The sensitivity in a pool of n is n^−dilution times that for one specimen. For a pool of 50, 95%
# of this prior lies between a loss of 2% and one of nearly all.
_LOG_DILUTION = Gaussian.independent(np.log(0.1), 1.5)


class AnyPositive(Observation):
    """Its tests are the pools, and then the retests of each row that have one result.

    With `clustering`, the hazards in a pool share a gamma factor of mean 1. They are raised so that
    each person's prevalence stays what the link says, which is Clayton's copula.

    Attributes
    ----------
    result, repeats, log_size : ndarray
        Of each test: 1 if it was positive, the number of such tests, and its people.
    """

    not_gaussian = "yes/no results"
    wording = TESTED
    skewed_parameters = True

    def __init__(
        self,
        link: Logit,
        pools: Pools,
        members: Members,
        *,
        x: Floats | None = None,
        offset: Floats | None = None,
        sensitivity: Accuracies = None,
        specificity: Accuracies = None,
        dilution: bool = False,
        clustering: bool = False,
    ) -> None:
        self.link, self.pools, self.people = link, pools, members
        self.dilution, self.clustering = dilution, clustering
        kinds, self.kind = kinds_of(pools.tests and pools.tests.kind)
        self.accuracy = AssayAccuracy(
            {"sensitivity": sensitivity, "specificity": specificity}, kinds
        )
        self.size = size = pools.measured_size
        self._large_hazard = size @ size * (pools.pool_value.sum() + 0.5) / size.sum() ** 2
        mean, sd = _LOG_CLUSTERING
        log_clustering = Gaussian.independent(mean - np.log(self._large_hazard), sd)
        self.parameters = {
            **self.accuracy.parameters,
            **({"log_dilution": _LOG_DILUTION} if dilution else {}),
            **({"log_clustering": log_clustering} if clustering else {}),
        }
        self.one_sided_findings = {-1: NO_POSITIVE_POOL, 1: "No negative pool"}
        self._plain = self.accuracy.is_one(*MEASURES) and not self.parameters
        self._lay_out()
        self._tests_of = csr_array(selection(self.tested_pool).T)
        self._require_possible()
        self._set_units(0.0 if offset is None else members.total(offset).mean())

    def _lay_out(self) -> None:
        pools, people, n_pools = self.pools, self.people, self.pools.n_pools
        retests = np.zeros((pools.n_rows, 2), np.intp) if pools.retests is None else pools.retests
        # Each row's people who retested positive, who retested negative, and who had no retest.
        self.states = np.c_[retests, pools.count - retests.sum(axis=1)]
        in_positive = pools.pool_value[pools.pool_index] == 1
        cleared = (retests[:, 0] == 0) & (~in_positive | (retests[:, 1] == pools.count))
        self.sides = np.where(cleared, -1.0, 1.0 * (in_positive & (retests[:, 1] == 0)))
        entry, state = np.nonzero(retests)
        self.retested, ones = bool(entry.size), np.ones(entry.size, np.intp)
        self.tested_pool = np.r_[np.arange(n_pools), people.pool[entry]]
        self.result = np.r_[pools.pool_value, 1.0 - state]
        self.repeats = np.r_[np.ones(n_pools), retests[entry, state]]
        self.log_size = np.log(np.r_[pools.pool_size, ones])
        row, test = (
            np.r_[people.row, people.row[entry]],
            np.r_[people.pool, n_pools + np.cumsum(ones) - 1],
        )
        self.members = Members(row, test, np.r_[people.share, ones], np.r_[people.count, ones])
        counts = np.r_[self.states, np.outer(ones, [0, 0, 1])].astype(float)
        self._matrices = [csr_array((count, (test, row)), self.members.shape) for count in counts.T]
        for matrix in self._matrices:
            matrix.eliminate_zeros()

    def _require_possible(self) -> None:
        pools = self.pools
        if self.accuracy.learnt and not self.retested:
            raise InputError(
                f"Without retests the results cannot show `{self.accuracy.learnt[0]}`. Give a "
                'number, or validation counts (correct, tested), in place of "estimate".'
            )
        if self.clustering and self.retested:
            raise InputError(
                "`clustering` takes no retests. With them, let infection cluster through a random "
                "effect of the pool in the formula, such as (1 | pool)."
            )
        if self.dilution and self.clustering and not self.retested:
            raise InputError(
                "Dilution and clustering both make large pools positive less often, and pool sizes "
                "cannot tell them apart. Choose the one that the laboratory thinks likelier."
            )
        if (self.dilution or self.clustering) and np.ptp(self.log_size) == 0:
            raise InputError(
                f"`{'dilution' if self.dilution else 'clustering'}` is learnt from pools of "
                f"different sizes, and all of these have {pools.pool_size[0]}. Leave it out."
            )
        misses = 0 * pools.count if pools.retests is None else pools.retests[:, 1]
        cleared = np.bincount(pools.pool_index, misses) == pools.pool_size
        if cleared.any() and self.accuracy.is_one(*MEASURES):
            raise InputError(
                f"Every member of positive {name_labels(pools.pool_labels[cleared])} retested "
                "negative, which perfect tests rule out. Give `sensitivity` and `specificity`, as "
                "numbers or as validation counts (correct, tested)."
            )

    def _set_units(self, offset: float) -> None:
        """Centre on the one prevalence that suits the pools' results."""
        result, accuracy = self.pools.pool_value, self.accuracy.means(self._usual_kind)
        self.prevalence, expected = overall_prevalence(self.size, result, accuracy)
        self.units = Units(float(self.link(self.prevalence)) - offset, 1.0)
        self.working_values = (result - expected) / np.sqrt(expected * (1 - expected))

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        return {
            name.split("_", 1)[1]: 1 / (1 + math.exp(-value))
            if name.startswith("logit")
            else math.exp(value)
            for name, value in values.items()
        }

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        shown = {name: reported[name.split("_", 1)[1]] for name in self.parameters}
        return {
            name: math.log(value) - math.log1p(-value)
            if name.startswith("logit")
            else math.log(value)
            for name, value in shown.items()
        }

    def _variance(self, math: Any, values: Values) -> Any:
        """That of the factor which a pool's hazards share."""
        most = np.log(_MOST_CLUSTERING / self._large_hazard)
        return math.exp(math.minimum(values["log_clustering"], most))

    def auxiliary(self, ops: Any, values: Values) -> Any:
        return self.accuracy.log_correction(ops, values)

    def _likelihood_ratios(self, ops: Any, values: Values) -> list[Any]:
        """What a positive retest multiplies a person's odds by, and a negative one."""
        se, sp = self.accuracy.rates(ops, values)
        return [se / (1 - sp + LEAST_ERROR), (1 - se + LEAST_ERROR) / sp]

    def _hazards(self, ops: Any, predictor: Any, values: Values) -> list[Any]:
        """Each row's hazard without a retest, and if there are retests, after each result."""
        math, hazard = ops.math, self.link.hazard(predictor, ops.math)
        if self.clustering:
            variance = self._variance(math, values)
            return [math.expm1(math.minimum(variance * hazard, 600.0)) / variance]
        if not self.retested:
            return [hazard]
        odds = math.expm1(hazard)
        return [*(math.log1p(odds * r) for r in self._likelihood_ratios(ops, values)), hazard]

    def _each_state(self, by_row: list[Any]) -> Iterator[tuple[csr_array, Any]]:
        return zip(self._matrices[-len(by_row) :], by_row, strict=True)

    def _total_hazard(self, ops: Any, predictor: Any, values: Values) -> Any:
        hazards = self._hazards(ops, predictor, values)
        if not self.retested:
            return ops.total(hazards[0], 0) + _TINY
        return sum((ops.product(*pair) for pair in self._each_state(hazards)), _TINY)

    def summarise(self, ops: Any, predictor: Any, log_dispersion: Any, values: Values) -> Summary:
        """Under clustering the total of the raised hazards has no bound, so the location is taken
        after the shared factor is averaged out. It then means the same at any clustering."""
        total = self._total_hazard(ops, predictor, values)
        return Summary(ops.math.log(-self._log_none(ops.math, total, values)))

    def data(self, pools: Pools) -> dict[str, Floats]:
        found = super().data(pools)
        if self.dilution:
            found["log_size"] = np.log(pools.measured_size)
        if self.accuracy.differs_by_kind:
            own = self.kind[: pools.n_pools] if pools is self.pools else self._usual_kind
            found["test_kind"] = own + np.zeros(pools.n_pools)
        return found

    @property
    def _usual_kind(self) -> int:
        """That of most of the pools' own tests."""
        kind = [0] if self.kind is None else self.kind[: self.pools.n_pools].astype(np.intp)
        return int(np.bincount(kind).argmax())

    def with_data(self, data: Mapping[str, Any]) -> Self:
        other = super().with_data(data)
        other.retested, other.result = False, data["measured"]
        other.log_size = data.get("log_size", self.log_size)
        other.kind = data.get("test_kind", self.kind)
        return other

    def distribution(self, ops: Any, pool: Summary, values: Values) -> tuple[str, Values]:
        hazard = ops.math.exp(pool.location)
        return "Bernoulli", {
            "p": self._probability(ops, hazard, ops.math.ones_like(hazard), values)
        }

    def jacobians(
        self, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> tuple[csr_array, csr_array]:
        hazards = self._hazards(self.members, predictor, values)
        gradients = [self.link.hazard_gradient(predictor)]
        if self.clustering:
            gradients = [gradients[0] * (1 + self._variance(np, values) * hazards[0])]
        elif self.retested:
            before = -np.expm1(-hazards[-1]) + _TINY
            gradients = [-gradients[0] * np.expm1(-after) / before for after in hazards]
        total = sum((matrix @ hazard for matrix, hazard in self._each_state(hazards)), _TINY)
        found = sum(matrix.multiply(each) for matrix, each in self._each_state(gradients))
        if self.clustering:
            total = -self._log_none(np, total, values) * (1 + self._variance(np, values) * total)
        jacobian = csr_array(found.multiply(1 / total[:, None]))  # type: ignore[union-attr, index]
        return jacobian, csr_array(jacobian.shape)

    def _log_none(self, math: Any, hazard: Any, values: Values) -> Any:
        """The log probability that no one is infected, among people with this total hazard."""
        if not self.clustering:
            return -hazard
        variance = self._variance(math, values)
        return -math.log1p(variance * hazard) / variance

    def _chances(self, ops: Any, result: Floats, values: Values) -> tuple[Any, Any]:
        """The chance of each test's `result` if someone in it is infected, and if no one is."""
        kind = self.kind[: result.size] if self.accuracy.differs_by_kind else None
        (se, sp), sign = self.accuracy.rates(ops, values, kind), ops.given(2 * result - 1)
        if self.dilution:
            log_size = ops.given(self.log_size[: result.size])
            se = se * ops.math.exp(-ops.math.exp(values["log_dilution"]) * log_size)
        return (1 - sign) / 2 + sign * se, (1 + sign) / 2 - sign * sp

    def _probability(self, ops: Any, hazard: Any, result: Floats, values: Values) -> Any:
        """The chance of `result`, where no one is infected with the chance exp(−`hazard`)."""
        if_some, if_none = self._chances(ops, result, values)
        return if_none * ops.math.exp(-hazard) - if_some * ops.math.expm1(-hazard) + _TINY

    def log_likelihood(self, ops: Any, pool: Summary, values: Values) -> Any:
        hazard = ops.math.exp(pool.location)
        if ops.math is np and self._plain and self.result.ndim == 1:
            each, positive = -hazard, np.flatnonzero(self.result)
            each[..., positive] = np.log(_TINY - np.expm1(each[..., positive]))
        else:
            each = ops.math.log(self._probability(ops, hazard, self.result, values))
        return ops.given(self.repeats) * each if self.retested else each

    def total_log_likelihood(self, ops: Any, rows: Summary, values: Values, powers: Floats) -> Any:
        """Nearly all pools of a surveillance file are negative. With perfect tests, their part is
        one weighted sum of the rows' hazards."""
        if self.retested or not self._plain:
            return super().total_log_likelihood(ops, rows, values, powers)
        math, predictor = ops.math, rows.location
        if math is np:  # single precision is three times as quick, and errs by 1e-4 in all
            hazard = self.link.hazard(predictor.clip(-80, 80, dtype=np.float32)).astype(float)
        else:
            hazard = self.link.hazard(predictor, math)
        in_positive = math.log(_TINY - math.expm1(-ops.product(self._positive_pools, hazard)))
        in_negative = (powers * (1 - self.result)) @ self._matrices[-1]
        return in_positive @ ops.given(powers[self.result == 1]) - hazard @ ops.given(in_negative)

    @cached_property
    def _positive_pools(self) -> csr_array:
        """Their people in each row."""
        return self._matrices[-1][np.flatnonzero(self.result)]

    def expand(self, pool: Summary, values: Values, step: Floats) -> tuple[Floats, Floats, Floats]:
        """False positives make a positive pool's log-likelihood convex at a low prevalence. The
        expected curvature is never so, and adds up to nearly the same."""
        height, gradient, curvature = super().expand(pool, values, step)
        if self.accuracy.is_one("specificity"):
            return height, gradient, curvature
        ops, positive = self.members, np.ones(self.result.shape[-1])
        low, middle, high = (
            self._probability(ops, np.exp(pool.location + side * step), positive, values)
            for side in (-1, 0, 1)
        )
        # Through the arcsine, on which the information about a probability is constant.
        low, middle, high = (np.arcsin(np.sqrt(np.minimum(p, 1))) for p in (low, middle, high))
        information = 2 * ((high - middle) ** 2 + (middle - low) ** 2) / step**2
        return height, gradient, self.repeats * information

    def by_pool(self, ops: Any, values: Any) -> Any:
        return ops.product(self._tests_of, values) if self.retested else values

    def chance_positive(self, ops: Any, pool: Summary, values: Values) -> Any:
        """The chance that each of the study's pools tests positive, before any retest."""
        math, n_pools = ops.math, self.pools.n_pools
        hazard = math.exp(pool.location)
        if self.retested:
            if_positive, if_negative = self._likelihood_ratios(ops, values)
            retest = np.arange(self.result.size) >= n_pools
            result = ops.given(self.result)
            ratio = result * if_positive + (1 - result) * if_negative
            after = math.log1p(math.expm1(ops.given(1.0 * retest) * hazard) * ratio)
            hazard = math.maximum(
                self.by_pool(ops, ops.given(self.repeats) * (hazard - after)), 0.0
            )
        return self._probability(ops, hazard, np.ones(n_pools), values)

    def replicate(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        chance = self.chance_positive(self.members, pool, values)
        return 1.0 * (rng.random(chance.shape) < chance)

    def outcomes(self, pool: Summary, values: Values) -> tuple[Floats, "AnyPositive"]:
        chance, other = self.chance_positive(self.members, pool, values), copy.copy(self)
        other.result = np.outer([0.0, 1.0], np.ones(chance.size))
        return np.array([1 - chance, chance]), other

    def scores(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        """The pools' randomised quantile residuals, which are standard normal under the model."""
        chance, result = self.chance_positive(self.members, pool, values), self.pools.pool_value
        tail = (1 - rng.random(chance.shape)) * np.where(result == 1, chance, 1 - chance)
        return (1 - 2 * result) * ndtri(np.clip(tail, _TINY, 1 - 1e-16))

    def residuals(
        self, rng: np.random.Generator, pool: Summary, values: Values
    ) -> tuple[Floats, Floats]:
        chance = self.chance_positive(self.members, pool, values)
        return self.pools.pool_value - chance, (rng.random(chance.shape) < chance) - chance

    def misfit(self, pools: list[tuple[Summary, Values]], powers: Floats) -> Misfit:
        chance = np.concatenate([self.chance_positive(self.members, *pool) for pool in pools])
        by_size = misfit_by_size(self.size, self.pools.pool_value, chance, powers)
        return by_size.or_worse(self._misfit_of_retests(pools))

    def _misfit_of_retests(self, pools: list[tuple[Summary, Values]]) -> Misfit | None:
        """Among positive pools of which only some members were retested."""
        hits, misses, others = (np.bincount(self.people.pool, each) for each in self.states.T)
        partly = (hits + misses > 0) & (others > 0)
        if not partly.any():
            return None
        chance = np.concatenate([self._chance_of_a_positive_retest(*pool) for pool in pools])
        return misfit_of_retests(hits[partly], misses[partly], chance[:, partly])

    def _chance_of_a_positive_retest(self, pool: Summary, values: Values) -> Floats:
        """That of at least one, among those whom each pool retested, given that it is positive."""
        ops, n_pools, hazard = self.members, self.pools.n_pools, np.exp(pool.location)
        if_positive, if_negative = self._likelihood_ratios(ops, values)
        counts = self.repeats * (np.arange(self.result.size) >= n_pools)
        odds = np.expm1(np.where(counts > 0, hazard, 0))
        turned = np.log1p(odds * if_positive) - np.log1p(odds * if_negative)
        after = np.maximum(
            hazard[..., :n_pools] - self.by_pool(ops, counts * self.result * turned), 0
        )
        negative = np.log(self._probability(ops, hazard, 0 * self.result, values))
        none = np.exp(self.by_pool(ops, counts * negative))
        none = none * self._probability(ops, after, np.ones(n_pools), values)
        return 1 - none / self.chance_positive(ops, pool, values)

    def predictive_statistics(self, replicas: Floats) -> tuple[list[str], Floats, Floats]:
        """The positive pools in each class of size."""
        label, sizes = size_classes(self.size, replicas.mean(axis=0))
        member, names = np.eye(len(sizes))[label], [TESTED.predictive.prefix + s for s in sizes]
        return names, self.pools.pool_value @ member, replicas @ member

    def _given_results(self, predictor: Floats, values: Values) -> tuple[Floats, Floats, Floats]:
        """The hazard in each nonzero entry of `states`; each pool's total; and the factor by which
        its result multiplies the probability that someone in it is infected."""
        people, ops, n_pools = self.people, self.members, self.pools.n_pools
        hazards = self._hazards(ops, predictor, values)
        entry, state = np.nonzero(self.states)
        own = np.stack(hazards, axis=-1)[..., people.row[entry], state - 3 + len(hazards)]
        total = self._total_hazard(ops, predictor, values)[..., :n_pools]
        result, hazard = self.pools.pool_value, -self._log_none(np, total, values)
        if_some = self._chances(ops, result, values)[0]
        return own, total, if_some / self._probability(ops, hazard, result, values)

    def expected_individuals(self, predictor: Floats, values: Values) -> Floats:
        own, _, factor = self._given_results(predictor, values)
        pool = self.people.pool[np.nonzero(self.states)[0]]
        each = np.minimum(-np.expm1(self._log_none(np, own, values)) * factor[..., pool], 1)
        return np.repeat(each.mean(axis=0), self.states[self.states > 0])

    def individuals(
        self, rng: np.random.Generator, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> Floats:
        own, total, factor = self._given_results(predictor, values)
        some = -np.expm1(self._log_none(np, total, values))
        variance = self._variance(np, values) if self.clustering else None
        return draw_infections(
            rng,
            np.repeat(own, self.states[self.states > 0], -1),
            np.repeat(self.people.pool, self.people.count),
            PoolHazards(total, some, some * factor, variance),
        )

    def direct_figures(self, cell: Ints, n_cells: int) -> dict[str, Floats]:
        pools = self.pools
        weight = np.ones(pools.n_pools)
        if pools.weight is not None:
            weight = np.bincount(pools.pool_index, pools.count * pools.weight) / self.size
        return cell_figures(
            cell, n_cells, self.size, pools.pool_value, weight, self.accuracy.means()
        )

    def _counts(self) -> str:
        counts = f"{self.pools.pool_value.sum():,.0f} of the pools positive"
        if self.retested:
            hits, misses, _ = self.states.sum(axis=0)
            counts += f"; {hits:,} of {hits + misses:,} retests positive"
        return counts

    def describe(self) -> list[str]:
        falls = "; that sensitivity is for one specimen, and falls with the pool's size"
        return [self._counts(), self.accuracy.describe() + falls * self.dilution]

    def cautions(self) -> list[str]:
        if not (self.dilution or self.clustering):
            return []
        reason = (
            "tests miss more in large pools" if self.dilution else "infection clusters in pools"
        )
        return [
            f"The model takes it that {reason}, and learns how much from the pools' sizes. The "
            "direct estimates make no such allowance, so they are lower."
        ]

    def facts(self) -> dict[str, str]:
        return dict(zip(("Results", "Accuracy"), self.describe(), strict=True))

    def statements(self) -> list[Statement]:
        said = ["A pool was truly positive if any of its members was", *self.accuracy.sentences()]
        optional = {
            "Retests of single members were used, as independent tests of the same accuracy": (
                self.retested and self.pools.tests is None
            ),
            "That sensitivity held for one specimen, and fell in pools as a power of their size, "
            "which was learnt": self.dilution,
            "Infection clustered in pools through a shared gamma frailty, whose variance was "
            "learnt": self.clustering,
        }
        return [Statement(text) for text in [*said, *(k for k, true in optional.items() if true)]]
