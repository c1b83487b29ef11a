"""The part of s(x, z) that is neither a curve in x nor a curve in z."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.terms.base import Context, Penalty, Term
from pooled_bayes.model.variables import Variable
from pooled_bayes.smoothing.basis import Basis, default_basis
from pooled_bayes.smoothing.roughness import Roughness, unit_stiffness

# Curves along each side. Their 64 products resolve about a quarter of each variable's range.
_MODES = 8
# The prior of the log precision that every product has, beside its roughness.
_LOG_PRECISION = Gaussian.independent(4.0, 3.0)


class Surface(Term):
    """Products of the smoothest blends of local polynomials in x and in z, without constants.

    A product's precision is a learnt floor plus each side's roughness times that side's smoothing
    parameter, so the two variables may have any units.
    """

    def __init__(self, name: str, x: Variable, z: Variable, context: Context) -> None:
        self.name, self.variables = name, (x, z)
        saved, priors = context.saved.get(name), context.priors
        self._sides = saved["sides"] if saved else [_side(v, context) for v in self.variables]
        self.width = len(self._sides[0]["roughness"]) * len(self._sides[1]["roughness"])
        self.hyperpriors = {
            "log_precision": _LOG_PRECISION,
            "log_stiffness": Gaussian.independent(
                priors.stiffness_mean + 2, priors.stiffness_sd, 2
            ),
        }

    def design(self, table: pd.DataFrame) -> csr_array:
        one, other = (
            Basis(**side["basis"]).continued(variable(table)) @ np.array(side["modes"])
            for variable, side in zip(self.variables, self._sides, strict=True)
        )
        return csr_array((one[:, :, None] * other[:, None, :]).reshape(len(table), -1))

    @cached_property
    def penalties(self) -> list[Penalty]:
        one, other = np.meshgrid(*(side["roughness"] for side in self._sides), indexing="ij")
        parts = csr_array(np.array([np.ones(self.width), one.ravel(), other.ravel()]))
        design = {"log_precision": np.eye(3)[:, :1], "log_stiffness": np.eye(3)[:, 1:]}
        return [Penalty(parts, self.width, design)]

    @property
    def settings(self) -> dict[str, Any]:
        return {"sides": self._sides}

    def describe(self) -> list[str]:
        return [f"{self.name}: smooth interaction"]

    def statements(self) -> list[Statement]:
        x, z = (variable.name for variable in self.variables)
        return [Statement(f"A penalised tensor product let the curve in {x} change with {z}")]


def _side(variable: Variable, context: Context) -> dict[str, Any]:
    values: Floats = context.per_person(variable(context.table))
    basis = default_basis(values, bandwidth=float(np.ptp(values)) / 5)
    most = min(_MODES, np.unique(values).size - 1)
    modes, rough = Roughness(basis, values).modes(most - basis.degree)
    return {
        "basis": vars(basis),
        "modes": modes[:, 1:].tolist(),
        "roughness": (rough[1:] * unit_stiffness(basis)).tolist(),
    }
