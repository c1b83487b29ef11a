"""What the posteriors of all topics share: ArviZ data, bands, a summary, a check and a file."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import IN_DAYS, format_column, round_points
from pooled_bayes.inference.options import check_memory, stream
from pooled_bayes.inference.stack import for_arviz
from pooled_bayes.posterior.check import Check, Part, check_sampler
from pooled_bayes.results.bands import bands_from_draws
from pooled_bayes.results.storage import library_versions, write_tree
from pooled_bayes.validation import check_grid

DRAWS = ("chain", "draw")
_TABLE_ROWS = 7
_SMOOTH_GRID = 30
_HOW = {
    "closed-form": "draws from the closed form",
    "laplace": "draws by Laplace approximation",
    "nuts": "draws by NUTS",
}


def over_draws(draws: xr.Dataset, rows: Floats, dim: str, labels: Any) -> xr.DataArray:
    """Lay out one row for each draw over (chain, draw, `dim`)."""
    coords = {**{name: draws[name].to_numpy() for name in DRAWS}, dim: labels}
    shape = [len(values) for values in coords.values()]
    return xr.DataArray(rows.reshape(shape), coords, tuple(coords))


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(ABC):
    """Draws, with the data and the options that they came from.

    `options` is plain JSON, with at least "level", "inference", "entropy" and "seed". `_groups`
    holds ArviZ's groups by name, at least "posterior".
    """

    # The name under which `load` finds the class, and the group of the file that holds the data.
    _kind: ClassVar[str]
    _data_group: ClassVar[str]

    data: Any
    options: Mapping[str, Any]
    _groups: Mapping[str, xr.Dataset]

    @property
    @abstractmethod
    def bands(self) -> xr.Dataset:
        """The estimate with its sd and limits."""

    @abstractmethod
    def check(self) -> Check:
        """Check the sampler, and the draws against the exact estimators."""

    @abstractmethod
    def _describe(self) -> list[str]:
        """A title, and the lines of the summary above its table."""

    @abstractmethod
    def _stored_data(self) -> xr.Dataset: ...

    @classmethod
    @abstractmethod
    def _restored_data(cls, stored: xr.Dataset) -> Any: ...

    def _later_groups(self) -> dict[str, xr.Dataset]:
        """Groups that are worked out only when ArviZ or a file needs them."""
        return {}

    @property
    def _draws(self) -> xr.Dataset:
        return self._groups["posterior"]

    def _rng(self, purpose: str) -> np.random.Generator:
        return stream(self.options["entropy"], purpose)

    @cached_property
    def _tree(self) -> xr.DataTree:
        later = {} if "observed_data" in self._groups else self._later_groups()
        return xr.DataTree.from_dict({**self._groups, **later})

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ takes them: an InferenceData or a DataTree."""
        return for_arviz(self._tree)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one netCDF file, which `load`, xarray and ArviZ open."""
        tree = self._tree.copy()
        tree[self._data_group] = xr.DataTree(self._stored_data())
        write_tree(tree, path, {"kind": self._kind, "options": dict(self.options)})

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        by: str | Sequence[str] | None = None,
        bins: Mapping[str, ArrayLike] | None = None,
        statistics: Sequence[str] | None = None,
        log: bool | None = None,
    ) -> Path:
        """Write the check, data, plots, tables, methods and call to one file, and return its path.

        A section that this fit cannot give is left out, with the reason.

        Parameters
        ----------
        path : path
            A name that ends in .html for a page, or in .xlsx for a workbook without the plots.
        title : str, optional
        by, bins, statistics
            As in `Result.table`. By default the table has a row for everyone, and then rows for
            each of the model's variables on its own.
        log : bool, optional
            Plot on log axes. By default, when the response is positive and spans a wide range.
        """
        from pooled_bayes.report import single, writing

        table = {"by": by, "bins": bins, "statistics": statistics}
        return writing.write(path, lambda: single.compose(self, title=title, log=log, table=table))

    @cached_property
    def _versions(self) -> dict[str, str]:
        """Those that made it. `load` sets a file's own."""
        return library_versions()

    @classmethod
    def _from_file(cls, tree: xr.DataTree, options: dict[str, Any]) -> Self:
        groups = {name: node.to_dataset() for name, node in tree.children.items()}
        return cls(cls._restored_data(groups.pop(cls._data_group)), options, groups)

    def _check_chains(self, main: str, skip: tuple[str, ...] = ()) -> Part:
        """Judge the variable `main`, and all others but those in `skip` and those over people."""
        draws = self._draws
        others = [n for n, v in draws.items() if n not in (main, *skip) and "person" not in v.dims]
        return check_sampler(draws[main], draws[others], self._groups["sample_stats"])

    def _table(self) -> pd.DataFrame:
        return self.bands[["estimate", "sd", "lower", "upper"]].to_dataframe().reset_index()

    def _caption(self) -> str:
        sizes, seed = self._draws.sizes, self.options["seed"]
        how = _HOW[self.options["inference"]]
        how += "" if seed is None else f", seed {seed}"
        return (
            f"{sizes['chain']} x {sizes['draw']:,} {how}; {100 * self.options['level']:g}% limits"
        )

    def __repr__(self) -> str:
        title, *lines = self._describe()
        table = self._table().to_string(index=False, float_format=_figure, na_rep="", col_space=9)
        return "\n".join([title, *(f"  {line}" for line in [*lines, self._caption()]), "", table])

    def _repr_html_(self) -> str:
        title, *lines = self._describe()
        text = "<br>".join(escape(line) for line in [*lines, self._caption()])
        table = self._table().to_html(index=False, float_format=_figure, na_rep="", border=0)
        return f"<div><p><b>{escape(title)}</b><br>{text}</p>{table}</div>"


