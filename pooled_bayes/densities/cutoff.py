"""Where an estimated characteristic function gives way to noise, and what stands in beyond.

Cut-offs are counted in steps of the frequency grid. A rule returns 0 for a point at which it needs
to see higher frequencies.
"""

from dataclasses import dataclass

import numpy as np

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.densities.assay import Complexes, continuous_log
from pooled_bayes.densities.spectrum import Spectrum

# Mou's λ.
EMPIRICAL_FACTOR = 1.2
# A dip is not the end of the signal until this multiple of its frequency has brought nothing more.
# With two modes, the modulus is 0 at some frequency and back at a peak by twice that.
_PATIENCE = 3
# The continuation needs two frequencies besides 0 to be fitted.
_LEAST_STEPS = 2
# No characteristic function exceeds 1 in modulus, and noise alone seldom takes one this far.
_IMPOSSIBLE = 1.25
# The continuation is brought to zero by this multiple of the cut-off: near enough to be cheap, and
# far enough to leave the first few multiples, which shape the density, as they are.
_TAIL_REACH = 16
# The continuation's θ times the cut-off, from a law that is normal to one that is stable. The best
# is then refined to 1%, since coarser steps show as teeth in the upper quantile curves.
_TEMPERING, _REFINEMENT = np.geomspace(0.03, 30, 21), np.geomspace(1 / 1.42, 1.42, 61)
# The log modulus is taken to have fallen this far by the cut-off, so that the continuation falls.
_LEAST_FALL = 1e-3
# The Gaussian kernel's transform is below 1e-12 from this multiple of 1 / bandwidth on.
GAUSSIAN_REACH = 7.5


@dataclass(frozen=True)
class Continuation:
    """Which tempered stable laws may continue a characteristic function."""

    #: From 0 to 1. At 0.7 the squared error is near its least for gamma and lognormal laws.
    index: float = 0.7
    #: Whether both tails may be heavy. Off by default, since that doubles the error in large pools.
    two_sided: bool = False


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


def continued(values: Complexes, cutoff: float, law: Continuation) -> Complexes:
    """Past the cut-off, go on as the tempered stable law that best fits the frequencies up to it.

    That law's log characteristic function is iμt + a (Re g + iβ Im g), with g = 1 − (1 − iθt)^index
    and |β| ≤ 1. It is normal as θ → 0. With β = 1 it is a shifted gamma law as the index → 0, and
    an inverse Gaussian at 1/2. A cut to zero would make the density ring, and a symmetric law would
    blunt the steep side of a skewed one.
    """
    last = int(cutoff)
    log, t = continuous_log(values[: last + 1]), np.arange(last + 1) / last
    theta = _fit_law(log, t, _TEMPERING, law)[0]
    theta, a, skew = _fit_law(log, t, theta * _REFINEMENT, law)
    g = _exponent(theta * np.arange(_TAIL_REACH * last) / last, law.index)
    slope = (log.imag - skew * g[: last + 1].imag) @ t / (t @ t)
    change, beyond = g[last + 1 :] - g[last], np.arange(1, g.size - last) / last
    taper = (2 * beyond / (_TAIL_REACH - 1)) ** 4
    tail = log[-1] + a * change.real - taper + 1j * (skew * change.imag + slope * beyond)
    return np.concatenate([values[: last + 1], np.exp(tail[tail.real > -16])])


def _exponent(u: Floats, index: float) -> Complexes:
    return np.asarray((1 - (1 - 1j * u) ** index) / index, dtype=complex)


def _fit_law(
    log: Complexes, t: Floats, thetas: Floats, law: Continuation
) -> tuple[float, float, float]:
    """θ, a and aβ by least squares, with θ among `thetas`."""

    def bend(phase: Floats) -> Floats:
        """What is left of a phase once μ is fitted."""
        return phase - (phase @ t / (t @ t))[..., None] * t

    g = _exponent(np.outer(thetas, t), law.index)
    fall, turn = g.real, bend(g.imag)
    falls, turns = np.sum(fall**2, axis=1), np.sum(turn**2, axis=1)
    even, odd = fall @ np.minimum(log.real, -_LEAST_FALL * t**2), turn @ bend(log.imag)
    # The modulus gives a and the phase aβ. Where that is not allowed, both give a, and |β| = 1.
    apart = law.two_sided & (np.abs(odd) / turns <= even / falls)
    a = np.where(apart, even / falls, (even + np.abs(odd)) / (falls + turns))
    skew = np.where(apart, odd / turns, np.sign(odd) * a)
    best = np.argmax(a * even + skew * odd)
    return thetas[best], a[best], skew[best]
