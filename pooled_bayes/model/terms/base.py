"""What every term provides: a design, a prior precision and names."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh, null_space
from scipy.sparse import csr_array, eye_array, vstack

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError
from pooled_bayes.model.links import Link
from pooled_bayes.model.priors import Gaussian, Priors, Units
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.variables import Variable

# Rows over which a term is averaged when only some of its columns are set.
_MOST_AVERAGED = 300


@dataclass(frozen=True, eq=False)
class Context:
    """What terms are built from. `saved` holds, by name, the `settings` of a stored fit's terms."""

    table: pd.DataFrame
    count: Ints
    weight: Floats
    n_pools: int
    priors: Priors
    saved: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def per_person(self, values: Floats) -> Floats:
        return values if self.count.max() == 1 else np.repeat(values, self.count)


@dataclass(frozen=True, eq=False)
class Penalty:
    """The prior precision Σ_b λ_b P_b of `copies` independent vectors of `size` coefficients.

    Row b of `parts` is P_b flattened, or only its diagonal. log λ is `offset` plus, for each of
    the term's hyperparameters by name, its matrix in `design` times its value. The name
    "dispersion" stands for the intercept of the log dispersion.
    """

    parts: csr_array
    size: int
    design: Mapping[str, Floats] = field(default_factory=dict)
    offset: Floats | float = 0.0
    copies: int = 1

    @cached_property
    def diagonal(self) -> bool:
        return bool(self.parts.shape[1] == self.size)

    def plus(self, precision: Floats) -> "Penalty":
        """With a known precision added, which has the shape of its parts."""
        parts = csr_array(vstack([self.parts, csr_array(precision.reshape(1, -1))]))
        design = {name: np.pad(matrix, [(0, 1), (0, 0)]) for name, matrix in self.design.items()}
        offset = np.append(np.broadcast_to(self.offset, self.parts.shape[0]), 0.0)
        return replace(self, parts=parts, design=design, offset=offset)

    @classmethod
    def fixed(cls, precision: Floats) -> "Penalty":
        """A known precision: a matrix, or a vector for a diagonal one."""
        return cls(csr_array(precision.reshape(1, -1)), len(precision))


class Term(ABC):
    """One additive part of a linear predictor: `design(table)` times its coefficients.

    The coefficients are `transform` times free ones, whose prior is normal with mean 0 and, block
    after block, the precisions in `penalties`. Priors are in standard units.

    Attributes
    ----------
    name : str
    variables : tuple of Variable
    width : int
        The number of the design's columns.
    hyperpriors : dict of Gaussian
        The priors of its smoothing parameters or log variances, by name.
    start : dict
        Where the search for their mode begins, if not at the prior's mean.
    """

    name: str
    variables: tuple[Variable, ...]
    width: int
    hyperpriors: Mapping[str, Gaussian] = {}
    start: Mapping[str, float] = {}
    # The variable that its curve runs along, and the factor whose levels have a curve each.
    along: Variable | None = None
    by: Variable | None = None
    # The step in that variable after which its curve repeats.
    period: float | None = None
    # The number whose slope it changes, and the factor whose levels have a random effect each.
    slope_of: Variable | None = None
    grouping: Variable | None = None
    # If its two variables place a point on a map: a unit's length in the second over the first's.
    map_aspect: float | None = None

    @abstractmethod
    def design(self, table: pd.DataFrame) -> csr_array:
        """One row for each row of `table`."""

    @property
    @abstractmethod
    def penalties(self) -> list[Penalty]: ...

    @cached_property
    def transform(self) -> Floats | None:
        """None stands for the identity."""
        return None

    def transform_factors(self) -> tuple[Any, Any]:
        """Two matrices whose product is `transform`, and which together have few entries."""
        inner = eye_array(self.width) if self.transform is None else self.transform
        return eye_array(self.width), inner

    @property
    def prior_mean(self) -> Floats:
        """That of the coefficients, in standard units."""
        return np.zeros(self.width)

    @property
    def size(self) -> int:
        """The number of free coefficients."""
        return sum(penalty.size * penalty.copies for penalty in self.penalties)

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_of(self.variables)

    @property
    def effects(self) -> dict[str, tuple[Variable, ...]]:
        """What it can be plotted against, under the names that the formula gave."""
        return {self.name: self.variables}

    @property
    def settings(self) -> dict[str, Any]:
        """What fixes its design besides the data, as JSON."""
        return {}

    def scale_priors(self, link: Link, units: Units, pools_sd: float) -> None:  # noqa: B027
        """Told the standard units and the pools' sd on the link scale, before any use of its
        prior."""

    def describe(self) -> list[str]:
        """Its lines in a model's summary."""
        return [self.name]

    def statements(self) -> list[Statement]:
        """Its sentences in a methods paragraph."""
        return [Statement(f"The model had the term {line}") for line in self.describe()]

    def unpenalised(self, table: pd.DataFrame) -> dict[str, Floats]:
        """Named columns that the pools must be able to tell apart, as no prior will."""
        return {}

    def pilot(self, table: pd.DataFrame) -> Floats:
        """A few columns that follow it roughly, for the residuals that scale survey weights."""
        return np.zeros((len(table), 0))

    def multiplied(self, table: pd.DataFrame) -> Floats:
        """What it is multiplied by: 1, or `slope_of` in its sds from its pivot."""
        if self.slope_of is None:
            return np.ones(len(table))
        return (self.slope_of(table) - self._standard[0]) / self._standard[1]

    def _multiply_by(self, variable: Variable, context: Context, *, centred: bool = True) -> None:
        """If it is centred, the other terms hold at the variable's mean, and else at zero."""
        values = context.per_person(variable(context.table))
        if np.ptp(values) == 0:
            raise InputError(f"{variable.name!r} is {values[0]:g} throughout. Leave it out.")
        self.slope_of, self._standard = variable, (values.mean() * centred, values.std())

    def averaged(self, table: pd.DataFrame, people: pd.DataFrame, weight: Floats) -> Floats:
        """The design at `table`, averaged over `people` in the columns that `table` lacks."""
        return average_rows(self.design, self.columns, table, people, weight)


