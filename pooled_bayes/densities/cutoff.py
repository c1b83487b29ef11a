"""Where an estimated characteristic function gives way to noise, and what stands in beyond.

Cut-offs are counted in steps of the frequency grid. A rule returns 0 for a point at which it needs
to see higher frequencies.
"""

import numpy as np

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.densities.assay import Complexes, continuous_log
from pooled_bayes.densities.spectrum import Spectrum

# Mou's λ.
EMPIRICAL_FACTOR = 1.2
# A dip is not the end of the signal until this multiple of its frequency has brought nothing more.
_PATIENCE = 3
_LEAST_STEPS = 2
# No characteristic function exceeds 1 in modulus, and noise alone seldom takes one this far.
_IMPOSSIBLE = 1.25
# The continuation is brought to zero by this multiple of the cut-off.
_TAIL_REACH = 16
# The Gaussian kernel's transform is below 1e-12 from this multiple of 1 / bandwidth on.
GAUSSIAN_REACH = 7.5


def _first(flags: Bools) -> Ints:
    """The first flagged step of each row, from `_LEAST_STEPS` on; 0 if there is none."""
    later = flags[:, _LEAST_STEPS:]
    return np.where(later.any(axis=1), later.argmax(axis=1) + _LEAST_STEPS, 0)


def empirical_cutoff(spectrum: Spectrum) -> Floats:
    """Mou's rule: 1.2 times the first frequency at which the modulus turns upwards."""
    modulus = np.abs(spectrum.values)
    cutoff = EMPIRICAL_FACTOR * _first(np.diff(modulus) > 0)
    return np.where(cutoff < modulus.shape[1] - 1, cutoff, 0.0)


def noise_cutoff(spectrum: Spectrum) -> Floats:
    """The cut-off that gains most signal over noise, among those whose roots are known."""
    modulus = np.abs(spectrum.values)
    gain = np.cumsum(modulus**2 - spectrum.floor, axis=1)
    steps = np.arange(gain.shape[1])
    record = gain == np.maximum.accumulate(gain, axis=1)
    best = np.maximum.accumulate(np.where(record, steps, 0), axis=1)
    end = _first(~spectrum.rooted | (modulus > _IMPOSSIBLE) | (steps > _PATIENCE * best))
    chosen = np.maximum(best[np.arange(end.size), end - 1], _LEAST_STEPS)
    return np.where(end > 0, chosen, 0.0)


def truncated(values: Complexes, cutoff: float) -> Complexes:
    """Apply the sinc kernel, with the trapezoidal rule's weight on the step at the cut-off."""
    kept = values[: int(cutoff + 1.5)]
    return kept * np.clip(cutoff + 0.5 - np.arange(kept.size), 0, 1)


def blurred(values: Complexes, cutoff: float) -> Complexes:
    """Apply the Gaussian kernel whose bandwidth is one over the cut-off."""
    return values * np.exp(-0.5 * (np.arange(values.size) / cutoff) ** 2)


def continued(values: Complexes, cutoff: float) -> Complexes:
    """Past the cut-off, let the characteristic function go on falling as it fell up to there.

    Its log modulus goes on as −a t^α, with α from 1 to 2 as in a stable law, and its phase as a
    straight line. Both are read from the last half of the trusted frequencies. A cut to zero
    would make the density ring, the more so the larger the pools and the earlier the cut.
    """
    last = int(cutoff)
    middle = (last + 1) // 2
    log = continuous_log(values[: last + 1])
    early, late = np.maximum(-log.real[[middle, last]], 1e-3)
    power = np.clip(np.log(late / early) / np.log(last / middle), 1, 2)
    slope = (log[last] - log[middle]).imag / (last - middle)
    ratio = np.arange(last + 1, _TAIL_REACH * last) / last
    fall = late * ratio**power + (2 * (ratio - 1) / (_TAIL_REACH - 1)) ** 4
    tail = np.exp(-fall + 1j * (log[last].imag + slope * last * (ratio - 1)))
    return np.concatenate([values[: last + 1], tail[fall < 16]])
