"""Terms of a user's own, which a formula calls by name."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.terms import base
from pooled_bayes.model.variables import Variable, require_numbers

# The prior of the log variance that a penalty allows, in standard units.
_LOG_VARIANCE = (-2.0, 2.5)
# The prior sd of what no penalty restrains, such as a slope, in the same units.
_UNPENALISED_SD = 2.5


class Term(ABC):
    """A term of your own: a basis in one number, whose coefficients have a learnt penalty.

    Subclass this, set `name`, write the three methods, and pass the class to `register_term`. A
    formula can then call it, as in ``"y ~ steps(age, width=10) + sex"``. The term is centred, since
    the intercept holds the level.

    Parameters
    ----------
    x : ndarray
        The variable's values in the study, from which to place knots. Dates are counted in days. A
        saved fit builds the term from them again, so use no random numbers.
    **options
        Those that the formula gives: numbers, or quoted text.

    Attributes
    ----------
    name : str
        The function that a formula calls.
    description : str, optional
        For summaries and the methods paragraph, such as "a random walk over decades".
    """

    name: ClassVar[str]
    description: ClassVar[str] = "a curve of the analyst's own"

    @abstractmethod
    def __init__(self, x: Floats, **options: Any) -> None: ...

    @abstractmethod
    def basis(self, x: Floats) -> Floats:
        """A row for each value, and a column for each coefficient. Keep them of the order of 1."""

    @abstractmethod
    def penalties(self) -> Sequence[Floats]:
        """Positive semidefinite matrices. The coefficients' prior precision is the sum of each over
        a variance of its own, which is learnt."""


class Registered(base.Term):
    """A user's `Term` as the model takes it."""

    def __init__(
        self, kind: type[Term], x: Variable, options: Mapping[str, Any], context: base.Context
    ) -> None:
        self.name, self.x, self.along, self.variables = f"{kind.name}({x.name})", x, x, (x,)
        require_numbers(self.name, x)
        values = x(context.table)
        self._own, self._options = kind(context.per_person(values), **options), dict(options)
        rows = self._basis(values)
        self.width, self._mean = rows.shape[1], np.average(rows, axis=0, weights=context.weight)
        self._matrices = [self._checked(matrix) for matrix in self._own.penalties()]
        if self._matrices:
            count = len(self._matrices)
            self.hyperpriors = {"log_variance": Gaussian.independent(*_LOG_VARIANCE, count)}
        saved = context.saved.get(self.name, self.settings)
        if len(saved["mean"]) != self.width or not np.allclose(saved["mean"], self._mean):
            raise InputError(
                f"{self.name} is not the term that this fit was made with, since its basis has "
                f"changed. Register the earlier {kind.__name__}, or fit again."
            )

    def _basis(self, values: Floats) -> Floats:
        rows = np.asarray(self._own.basis(values), dtype=float)
        if rows.ndim != 2 or len(rows) != values.size or not np.isfinite(rows).all():
            raise InputError(
                f"The `basis` of {self.name} must give a row of finite numbers for each of the "
                f"{values.size:,} values; it gave an array of the shape {rows.shape}."
            )
        return rows

    def _checked(self, given: Any) -> Floats:
        matrix = np.asarray(given, dtype=float)
        square = matrix.shape == (self.width, self.width) and np.allclose(matrix, matrix.T)
        if not square or np.linalg.eigvalsh(matrix).min() < -1e-9 * np.abs(matrix).max():
            raise InputError(
                f"The `penalties` of {self.name} must be a list of positive semidefinite matrices "
                f"of order {self.width}, such as [D.T @ D]; one has the shape {matrix.shape}."
            )
        return matrix

    def design(self, table: pd.DataFrame) -> csr_array:
        return csr_array(self._basis(self.x(table)) - self._mean)

    @cached_property
    def penalties(self) -> list[base.Penalty]:
        """The user's, and a fixed one on the directions that those leave free."""
        count = len(self._matrices)
        sizes, directions = np.linalg.eigh(sum(self._matrices, np.zeros((self.width, self.width))))
        free = directions[:, sizes <= 1e-9 * sizes.max()]
        matrices = [*self._matrices, free @ free.T / _UNPENALISED_SD**2]
        parts = csr_array(np.reshape(matrices, (count + 1, -1)))
        design = {"log_variance": -np.eye(count + 1, count)} if count else {}
        return [base.Penalty(parts, self.width, design)]

    @property
    def settings(self) -> dict[str, Any]:
        return {"mean": self._mean.tolist()}

    def describe(self) -> list[str]:
        return [f"{self.name}: {self._own.description}"]

    def statements(self) -> list[Statement]:
        options = "".join(f", {name} {value}" for name, value in self._options.items())
        return [
            Statement(
                f"The effect of {self.x.name} was {self._own.description} ({self.width} "
                f"coefficients{options})"
            )
        ]
