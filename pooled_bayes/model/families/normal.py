"""Normal individuals."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.model.families.base import Continuous
from pooled_bayes.model.links import Link
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.base import Summary, Values


class Normal(Continuous):
    """Y ~ N(mean, σ²). A pool is normal too, and its dispersion is its own variance."""

    name = "normal"
    law = "a normal distribution"
    link = Link()
    gaussian = True
    assay_error = "assay_sd"
    alternative = "gengamma"

    def mix(self, ops: Any, predictor: Any, log_dispersion: Any) -> Summary:
        variance = ops.total(ops.math.exp(log_dispersion), 2)
        return Summary(ops.total(predictor), ops.math.log(variance))

    def jacobians(
        self, members: Members, predictor: Floats, log_dispersion: Floats
    ) -> tuple[csr_array, csr_array]:
        return members.matrix(1), members.parts(np.exp(log_dispersion), 2)

    def score(self, ops: Any, at: Any, pool: Summary, values: Values, noise: Any = 0.0) -> Any:
        variance = ops.math.exp(pool.log_dispersion) + noise
        return (at - pool.location) / ops.math.sqrt(variance), -0.5 * ops.math.log(variance)

    def quantile(self, score: Any, pool: Summary, values: Values, noise: Any = 0.0) -> Floats:
        return pool.location + score * np.sqrt(np.exp(pool.log_dispersion) + noise)

    def noise(self, math: Any, pool: Summary, sd2: Any, cv2: Any) -> Any:
        added = 0.0 if sd2 is None else sd2
        if cv2 is None:
            return added
        return added + cv2 * (pool.location**2 + math.exp(pool.log_dispersion))

    def assay_size(self, math: Any, variance: Any) -> Any:
        return math.sqrt(variance)

    def assay_variance(self, math: Any, size: Any) -> Any:
        return size**2

    def unmix(
        self,
        rng: np.random.Generator,
        members: Members,
        people: Summary,
        values: Values,
        pooled: Floats,
    ) -> Floats:
        return self.hold(members, people, pooled, rng.normal(size=people.location.shape))[0]

    def rough_moments(self, math: Any, pool: Summary) -> tuple[Any, Any]:
        return pool.location, math.exp(pool.log_dispersion)

    def hold(self, ops: Any, people: Summary, pooled: Any, normal: Any) -> tuple[Any, Any]:
        """Each member takes a part of what the pool lacks in proportion to share × variance."""
        variance = ops.math.exp(people.log_dispersion)
        away, whole = ops.math.sqrt(variance) * normal, ops.total(variance, 2)
        idle = ops.total(away)
        gap = ops.take((pooled - ops.total(people.location) - idle) / whole, ops.pool)
        added = ops.total(people.log_dispersion, 0) - ops.math.log(whole) - idle**2 / whole
        return people.location + away + ops.given(ops.share) * variance * gap, added / 2
