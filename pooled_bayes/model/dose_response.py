"""An outcome's linear predictor as a function of each person's unknown exposure."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack, vstack

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError
from pooled_bayes.model.expressions import COMPARISONS
from pooled_bayes.model.links import Link
from pooled_bayes.model.members import distinct_rows
from pooled_bayes.model.predictor import Predictor, slices
from pooled_bayes.model.terms.base import columns_of
from pooled_bayes.model.terms.linear import Linear
from pooled_bayes.model.variables import Variable
from pooled_bayes.smoothing.matrices import scaled_rows

# Points of the grid. Over twice the range of a lognormal exposure whose logarithm has an sd of 1,
# straight lines between them are within 3 parts in 100,000 of the exposure itself.
POINTS = 1024
_STEPS = (*COMPARISONS, "//", "%")


class Affine(NamedTuple):
    """offset + matrix @ coefficients."""

    matrix: csr_array
    offset: Floats

    def __call__(self, coefficients: Floats) -> Floats:
        return self.offset + (self.matrix @ coefficients.T).T

    def by(self, ops: Any, coefficients: Any) -> Any:
        """The same, by any class of `Members`."""
        product = ops.product(self.matrix, coefficients)
        return product + ops.given(self.offset) if self.offset.any() else product


class Piece(NamedTuple):
    """Columns of the design that depend on the exposure. `curve` is a smooth's variable."""

    name: str
    design: Callable[[pd.DataFrame], csr_array]
    variables: tuple[Variable, ...]
    curve: Variable | None


class DoseResponse:
    """Person i's predictor at the link value v is base_i + Σ_r slope_ri × table[start_ri + v].

    Each table is a function on an even grid of v, joined by straight lines and continued by them.
    For a linear term it is a fixed function of the exposure, and the slopes follow the
    coefficients. For a smooth the slopes are 1, and the table follows the coefficients; it is
    level beyond the exposures in the predictor's rows, which stand in for the unknown ones.

    Attributes
    ----------
    base, slopes, tables : Affine
    starts : ndarray of shape (n_tables, n_people)
    grid : ndarray
    """

    def __init__(
        self, mean: Predictor, exposure: str, link: Link, rows: pd.DataFrame | None = None
    ) -> None:
        """The people are those of `rows`, and by default the predictor's own."""
        self.mean, self.exposure, self.link = mean, exposure, link
        self._rows = rows = mean.rows if rows is None else rows
        self._known = mean.rows[exposure].to_numpy()
        low, high = link(self._known.min()), link(self._known.max())
        self.grid = np.linspace(low - (high - low) / 2, high + (high - low) / 2, POINTS)
        self._middle = float(np.median(self._known))
        self.base = Affine(mean.design(self._at(rows, self._middle)), mean.offset(rows))
        self.pieces = list(pieces(mean, exposure))
        slopes, tables, starts = zip(
            *((self._line if p.curve is None else self._curve)(p) for p in self.pieces), strict=True
        )
        self.slopes, self.tables = _stacked(slopes), _stacked(tables)
        places = slices([table.offset.size for table in tables])
        self.starts = np.array([s + place.start for s, place in zip(starts, places, strict=True)])

    @property
    def forms(self) -> list[Variable]:
        """The distinct variables in which the exposure enters, such as x and log2(x)."""
        every = (v for piece in self.pieces for v in piece.variables if self.exposure in v.columns)
        return list({variable.name: variable for variable in every}.values())

    @property
    def has_curve(self) -> bool:
        return any(piece.curve for piece in self.pieces)

    def _at(self, table: pd.DataFrame, exposure: Any) -> pd.DataFrame:
        return table.assign(**{self.exposure: exposure})

    def _fixed(self, values: Floats) -> Affine:
        return Affine(csr_array((values.size, self.mean.width)), values)

    def _line(self, piece: Piece) -> tuple[Affine, Affine, Ints]:
        rows, values = self._rows, np.r_[self.link.inverse(self.grid), self._middle]
        table = pd.DataFrame({self.exposure: values})
        height = np.prod([v(table) for v in piece.variables if self.exposure in v.columns], axis=0)
        height = height[:-1] - height[-1]
        far = POINTS // 4 + int(np.abs(height[POINTS // 4 : -POINTS // 4]).argmax())
        rise = piece.design(self._at(rows, values[far])) - piece.design(
            self._at(rows, self._middle)
        )
        slopes = Affine(rise / height[far], np.zeros(len(rows)))
        return slopes, self._fixed(height), np.zeros(len(rows), np.intp)

    def _curve(self, piece: Piece) -> tuple[Affine, Affine, Ints]:
        others = [name for name in columns_of(piece.variables) if name != self.exposure]
        kinds, kind = distinct_rows(self._rows, others)
        values = np.clip(self.link.inverse(self.grid), self._known.min(), self._known.max())
        table = kinds[others].merge(pd.DataFrame({self.exposure: values}), how="cross")
        rise = piece.design(table) - piece.design(self._at(table, self._middle))
        return self._fixed(np.ones(kind.size)), Affine(rise, np.zeros(len(table))), POINTS * kind

    def at(self, links: Floats, people: Ints) -> Affine:
        """The predictors of these people at these link values of the exposure."""
        place = (links - self.grid[0]) / (self.grid[1] - self.grid[0])
        left = np.clip(place, 0, POINTS - 2).astype(np.intp)
        weights = np.c_[left + 1 - place, place - left].ravel()
        matrix, n_people = self.base.matrix[people], self.base.offset.size
        for k, (piece, start) in enumerate(zip(self.pieces, self.starts, strict=True)):
            cells = np.add.outer(start[people] + left, [0, 1]).ravel()
            shape = links.size, self.tables.offset.size
            between = csr_array((weights, cells, 2 * np.arange(links.size + 1)), shape)
            if piece.curve:
                matrix = matrix + between @ self.tables.matrix
            else:
                slopes = self.slopes.matrix[k * n_people + people]
                matrix = matrix + scaled_rows(slopes, between @ self.tables.offset)
        return Affine(csr_array(matrix), self.base.offset[people])

    def __call__(self, coefficients: Floats, exposure: Floats) -> Floats:
        """Each person's predictor. Both arguments have a row for each draw."""
        place = (self.link(exposure) - self.grid[0]) / (self.grid[1] - self.grid[0])
        left = np.clip(place, 0, POINTS - 2).astype(np.intp)
        total, tables = self.base(coefficients), self.tables(coefficients)
        slopes = np.split(self.slopes(coefficients), len(self.starts), axis=1)
        for slope, start in zip(slopes, self.starts, strict=True):
            low, high = (np.take_along_axis(tables, start + left + k, axis=1) for k in (0, 1))
            total += slope * (low + (place - left) * (high - low))
        return total


