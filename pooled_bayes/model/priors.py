"""The latent model's priors, as numbers that a user can print and replace."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_positive


class _Unset(float):
    """The default of a setting that was not given, which a family may replace with its own."""


def _prior(default: float, meaning: str) -> Any:
    return field(default=_Unset(default), metadata={"meaning": meaning})


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Settings of the priors, all of which are normal. Print an instance to see what each means.

    They apply in standard units, so no default depends on the units of the data: x runs from 0 to
    1, and the response (its logarithm, for the lognormal family) has mean 0 and sd about 1. A
    setting that is not given takes the family's default, which `Model.priors` shows.

    Parameters
    ----------
    coefficients : dict, optional
        The mean and sd of a normal prior for any of `Result.coefficients`, by its name and in its
        own units, as in ``{"bmi": (0.1, 0.05)}``.

    Examples
    --------
    >>> Priors(spread_step=0.2).spread_step
    0.2
    """

    polynomial_sd: float = _prior(5.0, "sd of the curve's overall level")
    stiffness_mean: float = _prior(2.0, "mean of the average log stiffness; higher is smoother")
    stiffness_sd: float = _prior(4.0, "sd of the average log stiffness")
    stiffness_step: float = _prior(4.0, "sd of the change in log stiffness over a fifth of x")
    tension_mean: float = _prior(-6.0, "mean of the log penalties on slope and bend, per stiffness")
    tension_sd: float = _prior(3.0, "sd of the log penalties on slope and bend")
    spread_mean: float = _prior(-1.0, "mean of the average log variance of individuals")
    spread_sd: float = _prior(3.0, "sd of the average log variance")
    spread_step: float = _prior(0.5, "sd of the change in log variance over a fifth of x")
    covariate_sd: float = _prior(2.5, "sd of the effect of one sd of a covariate")
    group_sd: float = _prior(0.3, "typical size of a group's departure from the common curve")
    group_spread_sd: float = _prior(0.5, "sd of a group's departure in log variance")
    least_slope_penalty: float = _prior(
        0.0, "a floor under the penalty on squared slope, on the link scale"
    )
    largest_unit: float = _prior(0.0, "a bound on the standard unit on the link scale; 0 for none")
    coefficients: Mapping[str, tuple[float, float]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        for name, value in self._numbers().items():
            if not name.endswith("_mean"):
                check_positive(name, value, or_zero=name in ("least_slope_penalty", "largest_unit"))
            elif not isinstance(value, Real) or not np.isfinite(float(value)):
                raise InputError(f"`{name}` must be one finite number; got {value!r}.")
            object.__setattr__(self, name, value if isinstance(value, _Unset) else float(value))
        object.__setattr__(self, "coefficients", _checked_coefficients(self.coefficients))

    def _numbers(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.metadata}

    def __repr__(self) -> str:
        lines = [
            f"    {f'{f.name}={getattr(self, f.name):g},':<24}# {f.metadata['meaning']}"
            for f in fields(self)
            if f.metadata
        ]
        lines += [f"    coefficients={self.coefficients},"] if self.coefficients else []
        return "\n".join(["Priors(", *lines, ")"])


def _checked_coefficients(given: Any) -> dict[str, tuple[float, float]] | None:
    def is_pair(prior: Any) -> bool:
        numbers = isinstance(prior, tuple | list) and all(isinstance(n, Real) for n in prior)
        return numbers and len(prior) == 2 and bool(np.isfinite(prior).all() and prior[1] > 0)

    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(map(is_pair, given.values())):
        raise InputError(
            "`coefficients` must give each name the mean and the positive sd of its normal prior, "
            f'as in {{"bmi": (0.1, 0.05)}}; got {given!r:.80}.'
        )
    return {str(name): (float(mean), float(sd)) for name, (mean, sd) in given.items()} or None


def check_priors(priors: object, default: Priors) -> Priors:
    """`priors`, with the `default` for each setting that it does not give."""
    if not isinstance(priors, Priors | None):
        raise InputError(f"`priors` must be a `Priors`, such as Priors(); got {priors!r}.")
    priors = priors or Priors()
    unset = [name for name, value in priors._numbers().items() if isinstance(value, _Unset)]
    defaults: dict[str, Any] = {name: float(getattr(default, name)) for name in unset}
    return replace(priors, **defaults)


def stored_priors(settings: Mapping[str, Any]) -> Priors:
    """Those of a saved fit. A setting that is newer than the file is off, as it was then."""
    return check_priors(Priors(**settings), Priors())


@dataclass(frozen=True)
class Units:
    """Standard units for the linear predictor, in which the priors are stated."""

    center: float
    scale: float

    def standardise(self, values: Floats) -> Floats:
        return (values - self.center) / self.scale


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A normal distribution of a few hyperparameters."""

    mean: Floats
    precision: Floats

    @classmethod
    def independent(cls, mean: float, sd: float, size: int = 1) -> "Gaussian":
        return cls(np.full(size, mean), np.eye(size) / sd**2)

    @classmethod
    def random_walk(cls, size: int, mean: float, sd: float, step: float) -> "Gaussian":
        """A walk over x whose average is N(mean, sd²), and which moves by `step` over a fifth."""
        steps = np.diff(np.eye(size), axis=0) * np.sqrt((size - 1) / 5) / step
        return cls(np.full(size, mean), steps.T @ steps + 1 / (size * sd) ** 2)

    @classmethod
    def joined(cls, parts: Collection["Gaussian"]) -> "Gaussian":
        """Independent parts, one after another."""
        parts = [part for part in parts if part.mean.size]
        means = np.concatenate([np.zeros(0), *(part.mean for part in parts)])
        return cls(means, block_diag(*[part.precision for part in parts]) if parts else np.eye(0))

    @property
    def root(self) -> Floats:
        """A matrix that turns standard normal numbers into departures from the mean."""
        return np.linalg.inv(np.linalg.cholesky(self.precision)).T

    def towards(self, points: Floats, trust: float, weights: Floats | None = None) -> "Gaussian":
        """It, with its moments moved by the share `trust` towards those of these rows."""
        if not self.mean.size:
            return self
        sample = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
        mean = trust * np.average(points, axis=0, weights=weights) + (1 - trust) * self.mean
        covariance = trust * sample + (1 - trust) * np.linalg.inv(self.precision)
        return Gaussian(mean, np.linalg.inv(covariance))

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return self.mean + rng.normal(size=(n, self.mean.size)) @ self.root.T
