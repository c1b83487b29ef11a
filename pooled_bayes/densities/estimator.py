"""The steps from a study to a distribution at each x."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import pi

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.densities import cutoff as rules
from pooled_bayes.densities.assay import Complexes
from pooled_bayes.densities.bandwidth import (
    Validation,
    cross_validated_bandwidth,
    reference_bandwidth,
)
from pooled_bayes.densities.inversion import Distribution
from pooled_bayes.densities.linton_whang import linton_whang_spectrum
from pooled_bayes.densities.options import Settings
from pooled_bayes.densities.spectrum import Deconvolution, Spectrum
from pooled_bayes.densities.study import Study, spread
from pooled_bayes.densities.trend import TREND_DEGREE, TREND_KERNEL, Trend, fit_trend
from pooled_bayes.densities.weights import Cells
from pooled_bayes.errors import InputError

# Up to this many distinct x, the local fits are exact. Cells this narrow move a density by 1e-5.
_CELLS = 4096
# The search for a cut-off doubles its frequencies from the first, which a normal law needs, to the
# second, which ends it for a law with atoms, whose characteristic function never dies away.
_FEWEST_FREQUENCIES, _MOST_FREQUENCIES = 64, 8192
# The lattice in y spans from the first to the second of these many spreads of the pools' totals:
# enough that a lognormal's tail does not wrap around, and few enough that one outlier costs little.
_PERIODS = (80, 2000)
# A true modulus is at most 1, and a raw estimate that is of any use stays far below this.
_EXPLODED = 1e3
_DEFAULT_LAW = rules.Continuation()


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """One entry for each point: None or NaN where too few pools lie near it."""

    settings: Settings
    #: The inversions as they come, of the densities and of what was asked for: them or derivatives.
    whole: list[Distribution | None]
    raw: list[Distribution | None]
    y_bandwidth: Floats
    #: The modulus of the characteristic function at the frequency 1 / `y_bandwidth`.
    unresolved: Floats
    effective_pools: Floats

    @cached_property
    def proper(self) -> list[Distribution | None]:
        """The nearest true densities."""
        return [None if d is None else d.projected(self.settings.support) for d in self.whole]

    def tabulate(self, y: Floats, probabilities: Floats) -> dict[str, Floats]:
        """`density`, `cdf` and `quantiles`, each with a row for each point."""
        shown = self.raw if self.settings.raw else self.proper
        parts = {
            "density": (shown, Distribution.density, y),
            "cdf": (shown, Distribution.cdf, y),
            "quantiles": (self.proper, Distribution.quantiles, probabilities),
        }
        return {
            name: np.array([np.full(at.size, np.nan) if d is None else read(d, at) for d in source])
            for name, (source, read, at) in parts.items()
        }


@dataclass(frozen=True, eq=False)
class Estimator:
    """A study with its trend and its bandwidth in x settled."""

    study: Study
    settings: Settings
    trend: Trend
    bandwidth: float
    law: rules.Continuation = _DEFAULT_LAW

    @classmethod
    def tuned(cls, study: Study, settings: Settings) -> "Estimator":
        validation = Validation(study, TREND_KERNEL, TREND_DEGREE)
        trend = (
            fit_trend(study, validation, settings.log) if settings.detrend else Trend.flat(study)
        )
        if not isinstance(settings.bandwidth, str):
            return cls(study, settings, trend, settings.bandwidth)
        if settings.bandwidth == "reference":
            centred = Trend.flat(study).residuals(study)
            return cls(study, settings, trend, reference_bandwidth(centred, settings.kernel))
        residuals = trend.residuals(study)
        if trend.log or (settings.kernel, settings.degree) != (TREND_KERNEL, TREND_DEGREE):
            validation = Validation(residuals, settings.kernel, settings.degree)
        bandwidth = cross_validated_bandwidth(residuals, validation)
        return cls(study, settings, trend, bandwidth)

    def refitted(self, study: Study, law: rules.Continuation) -> "Estimator":
        """The same bandwidths in x on other pools. Repeats would mislead cross-validation."""
        trend = Trend.flat(study, self.trend.log)
        if self.trend.bandwidth is not None:
            validation = Validation(study, TREND_KERNEL, TREND_DEGREE)
            trend = fit_trend(study, validation, self.trend.log, self.trend.bandwidth)
        return Estimator(study, self.settings, trend, self.bandwidth, law)

    def estimate(self, points: Floats) -> Estimate:
        settings = self.settings
        spectrum, cutoffs = self._search(self._spectrum(points, 0))
        shown_values = spectrum.values
        if settings.derivative:
            t = self._step * np.arange(spectrum.values.shape[1], dtype=float)
            shown_values = self._spectrum(points, settings.derivative)(t).values
        whole: list[Distribution | None] = [None] * points.size
        raw, unresolved = whole.copy(), np.full(points.size, np.nan)
        scale = np.ones(points.size)
        for at in np.flatnonzero(~np.isnan(cutoffs)):
            values = self._damped(spectrum.values[at], cutoffs[at], 0)
            unresolved[at] = abs(spectrum.values[at, int(cutoffs[at])] / values[0])
            strata = self.trend.strata_at(self.study, points[at])
            scale[at] = strata[1] @ strata[2]
            inverted = Distribution.invert(values / values[0].real, self._step)
            raw[at] = whole[at] = inverted.mixed(*strata)
            if settings.raw:
                values = self._damped(shown_values[at], cutoffs[at], settings.derivative)
                raw[at] = Distribution.invert(values, self._step).mixed(*strata)
        return Estimate(
            settings=settings,
            whole=whole,
            raw=raw,
            y_bandwidth=scale / (cutoffs * self._step),
            unresolved=unresolved,
            effective_pools=spectrum.effective_pools,
        )

    @cached_property
    def _residuals(self) -> Study:
        return self.trend.residuals(self.study)

    @cached_property
    def _step(self) -> float:
        """The spacing of frequencies: fine enough that neither phases nor tails wrap around."""
        least, most = np.multiply(_PERIODS, spread(self._residuals.totals) or 1.0)
        period = np.clip(4 * np.abs(self._residuals.totals).max(), least, most)
        if not isinstance(self.settings.y_bandwidth, str):
            period = max(period, _PERIODS[0] * pi * self.settings.y_bandwidth)
        return float(2 * pi / period)

    def _spectrum(self, points: Floats, derivative: int) -> Callable[[Floats], Spectrum]:
        study, settings = self._residuals, self.settings
        if settings.method == "linton-whang":
            return partial(linton_whang_spectrum, study, settings.assay, points, self.bandwidth)
        cells = Cells.of(study.rows, _CELLS)
        return partial(
            Deconvolution(study, cells, settings.assay).spectrum,
            cells.influence(points, self.bandwidth, settings.kernel, settings.degree, derivative),
            mass=float(derivative == 0),
        )

    def _search(self, spectrum_at: Callable[[Floats], Spectrum]) -> tuple[Spectrum, Floats]:
        """The spectrum, up to a frequency past every cut-off, and the cut-offs in steps."""
        rule = self.settings.y_bandwidth
        count = _FEWEST_FREQUENCIES if isinstance(rule, str) else self._count(rule)
        while True:
            with np.errstate(invalid="ignore"):  # a point without an estimate is NaN throughout
                spectrum = spectrum_at(self._step * np.arange(count, dtype=float))
            if isinstance(rule, str):
                choose = rules.noise_cutoff if rule == "auto" else rules.empirical_cutoff
                cutoffs = choose(spectrum)
            else:
                cutoffs = np.full(len(spectrum.values), 1 / (rule * self._step))
            cutoffs[~(spectrum.effective_pools > 1 - 1e-9)] = np.nan
            if count >= _MOST_FREQUENCIES or not np.any(cutoffs == 0):
                return spectrum, np.where(cutoffs == 0, count - 2, cutoffs)
            count *= 2

    def _count(self, y_bandwidth: float) -> int:
        """How many frequencies a given bandwidth in y lets through."""
        reach = rules.GAUSSIAN_REACH if self.settings.y_kernel == "gaussian" else 1
        count = int(reach / (y_bandwidth * self._step)) + 3
        if count > 8 * _MOST_FREQUENCIES:
            raise InputError(
                f"y_bandwidth={y_bandwidth:g} is too fine for responses that spread as these do. "
                f'Use at least {reach / (7.9 * _MOST_FREQUENCIES * self._step):.3g}, or "auto".'
            )
        return count

    def _damped(self, values: Complexes, cutoff: float, derivative: int) -> Complexes:
        """One point's characteristic function, with the kernel in y applied."""
        rule, sinc = self.settings.y_bandwidth, self.settings.y_kernel == "sinc"
        if rule == "auto" and not derivative:
            values = rules.continued(values, cutoff, self.law)
        elif sinc or isinstance(rule, str):
            values = rules.truncated(values, cutoff)
        values = values if sinc else rules.blurred(values, cutoff)
        if not derivative and not np.abs(values).max() < _EXPLODED:
            raise InputError(
                f"The estimate explodes: y_bandwidth={rule!r} lets through frequencies that the "
                "pooling and the assay error have wiped out. Check that the assay error is smaller "
                "than the pools' spread, or give `y_bandwidth` a larger number."
            )
        return values
