"""s(x): the blend of local polynomials, with smoothing parameters that vary along x."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, format_number
from pooled_bayes.estimators.latent.survey import pilot_columns
from pooled_bayes.model.links import Link
from pooled_bayes.model.priors import Gaussian, Priors, Units
from pooled_bayes.model.statements import WANG, Statement
from pooled_bayes.model.terms.base import Context, Penalty, Term
from pooled_bayes.model.variables import Variable, require_numbers
from pooled_bayes.smoothing.basis import Basis, default_basis
from pooled_bayes.smoothing.roughness import Roughness, squared_slope, unit_stiffness

# The log smoothing parameter is piecewise linear on so many knots: one piece to a fifth of x.
SMOOTHING_KNOTS = 6
# Starting with little smoothing finds a narrow feature that a smooth start would take for noise.
_LITTLE_SMOOTHING = -3.0
# Finer knots pay only with this many pools, and this many distinct values of x.
_FINE = (1250, 100)


def smooth_basis(name: str, x: Variable, context: Context, bandwidth: float | None) -> Basis:
    """The basis of the term `name`: as it was saved, as it was asked for, or to suit the data."""
    if saved := context.saved.get(name):
        return Basis(**saved["basis"])
    require_numbers(name, x)
    values = x(context.table)
    distinct = pd.unique(values[:: max(values.size // 5000, 1)]).size
    if distinct < 3 and (distinct := pd.unique(values).size) < 3:
        raise InputError(
            f"{name} needs at least 3 distinct values, and {x.name!r} has {distinct}. Enter it as "
            "a linear term, or leave it out."
        )
    fine = context.n_pools >= _FINE[0] and distinct >= _FINE[1]
    return default_basis(values, bandwidth=bandwidth, fine=fine)


def smoothing_priors(priors: Priors, degree: int) -> dict[str, Gaussian]:
    """The priors of the log smoothing parameter at its knots, and of the derivative penalties."""
    walk = (priors.stiffness_mean, priors.stiffness_sd, priors.stiffness_step)
    return {
        "log_stiffness": Gaussian.random_walk(SMOOTHING_KNOTS, *walk),
        "log_tension": Gaussian.independent(priors.tension_mean, priors.tension_sd, degree),
    }


class Smooth(Term):
    """A curve in `x` that averages to zero, times the number `multiplier` if there is one.

    With ``adaptive=False`` its prior precision is N P / σ², so the bandwidth does the smoothing.
    """

    def __init__(
        self,
        name: str,
        x: Variable,
        basis: Basis,
        context: Context,
        *,
        multiplier: Variable | None = None,
        adaptive: bool = True,
    ) -> None:
        self.name, self.basis, self.adaptive, self.context = name, basis, adaptive, context
        self.x = self.along = x
        self.width, self._unit = basis.size, 1.0
        self.variables = (x,) if multiplier is None else (x, multiplier)
        if adaptive:
            self.hyperpriors = smoothing_priors(context.priors, basis.degree)
            self.start = {"log_stiffness": _LITTLE_SMOOTHING}
        if multiplier is not None:
            self._multiply_by(multiplier, context)

    def scale_priors(self, link: Link, units: Units, pools_sd: float) -> None:
        self._unit = units.scale

    @cached_property
    def roughness(self) -> Roughness:
        x = self.context.per_person(self.x(self.context.table))
        return Roughness(self.basis, x, tension=self.adaptive)

    def design(self, table: pd.DataFrame) -> csr_array:
        rows = self.basis.continued(self.x(table))
        if self.slope_of is not None:
            rows.data *= np.repeat(self.multiplied(table), np.diff(rows.indptr))
        return rows

    @cached_property
    def centring(self) -> Floats:
        """Turns all coefficients but the first into those of a curve with mean zero.

        The penalty ignores constants, so it is the same with the first coefficient at zero.
        """
        mean, constant = self.roughness.projection[0], self.basis.constant
        return (np.eye(self.basis.size) - np.outer(constant, mean / (mean @ constant)))[:, 1:]

    @cached_property
    def transform(self) -> Floats:
        return self.centring

    @cached_property
    def penalties(self) -> list[Penalty]:
        return [self.penalty]

    @cached_property
    def penalty(self) -> Penalty:
        """The prior of the coefficients that `centring` takes."""
        return self._with_floor(self._learnt_penalty, np.eye(self.basis.size)[:, 1:])

    def _with_floor(self, penalty: Penalty, curves: Floats) -> Penalty:
        """Add the least penalty on the slope of these `curves`, which are columns of coefficients.

        However little they are smoothed, they are then no larger than a Brownian motion. It is
        stated on the link scale, so that it leaves alone a response that varies little.
        """
        if not (least := self.context.priors.least_slope_penalty):
            return penalty
        return penalty.plus(least * self._unit**2 * curves.T @ squared_slope(self.basis) @ curves)

    @cached_property
    def _learnt_penalty(self) -> Penalty:
        roughness, size, priors = self.roughness, self.basis.size, self.context.priors
        bins = roughness.bins[:, np.arange(size**2).reshape(size, size)[1:, 1:].ravel()]
        if self.adaptive:
            knots = Basis.piecewise_linear(self.basis.low, self.basis.high, SMOOTHING_KNOTS)
            orders = roughness.orders[:, None] == np.arange(self.basis.degree) + 1
            design = {"log_stiffness": knots(roughness.centres), "log_tension": 1.0 * orders}
            return Penalty(unit_stiffness(self.basis) * bins, size - 1, design)
        trend = roughness.projection[1:] @ self.centring / priors.polynomial_sd
        parts = [self.context.count.sum() * bins.sum(axis=0), (trend.T @ trend).ravel()]
        on_first = np.array([-1.0, 0.0])
        stacked = csr_array(vstack([csr_array(part[None]) for part in parts]))
        return Penalty(
            stacked, size - 1, {"dispersion": on_first[:, None]}, priors.spread_mean * on_first
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {"basis": vars(self.basis)}

    def describe(self) -> list[str]:
        kind = "curve" if self.slope_of is None else f"slope of {self.slope_of.name}"
        return [f"{self.name}: adaptive {kind}, bandwidth {format_number(self.basis.bandwidth, 3)}"]

    def statements(self) -> list[Statement]:
        smoothing = (
            "with a smoothing parameter that was learnt from the data and varied along the curve"
            if self.adaptive
            else "whose bandwidth set the smoothness"
        )
        return [
            Statement(f"{self._role()} (bandwidth {self.basis.bandwidth:.3g})"),
            Statement("The curves extend local polynomial regression for pooled data", (WANG,)),
            Statement(
                f"Each was a kernel-weighted blend of polynomials of degree {self.basis.degree}, "
                + smoothing
            ),
        ]

    def _role(self) -> str:
        if self.slope_of is None:
            return f"The mean followed a smooth curve in {self.x.name}"
        return f"The slope in {self.slope_of.name} followed a smooth curve in {self.x.name}"

    def unpenalised(self, table: pd.DataFrame) -> dict[str, Floats]:
        return {self.name: self.x(table)} if self.slope_of is None else {}

    def pilot(self, table: pd.DataFrame) -> Floats:
        if self.slope_of is not None:
            return super().pilot(table)
        return pilot_columns(self.x(table))
