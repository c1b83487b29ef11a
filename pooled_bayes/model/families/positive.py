"""What the families of positive values share. One of them only has to give its quantiles."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model import convolution, lookup, tabulated
from pooled_bayes.model.families.base import Continuous
from pooled_bayes.model.links import Log
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.law import PositiveLaw
from pooled_bayes.model.observation.mean import PooledMean
from pooled_bayes.model.observation.positive_mean import PositiveMean
from pooled_bayes.model.observation.unmixing import unmix
from pooled_bayes.model.priors import Gaussian, Priors

# Set so that simulated lognormal and gamma pools of uneven weights have scores of variance one.
_HEAVY_TAIL = 2.6
# For the logit of a place in a range.
_NEARLY_UNIFORM = Gaussian.independent(0.0, 1.5)


class PositiveFamily(Continuous, PositiveLaw):
    """Y is its mean times a positive variable with mean 1, scale σ and perhaps a shape.

    The dispersion is σ². A pool's law is tabulated from `log_quantile`. For a family of your own,
    subclass this, set `name`, write that method, and pass an instance to `register_family`.

    Attributes
    ----------
    name : str
        As `Model` takes it in `family`.
    shape_range : (float, float), optional
        Gives the family a shape between these bounds, which is learnt and reported as "shape". Its
        prior is nearly uniform.
    """

    link = Log()
    assay_error = "assay_cv"
    alternative = "gengamma"
    # Under a log link the general priors would reach dozens of powers of ten. These bounds keep
    # nine in ten of the prior's pools within a factor of 10,000 of the measured ones. The floor
    # under the slope's penalty makes rough curves cost less, which a higher mean makes up for.
    priors = Priors(
        polynomial_sd=4.0, stiffness_mean=4.5, least_slope_penalty=0.0125, largest_unit=0.5
    )
    shape_range: ClassVar[tuple[float, float] | None] = None

    def __init_subclass__(cls) -> None:
        if cls.shape_range is not None:
            cls.parameters = {"logit_shape": _NEARLY_UNIFORM}

    @abstractmethod
    def log_quantile(self, score: Floats, scale: Floats, shape: Floats) -> Floats:
        """The logarithm of Y over its mean, at normal scores. It must near σz as σ nears 0."""

    def shape(self, math: Any, values: Values) -> Any:
        return 1 / (1 + math.exp(-values["logit_shape"])) if "logit_shape" in values else 0.0

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        if self.shape_range is None:
            return super().reported(math, values)
        low, high = self.shape_range
        return {"shape": low + (high - low) * self.shape(math, values)}

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        if self.shape_range is None:
            return super().from_reported(math, reported)
        low, high = self.shape_range
        return {"logit_shape": math.log((reported["shape"] - low) / (high - reported["shape"]))}

    @cached_property
    def table(self) -> Floats:
        low, high = self.shape_range or (0.0, 1.0)
        return tabulated.tabulate(
            lambda score, scale, place: self.log_quantile(score, scale, low + (high - low) * place),
            shaped=bool(self.parameters),
        )

    @cached_property
    def transforms(self) -> Floats:
        return convolution.tabulate(
            lambda at, log_dispersion, shape: lookup.normal_score(
                self.table, at, log_dispersion, 0.0, 0.0, shape
            ),
            n_shapes=max(len(self.table) - 2, 1),
        )

    def observe(self, pools: Pools, members: Members, **options: Any) -> PooledMean:
        self.check(pools)
        return PositiveMean(self, pools, members, **options)

    def check(self, pools: Pools) -> None:
        lowest = np.nanmin(pools.pool_measurements, axis=1)
        if lowest.min() <= 0:
            otherwise = "normal" if lowest.min() < 0 else "hurdle"
            raise InputError(
                f"{pools.names['response']!r} is zero or negative in the pools "
                f"{listing(pools.pool_labels[lowest <= 0])}, which the {self.name} family cannot "
                "produce. If they fell below the detection limit, give that limit as their value "
                f'and flag them with `below_limit`. Otherwise use family="{otherwise}".'
            )

    def mix(self, ops: Any, predictor: Any, log_dispersion: Any) -> Summary:
        """With weights w ∝ share × mean, a pool's σ² is its members' mean, weighted by w².

        Its effective size is 1 / Σ w² for a small σ. Under a heavy tail even a light member can
        dominate, so the size moves towards and past (Σ w^1.5)^−2 as σ grows.
        """
        math, mean = ops.math, ops.math.exp(predictor)
        location, square = math.log(ops.total(mean)), mean * mean
        squares = ops.total(square, 2)
        dispersion = ops.total(square * math.exp(log_dispersion), 2) / squares
        by_squares = 2 * location - math.log(squares)
        by_roots = 3 * location - 2 * math.log(ops.total(mean * math.sqrt(mean), 1.5))
        pull = _HEAVY_TAIL * dispersion / (1 + dispersion)
        return Summary(location, math.log(dispersion), by_squares + pull * (by_roots - by_squares))

    def jacobians(
        self, members: Members, predictor: Floats, log_dispersion: Floats
    ) -> tuple[csr_array, csr_array]:
        mean = np.exp(predictor - predictor.max())
        return members.parts(mean), members.parts(mean**2 * np.exp(log_dispersion), 2)

    def score(self, ops: Any, at: Any, pool: Summary, values: Values, noise: Any = 0.0) -> Any:
        law = pool.log_dispersion, pool.log_size, noise, self.shape(ops.math, values)
        return ops.normal_score(self.table, at - pool.location, *law)

    def quantile(self, score: Any, pool: Summary, values: Values, noise: Any = 0.0) -> Floats:
        law = pool.log_dispersion, pool.log_size, noise, self.shape(np, values)
        return pool.location + lookup.quantile(self.table, score, *law)

    def noise(self, math: Any, pool: Summary, sd2: Any, cv2: Any) -> Any:
        relative = 0.0 if cv2 is None else cv2
        if sd2 is not None:
            relative = relative + sd2 * math.exp(-2 * pool.location)
        return math.log1p(relative)

    def assay_size(self, math: Any, variance: Any) -> Any:
        return math.sqrt(math.expm1(variance))

    def assay_variance(self, math: Any, size: Any) -> Any:
        return math.log1p(size**2)

    def rough_moments(self, math: Any, pool: Summary) -> tuple[Any, Any]:
        variance = math.log1p(math.expm1(math.exp(pool.log_dispersion)) * math.exp(-pool.log_size))
        return pool.location - variance / 2, variance

    def hold(self, ops: Any, people: Summary, pooled: Any, normal: Any) -> tuple[Any, Any]:
        """A common shift of a pool's logarithms makes its value right."""
        math, sd = ops.math, ops.math.exp(people.log_dispersion / 2)
        logs, precision = people.location + sd * (normal - sd / 2), ops.total(1 / (sd * sd), 0)
        shift = pooled - math.log(ops.total(math.exp(logs)))
        idle = ops.total(normal / sd, 0) ** 2 / precision
        added = ops.total(people.log_dispersion, 0) + math.log(precision) - idle
        return logs + ops.take(shift, ops.pool), added / 2

    def unmix(
        self,
        rng: np.random.Generator,
        members: Members,
        people: Summary,
        values: Values,
        pooled: Floats,
    ) -> Floats:
        return unmix(rng, members, self.parts(np, people, values), values, pooled)
