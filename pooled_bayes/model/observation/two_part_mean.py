"""A pooled mean of people in two parts: a mixture over how many members are in the upper one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import log_ndtr, ndtri_exp

from pooled_bayes._types import Bools, Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation import counts
from pooled_bayes.model.observation.base import Summary, Values, stepped
from pooled_bayes.model.observation.counts import Counts
from pooled_bayes.model.observation.intervals import normal_between
from pooled_bayes.model.observation.law import IMPOSSIBLE, Part, TwoPartLaw, log_sum_exp
from pooled_bayes.model.observation.mean import PooledMean
from pooled_bayes.model.observation.positive_mean import PositiveMean
from pooled_bayes.model.observation.unmixing import unmix
from pooled_bayes.model.priors import Units

# The search for the mode starts at the best of these values, and of the family's own. The first
# are the log odds against the upper part.
_STARTS = {
    "dispersion": (-2.0, -0.7, 0.7, 2.0),
    "log_upper_dispersion": (-3.0, -1.8, -0.7, 0.5, 1.5, 2.3),
    "logit_shape": (-0.7, 0.5, 1.7),
}
_START_POOLS = 500


class TwoPartMean(PositiveMean):
    """Its `family` is that of the upper part, and `whole` that of both.

    Given the count, a pool is read as one of a single part is: by `_none` if the count is zero,
    and else by `_some`. To those a reading of zero is a placeholder, which never counts.
    """

    has_quick_table = False

    def __init__(self, whole: TwoPartLaw, pools: Pools, members: Members, **options: Any) -> None:
        positive = _with_placeholders(pools)
        super().__init__(whole.upper, positive, members, **options)
        self._some = PooledMean(whole.upper, positive, members, **options)
        self._none = PooledMean(whole.lower, positive, members, **options) if whole.lower else None
        self.whole, self.pools, self.direct_estimates = whole, pools, pools.pool_value
        self.lower = whole.lower
        self.zero, self._largest = 1.0 * (pools.pool_value == 0), int(pools.pool_size.max())
        self.sides = (self.side - self.zero)[pools.pool_index]
        if self.zero.any():
            self.one_sided_findings = {**self.one_sided_findings, -1: "Every pool was zero"}
        self.units = Units(
            self.units.center - self.observed.mean() + whole.center, self.units.scale
        )
        vars(self).pop("start", None)
        self.parameters = {**whole.parameters, **self.parameters}
        self.not_gaussian = f"the {whole.name} family"

    def summarise(self, ops: Any, predictor: Any, log_dispersion: Any, values: Values) -> Any:
        return counts.summarise(self.whole, ops, Summary(predictor, log_dispersion), values)

    def jacobians(
        self, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> tuple[csr_array, csr_array]:
        upper = self.whole.parts(np, Summary(predictor, log_dispersion), values)[0]
        variance = -np.exp(upper.log_share) * np.expm1(upper.log_share)
        mean = np.exp(predictor - predictor.max())
        return self.members.parts(mean), self.members.parts(variance, 0)

    def parts(self, math: Any, rows: Summary, values: Values) -> list[Part]:
        return self.whole.parts(math, rows, values)

    def _convolvable(self, pool: Summary, values: Values) -> Bools:
        """An assay's sd is a far larger part of a low reading than of a high one, which the grid
        cannot follow."""
        given = self._counts(self.members, pool, values)
        narrowest = Summary(*(np.broadcast_to(p, given.log_some.shape)[-1] for p in given.some))
        laws = [narrowest, *([given.none] if self.lower else [])]
        wide = np.all([self._is_wide(law, values) for law in laws], axis=0)
        return wide & (self.zero == 0) & (self.assay.sd is None)

    def _counts(self, ops: Any, pool: Summary, values: Values) -> Counts:
        return counts.counts(self.whole, ops.math, pool, values, self._largest)

    def _joint(self, ops: Any, given: Counts, values: Values) -> list[Any]:
        """The log-likelihood of each reading together with each of the `Counts`' three cases."""
        zero = ops.given(self.zero)
        could_be_zero = zero + (ops.given(self.side) < 0) if self.censored else zero

        def positive(reading: PooledMean | None, law: Summary) -> Any:
            own = 0.0 if reading is None else reading.log_likelihood(ops, law, values)
            return (1 - zero) * own + IMPOSSIBLE * zero

        return [
            given.log_zero + IMPOSSIBLE * (1 - could_be_zero),
            given.log_none + positive(self._none, given.none),
            given.log_some + positive(self._some, given.some),
        ]

    def log_likelihood(self, ops: Any, pool: Summary, values: Values) -> Any:
        zero, none, some = self._joint(ops, self._counts(ops, pool, values), values)
        return ops.math.logaddexp(ops.math.logaddexp(zero, none), log_sum_exp(ops.math, some))

    def expand(self, pool: Summary, values: Values, step: Floats) -> tuple[Floats, Floats, Floats]:
        """Between two modes a pool's log-likelihood is convex. So each measured pool takes half
        its curvature from the average of all, which is near its expectation."""
        low, height, high = self.log_likelihood(self.members, stepped(pool, step), values)
        gradient, own = (high - low) / (2 * step), (2 * height - low - high) / step**2
        curvature, measured = np.maximum(own, 0), (self.side == 0) & (self.zero == 0)
        if measured.any():
            signed, squared, clipped = (
                each[..., measured].mean(axis=-1, keepdims=True)
                for each in (own, gradient**2, curvature)
            )
            shared = np.maximum(signed, squared / 2) * (1 + curvature / (clipped + 1e-300)) / 2
            curvature = np.where(measured, shared, curvature)
        # Beyond a limit, a pool can gain no more than would make it certain.
        least = ~measured * gradient**2 / (2 - 2 * np.minimum(height, 0))
        return height, gradient, np.maximum(curvature, least)

    @cached_property
    def start(self) -> Mapping[str, float]:  # type: ignore[override]
        """Two parts can fit in several ways, so some are tried on people who are all alike."""
        some = np.arange(self.pools.n_pools) % (self.pools.n_pools // _START_POOLS + 1) == 0
        pools, ones = self.only(some), np.ones(self.members.shape[1])
        usual = {name: prior.mean for name, prior in self.parameters.items()}

        def log_likelihood(start: Mapping[str, float]) -> float:
            rows = Summary(self.whole.center * ones, start["dispersion"] * ones)
            values = {name: np.ravel(start.get(name, value)) for name, value in usual.items()}
            return pools.total_log_likelihood(pools.members, rows, values, np.ones(some.sum()))

        def improved(start: Mapping[str, float]) -> Mapping[str, float]:
            for name, trials in (_STARTS | self.whole.starts).items():
                start = max(({**start, name: trial} for trial in trials), key=log_likelihood)
            return start

        # The share and the lower part depend most on each other, so all their pairs are tried.
        names = ["dispersion", *self.whole.starts]
        pairs = product(_STARTS["dispersion"], *self.whole.starts.values())
        starts = [{**self._some.start, **dict(zip(names, pair, strict=True))} for pair in pairs]
        return improved(improved(max(starts, key=log_likelihood)))

    def data(self, pools: Pools) -> dict[str, Floats]:
        if pools.pool_size.max() > self._largest:
            raise InputError(
                f"A model of the {self.whole.name} family takes no new pool that is larger than "
                f"its own largest, of {self._largest}. Use smaller ones."
            )
        return super().data(pools)

    def with_data(self, data: Mapping[str, Any]) -> Self:
        zero = 1.0 * (data["measured"] <= 0)
        positive = {**data, "measured": data["measured"] + zero}
        other = super().with_data(positive)
        other.zero, other._some = zero, self._some.with_data(positive)
        other._none = self._none and self._none.with_data(positive)
        return other

    def only(self, which: Bools) -> Self:
        other = super().only(which)
        for reading in filter(None, (other._some, other._none)):
            reading.members, reading.side = other.members, other.side
        return other

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        return super().reported(math, values) | self.whole.reported(math, values)

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        own = self.whole.from_reported(math, reported)
        given = {**reported, "log_dispersion": own["log_upper_dispersion"]}
        return super().from_reported(math, given) | own

    def _link_values(
        self,
        rng: np.random.Generator,
        given: Counts,
        log_chances: list[Floats],
        draw: Callable[[PooledMean, Summary], Floats],
    ) -> Floats:
        """Draw each pool's count by these chances, and then `draw` from its law."""
        chances = np.concatenate([log_chances[:2], log_chances[2]])
        count = np.argmax(chances + rng.gumbel(size=chances.shape), axis=0) - 1
        place = np.maximum(count - 1, 0)[None]
        law = (np.take_along_axis(p, place, axis=0)[0] for p in np.broadcast_arrays(*given.some))
        none = draw(self._none, given.none) if self._none else -np.inf
        return np.select([count > 0, count == 0], [draw(self._some, Summary(*law)), none], -np.inf)

    def replicate(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        given = self._counts(self.members, pool, values)

        def draw(reading: PooledMean, law: Summary) -> Floats:
            return np.log(reading.replicate(rng, law, values))

        chances = [given.log_zero, given.log_none, given.log_some]
        return np.exp(self._link_values(rng, given, chances, draw))

    def _given_reading(
        self, rng: np.random.Generator, pool: Summary, values: Values, method: Callable[..., Floats]
    ) -> Floats:
        """What that method of `PooledMean` draws, with each count drawn given the reading."""
        given = self._counts(self.members, pool, values)
        chances = self._joint(self.members, given, values)
        return self._link_values(
            rng, given, chances, lambda reading, law: method(reading, rng, law, values)
        )

    def true_values(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        return self._given_reading(rng, pool, values, PooledMean.true_values)

    def readings(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        return self._given_reading(rng, pool, values, PooledMean.readings)

    def scores(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        """A zero's is drawn, as that of a pool below a limit is."""
        given, side = self._counts(self.members, pool, values), self.side - self.zero
        low = high = self._score(given, values, self.ends[0])
        if self.half_width is not None:
            high = self._score(given, values, self.ends[1])
        return normal_between(
            rng, np.where(side < 0, -np.inf, low), np.where(side > 0, np.inf, high)
        )

    def _score(self, given: Counts, values: Values, at: Floats) -> Floats:
        ops = self.members
        some, none = (
            np.where(self.zero, -np.inf, reading.score(ops, law, values, at)[0] if reading else 0)
            for reading, law in ((self._some, given.some), (self._none, given.none))
        )
        below, above = (
            np.logaddexp(
                given.log_none + log_ndtr(sign * none),
                np.logaddexp.reduce(given.log_some + log_ndtr(sign * some)),
            )
            for sign in (1, -1)
        )
        below = np.logaddexp(below, given.log_zero)
        return np.sign(above - below) * ndtri_exp(np.minimum(below, above))

    def individuals(
        self, rng: np.random.Generator, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> Floats:
        pool = self.summarise(self.members, predictor, log_dispersion, values)
        people, row = self.members.one_each()
        parts = self.whole.parts(np, Summary(predictor[..., row], log_dispersion[..., row]), values)
        return np.exp(unmix(rng, people, parts, values, self.true_values(rng, pool, values)))

    def with_individuals(
        self, ops: Any, rows: Summary, values: Values, unknowns: Callable[[int], Any]
    ) -> tuple[Any, Any]:
        raise InputError(
            f"In the {self.whole.name} family each person's part is discrete, which NUTS cannot "
            "sample. Leave `latent` out: the result still has `individuals()`."
        )


def _with_placeholders(pools: Pools) -> Pools:
    """The pools with one measurement of the least positive value for each zero."""
    zero = pools.pool_value == 0
    least = pools.pool_value[~zero].min(initial=np.inf) if not zero.all() else 1.0
    measurements = np.where(zero[:, None], np.nan, pools.pool_measurements)
    measurements[zero, 0] = least
    values = np.where(zero, least, pools.pool_value)
    return replace(pools, pool_value=values, pool_measurements=measurements)
