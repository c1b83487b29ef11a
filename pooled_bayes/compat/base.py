"""What the results share that keep only their named draws: pointwise, clustered and screening."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.answers.cells import FIGURES
from pooled_bayes.checks.parts import Check
from pooled_bayes.data.dates import IN_DAYS, format_column, round_points
from pooled_bayes.data.grids import check_grid
from pooled_bayes.inference.options import check_memory, stream
from pooled_bayes.inference.stack import for_arviz
from pooled_bayes.plots.fit import plotted_points
from pooled_bayes.report import single, writing
from pooled_bayes.report.choices import Choices
from pooled_bayes.report.subject import Printout, Subject, caption_of
from pooled_bayes.results.bands import DRAWS, bands_from_draws
from pooled_bayes.results.storage import library_versions, write_tree

_TABLE_ROWS = 7


def over_draws(draws: xr.Dataset, rows: Floats, dim: str, labels: Any) -> xr.DataArray:
    """Lay out one row for each draw over (chain, draw, `dim`)."""
    coords = {**{name: draws[name].to_numpy() for name in DRAWS}, dim: labels}
    shape = [len(values) for values in coords.values()]
    return xr.DataArray(rows.reshape(shape), coords, tuple(coords))


def table_points(grid: Floats, x_name: str) -> Floats:
    """For a summary: the grid if it is short, and otherwise a few round values within it."""
    if grid.size <= 2 * _TABLE_ROWS or np.ptp(grid) == 0:
        return grid[: 2 * _TABLE_ROWS]
    return round_points(grid.min(), grid.max(), _TABLE_ROWS, x_name)


def curve_table(bands: xr.Dataset, names: Mapping[str, str]) -> pd.DataFrame:
    """Bands as a summary prints them, under the user's `names`."""
    table = bands[list(FIGURES)].reset_coords(drop=True).to_dataframe().reset_index()
    table["x"] = format_column(table["x"].to_numpy(), names["x"])
    shown = {role: names.get(role, role).removesuffix(IN_DAYS) for role in ("x", "group")}
    return table.rename(columns=shown)


@dataclass(frozen=True, eq=False, repr=False)
class TopicResult(ABC):
    """Draws, with the data and the options that they came from.

    `options` is plain JSON, with at least "level", "inference", "entropy" and "seed". `_groups`
    holds ArviZ's groups by name, at least "posterior". `_versions` are those of a file.
    """

    # The name under which `load` finds the class, and the group of the file that holds the data.
    _kind: ClassVar[str]
    _data_group: ClassVar[str]

    data: Any
    options: Mapping[str, Any]
    _groups: Mapping[str, xr.Dataset]
    _versions: Mapping[str, str] | None = None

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
        """As `Result.report`. A section that this fit cannot give is left out, with the reason."""
        choices = Choices(title=title, by=by, bins=bins, statistics=statistics, log=log)
        return writing.write(path, lambda: single.compose(self._subject(), choices))

    @classmethod
    def _from_file(cls, tree: xr.DataTree, options: dict[str, Any]) -> Self:
        groups = {name: node.to_dataset() for name, node in tree.children.items()}
        data = cls._restored_data(groups.pop(cls._data_group))
        return cls(data, options, groups, json.loads(tree.attrs["library_versions"]))

    def _with_options(self, **changes: Any) -> Self:
        return replace(self, options={**self.options, **changes})

    def _table_bands(self) -> xr.Dataset:
        return self.bands

    def _table(self) -> pd.DataFrame:
        return self.bands[list(FIGURES)].to_dataframe().reset_index()

    def _printout(self) -> Printout:
        (title, *lines), sizes = self._describe(), self._draws.sizes
        caption = caption_of(self.options, sizes["chain"], sizes["draw"])
        return Printout(title, lines, caption, self._table())

    def _subject(self) -> Subject:
        return Subject(
            printout=self._printout(),
            check=self.check(),
            options=self.options,
            versions=self._versions or library_versions(),
            study=self._stored_data(),
            plot=self.plot,  # type: ignore[attr-defined]
            bands=self._table_bands(),
        )

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()


class TopicCurve(TopicResult):
    """Its variable "curve" holds the draws on a grid, and its data have `x` and `names`."""

    @property
    def _grid(self) -> Floats:
        return self._draws["x"].to_numpy()

    @abstractmethod
    def _curve_at(self, x: Floats) -> xr.DataArray:
        """Draws of the curve at `x`."""

    @abstractmethod
    def _attrs(self) -> dict[str, Any]:
        """The attributes of its bands."""

    def _summarise(self, draws: xr.DataArray) -> xr.Dataset:
        return bands_from_draws(draws, level=self.options["level"], attrs=self._attrs())

    @cached_property
    def bands(self) -> xr.Dataset:
        """The curve's mean, sd, and pointwise and simultaneous limits on the grid."""
        return self._summarise(self._draws["curve"])

    def predict(self, x: ArrayLike) -> xr.Dataset:
        """Bands at new points, from the same draws. Simultaneous limits hold over these points."""
        points = self._grid
        if x is not None:
            points = check_grid(x, self.data.x, name="x", x_name=self.data.names["x"])
        check_memory(
            self._draws["curve"][..., 0].size, points.size, "points", "Ask for fewer at once."
        )
        return self._summarise(self._curve_at(points))

    def _plot_bands(self) -> xr.Dataset:
        points = plotted_points(self._grid, self.data.x)
        return self.bands if points is None else self._summarise(self._curve_at(points))

    def _table_bands(self) -> xr.Dataset:
        return self._summarise(self._curve_at(table_points(self._grid, self.data.names["x"])))

    def _table(self) -> pd.DataFrame:
        return curve_table(self._table_bands(), self.data.names)
