"""The points at which a function of one or several regressors is estimated, and its bands."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Bools, Floats
from pooled_bayes.clustered.data import ClusteredData, Columns
from pooled_bayes.data.dates import format_x, name_points
from pooled_bayes.data.grids import check_grid
from pooled_bayes.errors import InputError, listing
from pooled_bayes.limits import check_grid_size
from pooled_bayes.results.bands import make_bands

# A default grid over several regressors has about this many points, over the central 90% of each.
_POINTS = 441


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of regressor `values`. They fill the `axes`, or are a list along the axis "point"."""

    values: Floats
    axes: dict[str, Any]
    labels: dict[str, Any]
    x_name: str = ""

    @classmethod
    def checked(cls, data: ClusteredData, grid: Columns | None) -> "Points":
        """A dict of axes gives every combination, and a table gives its rows."""
        names = data.regressor_names
        if len(names) == 1:
            x = check_grid(grid, data.x, x_name=names[0])  # type: ignore[arg-type]
            return cls(x[:, None], {"x": x}, {}, names[0])
        crossed = grid is None or isinstance(grid, Mapping)
        given = _by_name(grid, names)
        columns = {
            name: check_grid(given[name], x, x_name=name) if name in given else _axis(x, len(names))
            for name, x in zip(names, data.regressors, strict=True)
        }
        if crossed:
            check_grid_size(prod(axis.size for axis in columns.values()))
            mesh = np.meshgrid(*columns.values(), indexing="ij")
            return cls(np.column_stack([axis.ravel() for axis in mesh]), columns, {})
        values = np.column_stack(list(columns.values()))
        labels = {name: ("point", column) for name, column in columns.items()}
        return cls(values, {"point": np.arange(len(values))}, labels)

    def name(self, where: Bools) -> str:
        """Some of the points, for a message."""
        if self.values.shape[1] == 1:
            return name_points(self.values[where, 0], self.x_name)
        return listing(tuple(float(format_x(v)) for v in row) for row in self.values[where])

    def bands(
        self,
        estimate: Floats,
        sd: Floats,
        limits: tuple[Floats, Floats] | None,
        level: float,
        attrs: Mapping[str, Any],
    ) -> xr.Dataset:
        shape = [axis.size for axis in self.axes.values()]
        bands = make_bands(
            self.axes,
            estimate=estimate.reshape(shape),
            sd=sd.reshape(shape),
            level=level,
            limits=limits and (limits[0].reshape(shape), limits[1].reshape(shape)),
            attrs=attrs,
        )
        return bands.assign_coords(self.labels) if self.labels else bands


def _by_name(grid: Any, names: list[str]) -> dict[str, Any]:
    if grid is None:
        return {}
    if isinstance(grid, Mapping) and set(grid) <= set(names):
        return dict(grid)
    if isinstance(grid, pd.DataFrame):
        if set(names) <= set(grid.columns):
            return {name: grid[name] for name in names}
    elif (rows := np.array(grid, dtype=object)).shape[1:] == (len(names),):
        return dict(zip(names, rows.T, strict=True))
    raise InputError(
        f"`grid` must be a dict of axes named among {listing(names)}, or a table of points with "
        f"those {len(names)} columns; got {grid!r:.80}."
    )


def _axis(x: Floats, n_regressors: int) -> Floats:
    count, distinct = round(_POINTS ** (1 / n_regressors)), np.unique(x)
    low, high = np.quantile(x, [0.05, 0.95])
    return distinct if distinct.size <= count else np.unique(np.linspace(low, high, count))
