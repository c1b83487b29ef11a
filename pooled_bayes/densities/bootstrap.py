"""Pointwise bands from resampling whole pools, with an allowance for smoothing bias.

The constants were set on gamma, Weibull and lognormal laws and on NHANES analytes other than those
whose coverage docs/benchmarks/densities.md reports as held out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pooled_bayes._types import Bools, Floats
from pooled_bayes.data.dates import name_points
from pooled_bayes.densities.cutoff import Continuation
from pooled_bayes.densities.estimator import Estimate, Estimator
from pooled_bayes.errors import InputError, warn

# With fewer, even the extreme resamples enclose less than 90%.
_FEWEST_RESAMPLES = 20
# Each takes 12 bytes, so 3 GB in all.
_MOST_VALUES = 250_000_000
# Resamples fail when they miss the few pools near a point, so those that are left vary too little.
_MOST_FAILURES = 0.1
# Smoothing moves mass sideways, by a part of the bandwidth in y. So a band takes in the values that
# far to either side: these parts are the least that covered on the steep side of a skewed law.
_CDF_SHIFT, _DENSITY_SHIFT = 0.04, 0.1
# Within this many bandwidths of a limit of the support, a spike cannot be told from a gentle rise.
# There, bands for the density of C-reactive protein covered a fifth of the time.
_EDGE = 0.2
# Resampling fewer pools than this says too little of their spread.
_FEWEST_POOLS = 10
# Once the median's 95% band reaches a limit, as cotinine's does, the other bands fail as well.
_MOST_OUTSIDE = 0.025
# So they do once the 95th percentile is this many times the median: a lognormal's σ of 1.5.
_MOST_SKEW = 12


def check_resamples(n_resamples: int, values_each: int) -> None:
    """Refuse a number of resamples that is too small for bands, or too large for memory."""
    most = _MOST_VALUES // values_each
    if not _FEWEST_RESAMPLES <= n_resamples <= most:
        raise InputError(
            f"`n_resamples` must be 0, or from {_FEWEST_RESAMPLES} to {most:,} on these grids; got "
            f"{n_resamples:,}. Try 200. Shorter grids allow more."
        )


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The bands about `estimate`, which `estimator` gave at `points`."""

    estimator: Estimator
    estimate: Estimate
    points: Floats
    y: Floats
    probabilities: Floats
    x_name: str

    def resample(self, _: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Each table from pools drawn with replacement, by point: its value, least and greatest.

        The trend and the cut-offs are found anew, and the law that continues the characteristic
        function is drawn at random, since the pools do not determine it. The inversion is left
        raw: making it a true density thins its tails, in every resample alike.
        """
        study, settings = self.estimator.study, self.estimator.settings
        study = study.take(rng.integers(study.value.size, size=study.value.size))
        law = Continuation(index=rng.uniform(0.01, 0.99), two_sided=rng.random() < 0.5)
        drawn = self.estimator.refitted(study, law).estimate(self.points)

        y, (low, high), sides = self.y, settings.support, np.array([[0], [-1], [1]])
        probabilities = np.append(self.probabilities, [0.5, 0.95])
        density, cdf = np.full((2, self.points.size, 3, y.size), np.nan, np.float32)
        quantiles = np.full((self.points.size, 3, probabilities.size), np.nan)
        for at, width in enumerate(self.estimate.y_bandwidth):
            whole, raw = drawn.whole[at], drawn.raw[at]
            if whole is None or raw is None or np.isnan(width):
                continue
            near = y + _DENSITY_SHIFT * width * np.array([[0], [-1], [-0.5], [0.5], [1]])
            density[at] = _with_extremes(raw.density(near.ravel()).reshape(near.shape))
            cdf[at] = _with_extremes(raw.cdf(y + _CDF_SHIFT * width * sides))
            quantiles[at] = whole.quantiles(probabilities) + _CDF_SHIFT * width * sides
        if not settings.raw:
            density = np.maximum(density, 0) * ((y >= low) & (y <= high))
            cdf = np.maximum(np.clip(cdf, 0, 1) * (y >= low), y >= high)
        quantiles = np.clip(quantiles, low, high)
        return {
            "density": density,
            "cdf": cdf,
            "quantiles": quantiles[..., :-2],
            "median": quantiles[..., -2],
            "top": quantiles[:, 0, -1],
        }

    def summarise(
        self, tables: Mapping[str, Floats], draws: Sequence[Mapping[str, np.ndarray]], level: float
    ) -> tuple[dict[str, dict[str, Floats]], list[str]]:
        """Each table's `sd`, `lower` and `upper`, and the reasons for which any are withheld."""
        usable, reasons = ~np.isnan(self.estimate.y_bandwidth), []
        medians = np.array([draw["median"] for draw in draws])
        tops = np.array([draw["top"] for draw in draws])
        for reason, where in self._doubts(medians, tops).items():
            if (where := where & usable).any():
                reasons.append(
                    f"The bands are NaN at {name_points(self.points[where], self.x_name)}: {reason}"
                )
                warn(reasons[-1])
                usable &= ~where
        bands = {}
        for name, table in tables.items():
            sd, lower, upper = np.full((3, *table.shape), np.nan)
            for at in np.flatnonzero(usable):
                values = np.array([draw[name][at] for draw in draws], dtype=float)
                values = values[~np.isnan(medians[:, at, 0])]
                least, most = _limits(values, level)
                sd[at] = values[:, 0].std(axis=0, ddof=1)
                lower[at], upper[at] = np.minimum(least, table[at]), np.maximum(most, table[at])
            bands[name] = {"sd": sd, "lower": lower, "upper": upper}

        low, high = self.estimator.settings.support
        gap = np.minimum(self.y - low, high - self.y)
        edge = usable[:, None] & (gap >= 0) & (gap < _EDGE * self.estimate.y_bandwidth[:, None])
        if edge.any():
            for part in bands["density"].values():
                part[edge] = np.nan
            reasons.append(
                f"The density's band is NaN within {_EDGE:g} × y_bandwidth of a limit of the "
                "support, where the pools cannot tell a spike from a gentle rise."
            )
        return bands, reasons

    def _doubts(self, medians: Floats, tops: Floats) -> dict[str, Bools]:
        """The points at which no band would keep its level, by reason."""
        low, high = self.estimator.settings.support
        if np.isinf(low) and self.estimator.study.value.min() > 0:
            low = 0.0
        outside = (medians[..., 1] <= low) | (medians[..., 2] >= high)
        lopsided = tops - low > _MOST_SKEW * (medians[..., 0] - low)
        widen = "Increase `bandwidth`."
        return {
            f"over {_MOST_FAILURES:.0%} of the resamples have too few pools there. {widen}": (
                np.isnan(medians[..., 0]).mean(axis=0) > _MOST_FAILURES
            ),
            f"they would rest on the equivalent of fewer than {_FEWEST_POOLS} pools. {widen}": (
                self.estimate.effective_pools < _FEWEST_POOLS
            ),
            "the response is so skewed that the lower half of its distribution cannot be resolved. "
            "Its mean can still be had from `fit`.": (
                (outside.mean(axis=0) > _MOST_OUTSIDE) | (lopsided.mean(axis=0) > 0.5)
            ),
        }


def _with_extremes(values: Floats) -> Floats:
    return np.array([values[0], values.min(axis=0), values.max(axis=0)])


def _limits(values: Floats, level: float) -> tuple[Floats, Floats]:
    # Weibull's positions k / (n + 1) keep the level however few the resamples.
    return (
        np.quantile(values[:, 1], 0.5 - level / 2, axis=0, method="weibull"),
        np.quantile(values[:, 2], 0.5 + level / 2, axis=0, method="weibull"),
    )