class CurvePosterior(Posterior):
    """A posterior with a curve. By default its variable "curve" holds the draws on a grid, and
    its data have `x` and `names`."""

    @property
    def _x(self) -> Floats:
        return self.data.x

    @property
    def _names(self) -> dict[str, str]:
        return self.data.names

    @property
    def _grid(self) -> Floats:
        return self._draws["x"].to_numpy()

    @property
    def _n_curves(self) -> int:
        return 1

    def _curve_draws(self) -> xr.DataArray:
        return self._draws["curve"]

    @abstractmethod
    def _curve_at(self, x: Floats) -> xr.DataArray:
        """Draws of the curve at `x`."""

    @abstractmethod
    def _attrs(self) -> dict[str, Any]:
        """The attributes of its bands."""

    def _summarise(self, draws: xr.DataArray, **attrs: Any) -> xr.Dataset:
        return bands_from_draws(draws, level=self.options["level"], attrs=self._attrs() | attrs)

    def _points(self, x: ArrayLike | None, name: str = "grid", copies: int = 1) -> Floats:
        """Check points to evaluate the draws at. None stands for the fit's own grid."""
        points = self._grid
        if x is not None:
            points = check_grid(x, self._x, name=name, x_name=self._names["x"])
        count, width = (
            self._draws.sizes["chain"] * self._draws.sizes["draw"],
            self._n_curves * copies,
        )
        check_memory(count, width * points.size, "points", "Ask for fewer at once.")
        return points

    @cached_property
    def bands(self) -> xr.Dataset:
        """The curve's mean, sd, and pointwise and simultaneous limits on the grid."""
        return self._summarise(self._curve_draws())

    def predict(self, x: ArrayLike) -> xr.Dataset:
        """Bands at new points, from the same draws. Simultaneous limits hold over these points."""
        return self._curve_bands(self._points(x, "x"))

    def _curve_bands(self, x: Floats) -> xr.Dataset:
        return self._summarise(self._curve_at(x))

    def _plot_bands(self) -> xr.Dataset:
        """The bands, over more points if the grid is too short to draw a smooth curve."""
        grid = self._grid
        if grid.size >= _SMOOTH_GRID:
            return self.bands
        points = check_grid(None, grid if np.ptp(grid) else self._x)
        return self._curve_bands(points)

    def _table_bands(self) -> xr.Dataset:
        """The grid if it is short, and otherwise a few round values of x within it."""
        grid = self._grid
        if grid.size <= 2 * _TABLE_ROWS or np.ptp(grid) == 0:
            return self.bands.isel(x=slice(2 * _TABLE_ROWS))
        points = round_points(grid.min(), grid.max(), _TABLE_ROWS, self._names["x"])
        return self._curve_bands(points)

    def _table(self) -> pd.DataFrame:
        table = (
            self._table_bands()[["estimate", "sd", "lower", "upper"]].to_dataframe().reset_index()
        )
        names = self._names
        table["x"] = format_column(table["x"].to_numpy(), names["x"])
        return table.rename(
            columns={role: names.get(role, role).removesuffix(IN_DAYS) for role in ("x", "group")}
        )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e9 else f"{value:#.4g}"
