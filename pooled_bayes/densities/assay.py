"""A known error in the measurement of each pool, as a characteristic function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_choice, check_positive

Complexes: TypeAlias = NDArray[np.complex128]
CharacteristicFunction: TypeAlias = Callable[[Floats], ArrayLike]

# Logs of moduli stop here, so that squares and quotients stay finite.
LOG_FLOOR = -150.0


def continuous_log(values: Complexes) -> Complexes:
    """The log along the last axis, on the branch that is continuous from the first entry."""
    modulus = np.maximum(np.abs(values), np.exp(LOG_FLOOR))
    return np.log(modulus) + 1j * np.unwrap(np.angle(values))


@dataclass(frozen=True)
class AssayError:
    """Normal or Laplace error with standard deviation `sd`, or that of a user's `function`."""

    name: str
    sd: float
    function: CharacteristicFunction | None = None

    @classmethod
    def of(cls, kind: str | CharacteristicFunction, sd: object) -> "AssayError":
        """Check the options `assay_error` and `assay_sd`."""
        size = check_positive("assay_sd", sd, or_zero=True)
        if not callable(kind):
            if check_choice("assay_error", kind, ("normal", "laplace")) == "laplace" and not size:
                raise InputError('assay_error="laplace" needs its size. Give `assay_sd` too.')
            return cls(kind if size else "none", size)
        if size:
            raise InputError(
                f"A function for `assay_error` holds the error's size, so assay_sd={size:g} has no "
                "meaning beside it. Leave `assay_sd` out."
            )
        return cls("custom", 0.0, kind)

    def log(self, t: Floats) -> Complexes:
        """The continuous log of the characteristic function, at frequencies that rise from 0."""
        if self.function is not None:
            return continuous_log(_evaluate(self.function, t))
        half = 0.5 * (self.sd * t) ** 2
        return np.maximum(-np.log1p(half) if self.name == "laplace" else -half, LOG_FLOOR) + 0j


def _evaluate(function: CharacteristicFunction, t: Floats) -> Complexes:
    remedy = "Give a characteristic function, such as `lambda t: np.exp(-0.5 * (0.1 * t) ** 2)`."
    try:
        values = np.asarray(function(t), dtype=complex)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`assay_error` failed on an array of frequencies: {error}. {remedy}"
        ) from error
    if values.shape != t.shape:
        raise InputError(
            f"`assay_error` returned the shape {values.shape} for {t.size} frequencies. {remedy}"
        )
    bad = ~(np.abs(values) <= 1 + 1e-6) | ((t == 0) & (np.abs(values - 1) > 1e-6))
    if bad.any():
        raise InputError(
            f"`assay_error` is {values[bad][0]:.4g} at t={t[bad][0]:.4g}, but it must be 1 at t=0 "
            f"and never above 1 in modulus. {remedy}"
        )
    return values