def columns_of(variables: tuple[Variable, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for variable in variables for name in variable.columns))


def average_rows(
    design: Any, columns: tuple[str, ...], table: pd.DataFrame, people: pd.DataFrame, weight: Floats
) -> Floats:
    """`design(table)`, with each of `columns` that it lacks taken from `people` in turn."""
    lacking = [name for name in columns if name not in table]
    if not lacking:
        return csr_array(design(table)).toarray()
    if len(lacking) == len(columns):
        return np.tile(weight @ design(people) / weight.sum(), (len(table), 1))
    mass = pd.Series(weight).groupby([people[name] for name in lacking], observed=True).sum()
    others, share = mass.index.to_frame(index=False), mass.to_numpy() / weight.sum()
    if share.size > _MOST_AVERAGED:
        ranks = (np.arange(_MOST_AVERAGED) + 0.5) / _MOST_AVERAGED
        others = others.iloc[np.searchsorted(np.cumsum(share), ranks)]
        share = np.full(_MOST_AVERAGED, 1 / _MOST_AVERAGED)
    rows = csr_array(design(table.merge(others, how="cross")))
    starts = np.arange(len(table) + 1) * share.size
    averaging = csr_array((np.tile(share, len(table)), np.arange(starts[-1]), starts))
    return np.asarray((averaging @ rows).toarray(), float)


def indicators(codes: Ints, n_levels: int, values: Floats | float = 1.0) -> csr_array:
    """A row for each code, which holds its value in that code's column."""
    entries = (values * np.ones(codes.size), codes, np.arange(codes.size + 1))
    return csr_array(entries, shape=(codes.size, n_levels))


def contrasts(codes: Ints, count: Ints, n_levels: int) -> Floats:
    """Each level's departure, as this matrix times one free number fewer than there are levels.

    Departures are exchangeable, less their mean over people. What is common to the levels is thus
    the average person's, and the data inform it and each contrast nearly independently.
    """
    share = np.bincount(codes, count, n_levels) / count.sum()
    departures = (np.eye(n_levels) - share) @ null_space(np.ones((1, n_levels)))
    rotation: Any = eigh(departures.T @ (share[:, None] * departures))[1]
    return departures @ rotation
