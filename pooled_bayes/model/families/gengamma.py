"""Generalised gamma individuals, whose shape is learnt from the pools."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import digamma, gammaln

from pooled_bayes._types import Floats
from pooled_bayes.model.families.gamma import log_gamma_quantile
from pooled_bayes.model.families.positive import PositiveFamily
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.law import picked
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import PRENTICE

# Q runs from −1 to 4, evenly in asinh(Q / 0.8), since the law changes fastest next to Q = 0.
_Q_UNIT = 0.8
_LOW, _HIGH = float(np.arcsinh(-1 / _Q_UNIT)), float(np.arcsinh(4 / _Q_UNIT))
# A negative Q gives a power tail. Its index stays above this, so the variance is finite and the
# mean cannot come from values that no pool would show.
_TAIL_INDEX = 2.5
# Nearer to zero, the gamma function's rounding outweighs the difference from the lognormal.
_LEAST_Q = 0.003
_NEWTON_STEPS = 3


def prentice_q(math: Any, shape: Any) -> Any:
    """Q for a shape from 0 to 1."""
    growth = math.exp(_LOW + (_HIGH - _LOW) * shape)
    return _Q_UNIT * (growth - 1 / growth) / 2


def _theil(math: Any, dispersion: Any) -> Any:
    return 1.5 * math.log1p(dispersion / 3)


def _bounded(math: Any, q: Any, theil: Any) -> Any:
    """The tail index is 1 / (s |Q|), and with a negative Q, s is below √(2T)."""
    return q / math.sqrt(1 + 2 * theil * (_TAIL_INDEX * math.minimum(q, 0)) ** 2)


class GenGamma(PositiveFamily):
    """log Y = μ + s log(G) / Q, where G is gamma with mean 1 and variance Q² (Prentice, 1974).

    Q = 0 is the lognormal, Q = s the gamma and Q = 1 the Weibull. Pools show how unequal people
    are, but little of how low the low ones lie, which is what s measures once Q is large. The scale
    σ therefore fixes Theil's index T = E (Y / mean) log(Y / mean), by σ² = 3 (exp(2T/3) − 1), and
    is learnt nearly independently of Q. For a small σ it is the coefficient of variation.
    """

    name = "gengamma"
    law = "a generalised gamma distribution of learnt shape"
    references = (PRENTICE,)
    alternative = "normal"
    # Q lies between −0.6 and 1.3 with probability 0.95.
    parameters = {"logit_shape": Gaussian.independent(-0.7, 0.7)}  # noqa: RUF012

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        """Q as it is used for the average person."""
        theil = _theil(math, math.exp(values.get("log_dispersion", -np.inf)))
        return {"shape": _bounded(math, prentice_q(math, self.shape(math, values)), theil)}

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        used, theil = reported["shape"], _theil(math, math.exp(reported["log_dispersion"]))
        q = used / math.sqrt(1 - 2 * theil * (_TAIL_INDEX * math.minimum(used, 0)) ** 2)
        place = math.arcsinh(q / _Q_UNIT)
        return {"logit_shape": math.log((place - _LOW) / (_HIGH - place))}

    def log_densities(
        self, ops: Any, at: Floats, rows: csr_array, people: Summary, values: Values
    ) -> Any:
        """In closed form, which is several times as quick as the table."""
        math = ops.math
        theil = _theil(math, math.exp(people.log_dispersion))
        q = _bounded(math, prentice_q(math, self.shape(math, values)), theil)
        q = q + 2 * _LEAST_Q * (q * q < _LEAST_Q**2) * (1 - 2 * (q < 0))
        k, power = q**-2, _solved_power(ops, theil, q)
        log_gamma = ops.special("gammaln", k)
        center = (
            people.location - ops.special("gammaln", k + power) + log_gamma + power * math.log(k)
        )
        constant = k * (math.log(k) - 1) - log_gamma - math.log(power * power) / 2
        log_g = (ops.given(at) - picked(ops, rows, center)) * picked(ops, rows, 1 / power)
        bounded = math.minimum(log_g, 300.0)
        return picked(ops, rows, constant) + picked(ops, rows, k) * (log_g - math.expm1(bounded))

    def log_quantile(self, score: Floats, scale: Floats, shape: Floats) -> Floats:
        theil = _theil(np, scale**2)
        q = _bounded(np, prentice_q(np, shape), theil)
        q = np.where(np.abs(q) < _LEAST_Q, _LEAST_Q, q)
        k = q**-2
        power = _power(theil, q)
        log_mean = gammaln(k + power) - gammaln(k) - power * np.log(k)
        return power * log_gamma_quantile(np.sign(q) * score, k) - log_mean


def _solved_power(ops: Any, theil: Any, q: Any) -> Any:
    """`_power` by Newton steps on log s, which can be differentiated."""
    math, k = ops.math, q**-2

    def gap(log_s: Any) -> Any:
        power = math.exp(log_s) / q
        found = power * ops.special("digamma", k + power) - ops.special("gammaln", k + power)
        return math.log((found + ops.special("gammaln", k)) / theil)

    # For a small s, T is s²/2 (1 − 2 s Q / 3). That gives the start, and the slope there.
    rough = math.sqrt(2 * theil)
    log_s = math.log(rough) + math.log1p(rough * q / 3)
    for _ in range(_NEWTON_STEPS):
        skew = math.exp(log_s) * q
        log_s = log_s - gap(log_s) / (1 + 1 / (1 + 2 * skew / 3))
    return math.exp(log_s) / q


def _power(theil: Floats, q: Floats) -> Floats:
    """The power s / Q of G that has this Theil index, by bisection on log s."""
    k, low = q**-2, np.log(2 * theil) / 2 - 2 + 0 * q
    high = low + np.where(q < 0, 2, 10)
    for _ in range(45):
        middle = (low + high) / 2
        power = np.exp(middle) / q
        above = power * digamma(k + power) - gammaln(k + power) + gammaln(k) > theil
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return power
