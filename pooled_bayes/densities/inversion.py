"""From a characteristic function to a density, a distribution function and quantiles."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import pi

import numpy as np
from scipy.fft import irfft, next_fast_len
from scipy.ndimage import map_coordinates

from pooled_bayes._types import Floats
from pooled_bayes.densities.assay import Complexes
from pooled_bayes.errors import InputError

# With this many points, and this many to the shortest wave, the lattice moves a cdf by under 1e-4.
_LEAST_POINTS = 4096
_POINTS_PER_WAVE = 8
# With less of the mass than this inside the support, its limits must be a mistake.
_LEAST_INSIDE = 0.1


@dataclass(frozen=True, eq=False)
class Distribution:
    """A density at one x, held on a lattice that the data set and no requested grid changes.

    Without a `shift` it is `wave` as it stands. With one it is `wave` less `shift`, clipped at 0,
    and whatever lies outside `support` is mirrored back in.
    """

    start: float
    spacing: float
    wave: Floats
    support: tuple[float, float] = (-np.inf, np.inf)
    shift: float | None = None

    @classmethod
    def invert(cls, values: Complexes, step: float) -> "Distribution":
        """One FFT of a characteristic function, given at multiples of `step`."""
        size = 2 * next_fast_len(max(_LEAST_POINTS, _POINTS_PER_WAVE * values.size) // 2, True)
        spacing = 2 * pi / step / size
        wave = np.roll(irfft(values.conj(), size), size // 2) / spacing
        return cls(-pi / step, spacing, wave)

    def mixed(self, location: Floats, scale: Floats, parts: Floats) -> "Distribution":
        """The mixture of the laws of location + scale × Y, in these parts."""
        mean_scale = float(parts @ scale)
        start = float(parts @ location) + mean_scale * self.start
        if parts.size == 1:
            return Distribution(start, mean_scale * self.spacing, self.wave / mean_scale)
        # The lattice is twice as fine, for the components that are narrower than the average.
        steps = np.arange(2 * self.wave.size)
        y, own = start + mean_scale * self.spacing / 2 * steps, self.start + self.spacing * steps
        wave = np.zeros(y.size)
        for a, b, part in zip(location, scale, parts, strict=True):
            wave += part / b * np.interp((y - a) / b, own[: self.wave.size], self.wave, 0, 0)
        return Distribution(start, mean_scale * self.spacing / 2, wave)

    def projected(self, support: tuple[float, float]) -> "Distribution":
        """The nearest true density in integrated squared error, folded into `support`."""
        heights = np.sort(self.wave)[::-1]
        shift = np.max((np.cumsum(heights) - 1 / self.spacing) / np.arange(1, heights.size + 1))
        whole = replace(self, shift=max(float(shift), 0.0))
        if np.isinf(support).all():
            return whole
        if np.ptp(whole.cdf(np.array(support))) < _LEAST_INSIDE:
            raise InputError(
                f"Hardly any of the estimated density lies within support={support}. Give limits "
                "that individual responses keep to, such as (0, None)."
            )
        return replace(whole, support=support)

    def density(self, y: Floats) -> Floats:
        place = (np.array([y, *self._mirrored(y)]) - self.start) / self.spacing
        held = np.clip(place, 0, self.wave.size - 1)
        wave = map_coordinates(self.wave, held[None], order=5, mode="grid-wrap")
        folded = np.sum(self._clipped(wave), axis=0, where=place == held)
        return np.where((y >= self.support[0]) & (y <= self.support[1]), folded, 0) / self._table[2]

    def cdf(self, y: Floats) -> Floats:
        edges, mass, _ = self._table
        return np.interp(y, edges, mass)

    def quantiles(self, probabilities: Floats) -> Floats:
        edges, mass, _ = self._table
        # Sorting rearranges a raw cdf, which may dip, into a rising one.
        return np.interp(probabilities, np.sort(mass), edges)

    @cached_property
    def _table(self) -> tuple[Floats, Floats, float]:
        """The edges of the lattice's cells, the mass below each, and what it was divided by."""
        edges = self.start + self.spacing * (np.arange(self.wave.size + 1) - 0.5)
        mass = np.append(0, np.cumsum(self._clipped(self.wave))) * self.spacing
        if self.shift is None:
            return edges, mass, 1.0
        if np.isfinite(self.support).any():
            inner = np.clip(edges, *self.support)
            below = [np.interp(y, edges, mass) for y in (inner, *self._mirrored(inner))]
            folded = np.maximum.accumulate(below[0] - np.sum(below[1:], axis=0))
            edges, mass = inner, folded - folded[0]
        return edges, mass / mass[-1], mass[-1]

    def _mirrored(self, y: Floats) -> list[Floats]:
        return [2 * limit - y for limit in self.support if np.isfinite(limit)]

    def _clipped(self, wave: Floats) -> Floats:
        return wave if self.shift is None else np.maximum(wave - self.shift, 0)
