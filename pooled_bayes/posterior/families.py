"""The distributions of an individual response, and what they imply for a pool.

Each family is normal on its link scale. `level` is the link of the individual's mean and
`variance` the variance on that scale. A formula that takes `ops` serves both the PyMC graph and
NumPy draws, with people on the last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError, listing


@dataclass(frozen=True)
class Ops:
    """A maths module, the shares, sums over each pool, and a pool's value for each member."""

    math: Any
    share: Any
    total: Callable[[Any], Any]
    repeat: Callable[[Any], Any]

    @classmethod
    def for_arrays(cls, data: PooledData) -> "Ops":
        order = np.argsort(data.pool_index, kind="stable")
        starts = np.cumsum(data.pool_size) - data.pool_size
        return cls(
            np,
            data.share,
            lambda values: np.add.reduceat(values[..., order], starts, axis=-1),
            lambda values: values[..., data.pool_index],
        )

    def without(self, normal: Any, direction: Any) -> Any:
        """Remove from each pool's numbers their part along `direction`."""
        along = self.total(normal * direction) / self.total(direction**2)
        return normal - direction * self.repeat(along)


@dataclass(frozen=True)
class Mixture:
    """Given its members' deviations, a pool's true value is N(location, variance) on the link
    scale. A member's response there is `base` + `gain` × (that value − location)."""

    location: Any
    variance: Any
    base: Any
    gain: Any


class Normal:
    """Y ~ N(m(x), σ²(x))."""

    name = "normal"
    linear = True

    def check(self, data: PooledData) -> None:
        """Refuse values that the family cannot produce."""

    def link(self, values: Any) -> Any:
        return values

    def unlink(self, values: Any, math: Any = np) -> Any:
        return values

    def location(self, level: Any, variance: Any) -> Any:
        """The individual's median on the link scale."""
        return level

    def log_jacobian(self, values: Any) -> Any:
        """What turns a log density on the link scale into one in the response's units."""
        return 0 * values

    def mixture(self, ops: Ops, level: Any, variance: Any, normal: Any = None) -> Mixture:
        pooled = ops.total(ops.share**2 * variance)
        sd = ops.math.sqrt(variance)
        base = level if normal is None else level + sd * ops.without(normal, ops.share * sd)
        gain = ops.share * variance / ops.repeat(pooled)
        return Mixture(ops.total(ops.share * level), pooled, base, gain)

    def assay(self, math: Any, pool: Mixture, sd2: Any, cv2: Any) -> tuple[Any, Any]:
        """The mean and variance that an assay adds on the link scale. None is no such error."""
        added = 0.0 if sd2 is None else sd2
        return 0.0, added if cv2 is None else added + cv2 * (pool.location**2 + pool.variance)


class LogNormal(Normal):
    """log Y ~ N(log m(x) − σ²(x) / 2, σ²(x)), so that m is the arithmetic mean."""

    name = "lognormal"
    linear = False

    def check(self, data: PooledData) -> None:
        bad = np.any(data.pool_measurements <= 0, axis=1)
        if bad.any():
            raise InputError(
                f"{data.names['response']!r} is zero or negative in the pools "
                f"{listing(data.pool_labels[bad])}, which the lognormal family cannot produce. If "
                "they fell below the detection limit, give that limit as their value and flag them "
                'with `below_limit`. Otherwise use family="normal".'
            )

    def link(self, values: Any) -> Any:
        return np.log(values)

    def unlink(self, values: Any, math: Any = np) -> Any:
        return math.exp(values)

    def location(self, level: Any, variance: Any) -> Any:
        return level - variance / 2

    def log_jacobian(self, values: Any) -> Any:
        return -np.log(values)

    def mixture(self, ops: Ops, level: Any, variance: Any, normal: Any = None) -> Mixture:
        # Moving the standardised deviations along 1/σ shifts every log Y, and so log Z, alike.
        # That direction is integrated out exactly; with one σ in a pool the rest is zero-sum.
        sd = ops.math.sqrt(variance)
        base = self.location(level, variance) + sd * ops.without(normal, 1 / sd)
        location = ops.math.log(ops.total(ops.share * ops.math.exp(base)))
        return Mixture(location, 1 / ops.total(1 / variance), base, 1.0)

    def assay(self, math: Any, pool: Mixture, sd2: Any, cv2: Any) -> tuple[Any, Any]:
        if sd2 is None and cv2 is None:
            return 0.0, 0.0
        relative = 0.0 if cv2 is None else cv2
        if sd2 is not None:
            relative = relative + sd2 * math.exp(-2 * (pool.location + pool.variance))
        added = math.log1p(relative)
        return -added / 2, added


FAMILIES = {"normal": Normal(), "lognormal": LogNormal()}
