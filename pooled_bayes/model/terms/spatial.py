"""spatial(longitude, latitude): a surface whose correlation depends on distance alone."""

from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array
from scipy.special import jn_zeros, jv

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, format_number
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.statements import Statement
from pooled_bayes.model.terms.base import Context, Penalty, Term
from pooled_bayes.model.variables import Variable, require_numbers
from pooled_bayes.validation import check_choice

_EARTH_KM = 6371.0
_KM = {"km": 1.0, "m": 1e-3}
# The surface is zero at the edge of a disc, whose radius is so many times the places' own.
_MARGIN = 1.5
# The disc's waves up to this wavenumber number 121. The shortest half wave is a tenth of the
# distance across the places.
_HIGHEST = 23.0
# In standard units the sd is between 0.05 and 3. The range, at which the correlation is 0.14, is
# between a sixth of the disc's radius and one and a half times it.
_PRIORS = {
    "log_variance": Gaussian.independent(-2.0, 2.0),
    "log_range": Gaussian.independent(np.log(0.5), 0.55),
}


@cache
def _waves() -> tuple[Floats, Floats, Floats, CubicSpline]:
    """The Laplacian's eigenfunctions on the unit disc: each one's wavenumber, its turns around the
    centre and its phase, and their parts along the radius."""
    found = [
        (number, turns, phase)
        for turns in range(int(_HIGHEST))
        for number in jn_zeros(turns, 8)
        for phase in (0, np.pi / 2)[: 1 + (turns > 0)]
        if number <= _HIGHEST
    ]
    number, turns, phase = np.array(found).T
    radius = np.linspace(0, 1, 200)
    norm = np.sqrt(np.pi / (1 + (turns > 0))) * np.abs(jv(turns + 1, number))
    return number, turns, phase, CubicSpline(radius, jv(turns, np.outer(radius, number)) / norm)


class Spatial(Term):
    """A Gaussian process with Whittle's correlation (Matérn's, with ν = 1), in the waves of a disc
    (Solin and Särkkä, 2020, Hilbert space methods for reduced-rank Gaussian process regression).

    A wave of number ω has the precision (κ² + ω²)² / (4π σ² κ²), where the range is √8 / κ.
    """

    def __init__(self, x: Variable, y: Variable, units: object, context: Context) -> None:
        self.name, self.variables = f"spatial({x.name}, {y.name})", (x, y)
        self.units = check_choice("units", units, ("degrees", *_KM))
        for variable in self.variables:
            require_numbers(self.name, variable)
        places = np.unique(np.c_[x(context.table), y(context.table)], axis=0)
        self._require_places(places)
        self.map_aspect = 1.0 if self.units in _KM else 1 / np.cos(np.radians(places[:, 1].mean()))
        self._centre = self._in_space(places).mean(axis=0)
        self.radius = _MARGIN * self._polar(places)[0].max()
        self.width, self.hyperpriors = _waves()[0].size, _PRIORS
        self._mean = np.average(self._rows(context.table), axis=0, weights=context.weight)

    def _require_places(self, places: Floats) -> None:
        x, y = (variable.name for variable in self.variables)
        if len(places) < 4:
            raise InputError(
                f"{self.name} needs at least 4 distinct places, and has {len(places)}. Enter the "
                "place as a factor."
            )
        if self.units != "degrees":
            return
        if x.lower().startswith("lat") or y.lower().startswith(("lon", "lng")):
            raise InputError(f"The longitude comes first. Write spatial({y}, {x}).")
        if np.any(np.abs(places) > [360, 90]):
            raise InputError(
                f"{x!r} and {y!r} are not a longitude and a latitude in degrees. For a map grid, "
                f'write spatial({x}, {y}, units="m"), or "km".'
            )

    def _in_space(self, places: Floats) -> Floats:
        """Points on the unit sphere, or on a plane in km."""
        if self.units in _KM:
            return _KM[self.units] * places
        longitude, latitude = np.radians(places).T
        around = np.cos(latitude)
        return np.c_[around * np.cos(longitude), around * np.sin(longitude), np.sin(latitude)]

    def _polar(self, places: Floats) -> tuple[Floats, Floats]:
        """Each place's distance from the centre in km, and its bearing."""
        points = self._in_space(places)
        if self.units in _KM:
            east, north = (points - self._centre).T
            return np.hypot(east, north), np.arctan2(north, east)
        up = self._centre / np.linalg.norm(self._centre)
        turn = np.arctan2(up[1], up[0])
        eastward = np.array([-np.sin(turn), np.cos(turn), 0.0])
        east, north = points @ eastward, points @ np.cross(up, eastward)
        return _EARTH_KM * np.arctan2(np.hypot(east, north), points @ up), np.arctan2(north, east)

    def _rows(self, table: pd.DataFrame) -> Floats:
        given = np.column_stack([variable(table) for variable in self.variables])
        places, place = np.unique(given, axis=0, return_inverse=True)
        (distance, bearing), (_, turns, phase, radial) = self._polar(places), _waves()
        along_radius = radial(np.minimum(distance / self.radius, 1))
        return (along_radius * np.cos(np.outer(bearing, turns) - phase))[place.ravel()]

    def design(self, table: pd.DataFrame) -> csr_array:
        return csr_array(self._rows(table) - self._mean)

    @cached_property
    def penalties(self) -> list[Penalty]:
        squares = _waves()[0] ** 2
        parts = np.array([8 + 0 * squares, 2 * squares, squares**2 / 8]) / (4 * np.pi)
        design = {"log_variance": -np.ones((3, 1)), "log_range": np.c_[[-2.0, 0.0, 2.0]]}
        return [Penalty(csr_array(parts), self.width, design)]

    def describe(self) -> list[str]:
        across = format_number(2 * self.radius / _MARGIN, 3)
        return [f"{self.name}: isotropic surface, {across} km across"]

    def statements(self) -> list[Statement]:
        return [
            Statement(
                "Places differed by a Gaussian process with a Matérn correlation (smoothness 1) in "
                "their distance, whose variance and range were learnt"
            )
        ]
