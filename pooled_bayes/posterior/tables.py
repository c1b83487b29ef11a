"""Tables of means, percentiles and shares, by any cells of the model's variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.table import read_table
from pooled_bayes.data.variables import read_rows
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.model.families.base import Continuous
from pooled_bayes.posterior.cells import People, cross, gather, kinds, label_cells
from pooled_bayes.posterior.effects import Effects
from pooled_bayes.posterior.one_sided import Widening
from pooled_bayes.posterior.statistics import Draws, Statistic, read_statistics
from pooled_bayes.results.bands import make_bands
from pooled_bayes.validation import check_positive, several

MOST_CELLS = 5000
_FIGURES = ("estimate", "sd", "lower", "upper")
_COLUMNS = ("statistic", *_FIGURES, "n_people", "n_pools")


class Tables(Effects):
    """Answers about groups of people."""

    def table(
        self,
        by: str | Sequence[str] | None = None,
        bins: Mapping[str, Any] | None = None,
        statistics: str | Sequence[str] | None = None,
        *,
        above: float | Sequence[float] | None = None,
        per: float | None = None,
        population: Any = None,
        population_weight: str | None = None,
    ) -> pd.DataFrame:
        """Means, percentiles and shares of the population that each cell's people stand for.

        People count by their survey weights. The limits allow for their being a sample. Those of a
        mean also allow for the fit's distance from the cell's own pools, and the others for the
        part of a distribution's shape that pools cannot show.

        Parameters
        ----------
        by : str or list of str, optional
            The variables of the model whose values make the cells. By default, those in `bins`;
            without either, everyone is in one cell.
        bins : dict, optional
            Cut points for numbers or dates, such as ``{"age": [20, 40, 60]}``. A value equal to
            one lies above it.
        statistics : str or list of str, optional
            "mean", "geometric_mean", "median", a percentile such as "p95", or a share such as
            "share_above_20". By default, those of the first four that the family has.
        above : float or list of float, optional
            Thresholds, each of which adds the share of people above it.
        per : float, optional
            States shares and prevalences per so many people, such as 1000.
        population : DataFrame, dict of columns or file, optional
            Standardises to these people. They need only some of the model's variables, such as
            age; the others stay as they are among the study's people in each cell.
        population_weight : str, optional
            The column of `population` that says how many people each row stands for.

        Returns
        -------
        DataFrame
            A row for each cell and statistic: the columns of `by`, then `statistic`, `estimate`,
            `sd`, `lower`, `upper`, and the study's `n_people` and `n_pools` in the cell. A
            statistic that the pools cannot show is NaN, and a warning says why. If any cell's
            pools are all negative, all positive or all beyond a limit, the column `one_sided`
            marks those cells: one of their limits is exact, and the other ends the scale.
        """
        family, pools = self._spec.family, self._spec.pools
        wanted = read_statistics(statistics, above, family)
        shares = [s for s in wanted if s.kind == "share" or not isinstance(family, Continuous)]
        scale = 1.0 if per is None else check_positive("per", per)
        if per is not None and not shares:
            raise InputError(
                "`per` scales shares and prevalences, and this table has none. Leave it out, or "
                "give a threshold in `above`."
            )
        columns, cuts = self._cell_columns(by, bins)
        axes = {name: self._axis_name(name) for name in columns}
        study = label_cells(pools.table, columns, cuts, axes)
        if population is not None:
            people = self._standardised(population, population_weight, study, cuts, axes)
        elif population_weight is not None:
            raise InputError("`population_weight` names a column of `population`. Give that too.")
        else:
            people = self._study_people(study)
        first = np.unique(people.cell, return_index=True)[1]
        if first.size > MOST_CELLS:
            raise InputError(
                f"That makes {first.size:,} cells, and the limit is {MOST_CELLS:,}. Cut numbers "
                'into bands, as in bins={"age": [20, 40, 60]}.'
            )
        cells = label_cells(people.rows.iloc[first], columns, cuts, axes)
        numbered = self._shared_cells(study, cells)
        counts, parts = self._counts(*numbered), []
        widening = self._exact_limits.widening(people.rows).by_cell(people.cell)
        if widening.one_sided.any():
            counts["one_sided"] = widening.one_sided
        for statistic, figures in self._figures(people, wanted, numbered, widening).items():
            named = zip(_FIGURES, figures * (scale if statistic in shares else 1), strict=True)
            parts.append(pd.DataFrame({"statistic": statistic.name, **dict(named), **counts}))
        found = pd.concat(parts).sort_index(kind="stable")
        shown = cells.rename(columns=self._shown_name).iloc[found.index]
        table = pd.concat([part.reset_index(drop=True) for part in (shown, found)], axis=1)
        table.attrs = {"response_name": self._names["response"], "level": self.options["level"]}
        return table

    def population_mean(self) -> xr.Dataset:
        """Bands for the mean response of the population that the study's people stand for.

        It is the mean of `table` with everyone in one cell.
        """
        row = self.table(statistics="mean").iloc[0]
        attrs = self._attrs() | {"response_name": f"population mean of {self._names['response']}"}
        figures = {name: row[name] for name in ("estimate", "sd")}
        limits, level = (row["lower"], row["upper"]), self.options["level"]
        bands = make_bands({}, **figures, limits=limits, level=level, attrs=attrs)
        return bands.assign_coords(one_sided=True) if "one_sided" in row else bands

    def _figures(
        self,
        people: People,
        wanted: list[Statistic],
        numbered: tuple[Ints, Ints],
        widening: Widening,
    ) -> dict[Statistic, Floats]:
        """Each statistic's `_FIGURES` over the cells."""
        others, level = [s for s in wanted if s.kind != "mean"], self.options["level"]
        draws = self._statistics(self._mixtures(people), others, self._pool_size)
        found, withheld, shifts = {}, {}, np.array([widening.lower, widening.upper])
        for statistic in wanted:
            if statistic.kind == "mean":
                means = self._means(people)
                draws[statistic] = Draws(means, self._widened_means(means, *numbered), 0 * means)
            plain, widened, _ = draws[statistic]
            limits = np.quantile(widened, [0.5 - level / 2, 0.5 + level / 2], axis=0)
            if statistic.kind == "share":
                limits = np.where(np.isinf(shifts), [[0.0], [1.0]], limits)
            else:
                limits = self._exact_limits.moved(limits, shifts)
            hidden = draws[statistic].undetermined(self._spec.family)
            figures = [plain.mean(axis=0), widened.std(axis=0, ddof=1), *limits]
            found[statistic] = np.where(hidden, np.nan, figures)
            withheld[statistic.name] = int(hidden.sum())
        lowest = min(np.nan_to_num(figures[2], neginf=0).min() for figures in found.values())
        if others:
            self._caution("percentiles and shares", lowest, withheld)
        else:
            self._warn_of_negative_means(lowest)
        return found

    @property
    def _variables(self) -> dict[str, str]:
        """The model's columns, under the names that the user knows."""
        return {self._shown_name(name): name for name in self._columns}

    def _cell_columns(self, by: Any, bins: Any) -> tuple[list[str], dict[str, Any]]:
        if not isinstance(bins, Mapping | None):
            raise InputError(f'`bins` must be such as {{"age": [20, 40, 60]}}; got {bins!r:.60}.')
        known, bins = self._variables, bins or {}
        names = list(bins) if by is None else several(by)
        for name in (*names, *bins):
            if not isinstance(name, str) or name not in known:
                raise InputError(
                    f"{name!r:.60} is not a variable of the model, so the fit cannot tell its "
                    "cells apart. Add it to the model and fit again, "
                    f"or choose among its variables: {listing(known, 30) or 'it has none'}."
                )
            if name not in names:
                raise InputError(f"`bins` cuts {name!r}, which is not in `by`. Add it there.")
            if name in _COLUMNS:
                raise InputError(f"A table has its own column {name!r}. Rename yours, and refit.")
        return [known[n] for n in dict.fromkeys(names)], {known[n]: v for n, v in bins.items()}

    def _study_people(self, study: pd.DataFrame) -> People:
        """The study's own people, in the cells that `study` labels them with."""
        spec = self._spec
        keys = pd.DataFrame({"cell": kinds(study)[0], "row": spec.row})
        first, weight, size = gather(keys, self._weight, spec.pools.count)
        rows, cell = spec.pools.table.iloc[first], kinds(study.iloc[first])[0]
        return People(rows, cell, weight, np.arange(first.size), size, spec.row[first])

    def _standardised(
        self,
        population: Any,
        weight: str | None,
        study: pd.DataFrame,
        cuts: dict[str, Any],
        axes: dict[str, str],
    ) -> People:
        """Each row of `population` with the other variables of the study's people in each cell."""
        given, mass = self._read_population(population, weight)
        pools, by = self._spec.pools, list(study.columns)
        others = [name for name in self._variables.values() if name not in given]
        split = [name for name in by if name in given]
        own, theirs = self._shared_cells(study[split], label_cells(given, split, cuts, axes))
        # Where the study has no one, the other variables are those of all its people.
        own, theirs = (
            (own, theirs) if others and np.isin(theirs, own).all() else (0 * own, 0 * theirs)
        )
        keys = pd.DataFrame({"cell": own, "kind": kinds(pools.table[others])[0]})
        first, total, size = gather(keys, self._weight, pools.count)
        left, right = cross(theirs, own[first])
        sides = given.iloc[left], pools.table[others].iloc[first[right]]
        rows = pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
        cell = kinds(label_cells(rows, by, cuts, axes))[0]
        return People(rows, cell, mass[left] * total[right], right, size)

    def _read_population(self, population: Any, weight: str | None) -> tuple[pd.DataFrame, Floats]:
        """The distinct rows of a user's population, and their weights."""
        known = self._variables
        in_memory = isinstance(population, pd.DataFrame | Mapping)
        names = list(population if in_memory else read_table(population))
        if not (columns := [known[name] for name in known if name in names and name != weight]):
            raise InputError(
                f"`population` has the columns {listing(names)}. It needs some of the model's "
                f"variables: {listing(known, 30) or 'it has none'}."
            )
        rows = self._read(population, columns)
        mass = np.ones(len(rows))
        if weight is not None:
            mass = read_rows(population, pd.DataFrame({weight: [0.0]}))[weight].to_numpy()
            if mass.min() < 0 or not 0 < mass.sum() < np.inf:
                raise InputError(f"{weight!r} must count people: none negative, and some above 0.")
        elif len(unused := [name for name in names if name not in known]) == 1:
            warn(
                f"Each row of `population` counts once, and its column {unused[0]!r} is not used. "
                "If that counts people, name it in `population_weight`."
            )
        first, total, _ = gather(rows, mass, np.ones(len(rows), np.intp))
        return rows.iloc[first], total

    @staticmethod
    def _shared_cells(one: pd.DataFrame, other: pd.DataFrame) -> tuple[Ints, Ints]:
        """The rows of two tables of labels, numbered alike."""
        number = kinds(pd.concat([one, other], ignore_index=True))[0]
        return number[: len(one)], number[len(one) :]

    def _counts(self, own: Ints, wanted: Ints) -> dict[str, Any]:
        """The study's people and pools in each cell."""
        pools = self._spec.pools
        size = max(own.max(), wanted.max()) + 1
        pairs = np.unique(own * pools.n_pools + pools.pool_index)
        return {
            "n_people": np.bincount(own, pools.count, size).astype(int)[wanted],
            "n_pools": np.bincount(pairs // pools.n_pools, minlength=size)[wanted],
        }
