"""s(x, by=g) for a factor: a common curve, and a departure from it for each level."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array, eye_array, hstack, kron

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, format_number, listing
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.terms.base import Context, Penalty, contrasts
from pooled_bayes.model.terms.smooth import Smooth
from pooled_bayes.model.variables import Variable
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.smoothing.roughness import Roughness, unit_stiffness

MOST_GROUPS = 30
# A departure is made of the smoothest curves of the basis: 30 of them, or fewer with many levels,
# each of which has fewer pools to show detail.
_MODES = (12, 30)
_MODES_IN_ALL = 130
# The log of the departures' penalty over the common curve's. Zero is for unrelated curves, and
# about 6 for curves that are parallel to the eye.
RELATIVE_PENALTY = Gaussian.independent(2.0, 2.5)


def count_groups(by: Variable) -> int:
    """The number of a factor's levels, if each can have a curve."""
    if not 2 <= len(levels := by.levels or ()) <= MOST_GROUPS:
        raise InputError(
            f"{by.name!r} must hold 2 to {MOST_GROUPS} groups to have a curve for each; it "
            f"holds {listing(levels) or 'numbers'}. Merge groups, or fit one curve for all."
        )
    return len(levels)


class FactorSmooth(Smooth):
    """Its coefficients are those of each level's whole curve, level after level.

    Departures average to zero, since the factor's own term holds each level's height. Their
    penalty is a learnt multiple of the common curve's: they may bend where it bends, and a small
    group borrows its shape from the rest.
    """

    def __init__(
        self,
        name: str,
        x: Variable,
        basis: Basis,
        context: Context,
        *,
        by: Variable,
        adaptive: bool = True,
    ) -> None:
        super().__init__(name, x, basis, context, adaptive=adaptive)
        self.levels = by.levels or ()
        self.factor = self.by = by
        self.variables, self.width = (x, by), count_groups(by) * basis.size
        self.contrasts = contrasts(by(context.table), context.count, len(self.levels))
        self.n_modes = int(np.clip(_MODES_IN_ALL // (len(self.levels) - 1), *_MODES))
        self.hyperpriors = {**self.hyperpriors, **self._departure_priors()}

    def _departure_priors(self) -> dict[str, Gaussian]:
        return {"log_relative_penalty": RELATIVE_PENALTY}

    @cached_property
    def _departure(self) -> tuple[Floats, Penalty]:
        """The curves that a departure is made of, and the prior of one departure."""
        plain = Roughness(self.basis, self.context.per_person(self.x(self.context.table)))
        modes = plain.modes(self.n_modes - self.basis.degree)[0][:, 1:]
        count, size = modes.shape[1], self.basis.size
        bins = self.roughness.bins
        left = (bins.reshape((-1, size)) @ modes).reshape(-1, size, count)
        parts = unit_stiffness(self.basis) * (modes.T @ left).reshape(len(left), -1)
        design = {**self._learnt_penalty.design, "log_relative_penalty": np.ones((len(parts), 1))}
        return modes, self._with_floor(Penalty(csr_array(parts), count, design), modes)

    def design(self, table: pd.DataFrame) -> csr_array:
        rows = super().design(table)
        shift = np.repeat(self.factor(table) * self.basis.size, np.diff(rows.indptr))
        return csr_array((rows.data, rows.indices + shift, rows.indptr), (len(table), self.width))

    @cached_property
    def transform(self) -> Floats:
        common = np.tile(self.centring, (len(self.levels), 1))
        return np.c_[common, np.kron(self.contrasts, self._departure[0])]

    def transform_factors(self) -> tuple[Any, Any]:
        """The second gives the common curve, and each level's departure in terms of the modes."""
        modes, n_levels = self._departure[0], len(self.levels)
        common = kron(np.ones((n_levels, 1)), eye_array(self.basis.size), "csr")
        by_level = kron(self.contrasts, eye_array(modes.shape[1]), "csr")
        outer = hstack([common, kron(eye_array(n_levels), modes, "csr")])
        return outer, block_diag([self.centring, by_level])

    @cached_property
    def penalties(self) -> list[Penalty]:
        return [self.penalty, replace(self._departure[1], copies=len(self.levels) - 1)]

    def describe(self) -> list[str]:
        return [
            f"{self.name}: adaptive curves for {len(self.levels)} groups, bandwidth "
            f"{format_number(self.basis.bandwidth, 3)}"
        ]

    def _role(self) -> str:
        return (
            f"Each of the {len(self.levels)} levels of {self.factor.name} had its own smooth curve "
            f"in {self.x.name}, shrunk towards a common one"
        )

    def pilot(self, table: pd.DataFrame) -> Floats:
        x, signs = self.x(table), self.contrasts[self.factor(table)]
        return np.c_[super().pilot(table), signs, signs * ((x - x.mean()) / x.std())[:, None]]


class GroupCurves(FactorSmooth):
    """The groups of `fit`, which have no term of their own.

    A departure holds the group's height too. Its polynomial part has a learnt size, and the rest
    one smoothing parameter.
    """

    def _departure_priors(self) -> dict[str, Gaussian]:
        priors = self.context.priors
        return {
            "group_log_precision": Gaussian.independent(-2 * np.log(priors.group_sd), 2),
            "group_log_stiffness": Gaussian.independent(priors.stiffness_mean, priors.stiffness_sd),
        }

    @cached_property
    def _departure(self) -> tuple[Floats, Penalty]:
        plain = Roughness(self.basis, self.context.per_person(self.x(self.context.table)))
        modes, rough = plain.modes(self.n_modes)
        parts = csr_array(np.array([rough == 0, rough * unit_stiffness(self.basis)]))
        design = dict(zip(self._departure_priors(), np.eye(2)[..., None], strict=True))
        return modes, Penalty(parts, rough.size, design)

    def unpenalised(self, table: pd.DataFrame) -> dict[str, Floats]:
        signs = self.contrasts[self.factor(table)].T
        heights = {f"{self.factor.name} {k + 1}": column for k, column in enumerate(signs)}
        return super().unpenalised(table) | heights
