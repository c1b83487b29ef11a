"""The latent model's priors, as numbers that a user can print and replace."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_positive


def _prior(default: float, meaning: str) -> Any:
    return field(default=default, metadata={"meaning": meaning})


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Settings of the priors, all of which are normal. Print an instance to see what each means.

    They apply in standard units, so no default depends on the units of the data: x runs from 0 to
    1, and the response (its logarithm, for the lognormal family) has mean 0 and sd about 1.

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

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if not setting.name.endswith("_mean"):
                check_positive(setting.name, value)
            elif not isinstance(value, Real) or not np.isfinite(float(value)):
                raise InputError(f"`{setting.name}` must be one finite number; got {value!r}.")
            object.__setattr__(self, setting.name, float(value))

    def __repr__(self) -> str:
        lines = [
            f"    {f'{f.name}={getattr(self, f.name):g},':<24}# {f.metadata['meaning']}"
            for f in fields(self)
        ]
        return "\n".join(["Priors(", *lines, ")"])


def check_priors(priors: object, default: Priors) -> Priors:
    """Return `priors`, or `default` for None."""
    if not isinstance(priors, Priors | None):
        raise InputError(f"`priors` must be a `Priors`, such as Priors(); got {priors!r}.")
    return priors or default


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

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return self.mean + rng.normal(size=(n, self.mean.size)) @ self.root.T