def _stacked(parts: tuple[Affine, ...]) -> Affine:
    matrix = csr_array(vstack([part.matrix for part in parts]))
    return Affine(matrix, np.concatenate([part.offset for part in parts]))


def pieces(mean: Predictor, exposure: str) -> Iterator[Piece]:
    """The parts of a predictor that hold the exposure. Refuses those of another form."""

    def placed(design: Callable[[pd.DataFrame], csr_array], first: int, width: int) -> Any:
        sides = first, mean.width - first - width
        return lambda table: csr_array(
            hstack(
                [
                    csr_array((len(table), sides[0])),
                    design(table),
                    csr_array((len(table), sides[1])),
                ]
            )
        )

    for offset in mean.offsets:
        if exposure in offset.columns:
            raise InputError(f"An offset cannot hold the unknown {exposure}. Enter it as a term.")
    for term in (term for term in mean.terms if exposure in term.columns):
        for variable in (v for v in term.variables if exposure in v.columns):
            _require_smooth(variable, exposure)
        if isinstance(term, Linear):
            coded = (part for part in term.products if part.names)
            for part in (p for p in coded if exposure in columns_of(p.variables)):
                design = placed(part, term.names.index(part.names[0]), len(part.names))
                yield Piece(part.name, design, part.variables, None)
            continue
        curve = term.along if term.along and exposure in term.along.columns else None
        if (curve is None) == (term.slope_of is None):
            raise InputError(
                f"{term.name} cannot hold the unknown {exposure}. Let its curve differ by a "
                f"factor, as in s({exposure}, by=sex), or its slope by a number, as in "
                f"{exposure}:age or s(age, by={exposure})."
            )
        design = placed(term.design, mean.where[term].start, term.width)
        yield Piece(term.name, design, term.variables, curve)


def _require_smooth(variable: Variable, exposure: str) -> None:
    if len(variable.columns) > 1:
        raise InputError(
            f"{variable.name} mixes the unknown {exposure} with another column. Write a product "
            f"as an interaction, such as {exposure}:age."
        )
    if variable.levels is not None or variable.expression.function in _STEPS:
        raise InputError(
            f"The formula cuts {exposure} into classes, but no one's class is known, and the "
            f"sampler cannot cross a step. Use s({exposure}), and compare any two values with "
            "`dose_response`."
        )
    for argument in variable.arguments:
        if argument.columns:
            _require_smooth(argument, exposure)
