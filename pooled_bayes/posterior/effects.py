"""What a fit says of its terms: coefficients, predictions, contrasts and each term's bands."""

import os
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.table import read_table
from pooled_bayes.data.variables import EXACTLY, read_rows
from pooled_bayes.errors import InputError, listing
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.terms.base import Term, columns_of
from pooled_bayes.model.terms.linear import Linear
from pooled_bayes.model.variables import Variable, cell_names, column
from pooled_bayes.posterior.cells import kinds
from pooled_bayes.posterior.questions import CurveQuestions, divide
from pooled_bayes.posterior.random_effects import (
    effect_sd,
    given_effects,
    group_columns,
    mean_over_other_groups,
    random_terms,
    with_enclosing_groups,
)
from pooled_bayes.posterior.ranges import warn_beyond_groups
from pooled_bayes.results.bands import bands_from_draws
from pooled_bayes.validation import check_choice, check_grid, check_positive

# A second number is shown at its own values if it has at most this many, and else at quantiles.
_MOST_SECOND, _SECOND_QUANTILES = 6, (0.1, 0.3, 0.5, 0.7, 0.9)


class Effects(CurveQuestions):
    """Answers about any of the model's variables."""

    @property
    def _linear(self) -> Linear:
        linear = self._spec.mean.terms[0]
        assert isinstance(linear, Linear)
        return linear

    def coefficients(self) -> xr.Dataset:
        """Bands over `term` for the intercept and the linear terms, on the link scale.

        A number's term is its name, and its coefficient is per unit; for a date, per day. A
        factor's terms, such as ``race[Black]``, are against the level in ``attrs["references"]``.
        Smooths average to zero, so they add nothing to these.

        Under a log link there are also `ratio` and `percent_change`, and for a number along which
        the mean falls, its `half_life`. Each comes with ``_lower`` and ``_upper`` limits.
        """
        linear, link = self._linear, self._spec.family.link
        draws = self._over_draws(self._parameters.mean[:, : linear.width], term=linear.names)
        references = "; ".join(f"{name}: {level}" for name, level in linear.references.items())
        bands = self._summarise(draws, link=link.name, references=references)
        if (unbounded := self._exact_limits.of_coefficients(linear)).one_sided.any():
            bands["lower"] += unbounded.lower
            bands["upper"] += unbounded.upper
            bands.coords["one_sided"] = ("term", unbounded.one_sided)
        columns = [
            v.name
            for p in linear.products
            if len(p.variables) == 1
            for v in p.variables
            if v.expression.column
        ]
        term = bands["term"]
        for name, values in link.interpret(bands, term.isin(columns)).items():
            bands[name] = values.where(term != "Intercept")
        return bands

    def _shown_name(self, column: str) -> str:
        """What the user calls a column of the study."""
        return column

    @property
    def _columns_as_given(self) -> pd.DataFrame:
        """The study's columns, in the types that a user gives them in."""
        return self._spec.pools.table

    def _read(
        self, table: Any, columns: list[str], new_levels: Collection[str] = ()
    ) -> pd.DataFrame:
        """A user's table with these of the study's columns. Warns of extrapolation."""
        like = self._columns_as_given[columns]
        rows = read_rows(table, like.rename(columns=self._shown_name), new_levels)
        rows = rows.set_axis(columns, axis=1)
        warn_beyond_groups(self._spec, rows)
        for name in columns:
            if like[name].dtype.kind in "fM":
                check_grid(
                    np.unique(as_numbers(rows[name]))[[0, -1]],
                    as_numbers(like[name]),
                    name=self._shown_name(name),
                    x_name=self._axis_name(name),
                )
        return rows

    def predict(self, x: Any, *, per: float | None = None) -> xr.Dataset:
        """Bands for the mean, in the response's units.

        Parameters
        ----------
        x : DataFrame, dict of columns, file or array_like
            A table with the formula's variables gives bands over `row`. If it lacks the column of
            a random effect, the mean is over all such groups, seen or not. For a group that the
            fit has not seen, the limits also include how groups vary. Plain numbers are
            points of the curve, and give bands over `x` with simultaneous limits.
        per : float, optional
            States a prevalence per so many individuals, such as 1000.
        """
        if per is not None and self._spec.observation.reads_mean:
            raise InputError(
                "`per` scales a prevalence, and this is a measured mean. Leave it out."
            )
        on_rows = isinstance(x, pd.DataFrame | Mapping) or _is_file(x)
        bands = self._predict_rows(x) if on_rows else super().predict(x)
        if per is None:
            return bands
        per = check_positive("per", per)
        name = f"prevalence per {per:,.15g}"
        return (bands * per).assign_attrs(bands.attrs, response_name=name)

    def _predict_rows(self, x: Any) -> xr.Dataset:
        spec, draws, optional = self._spec, self._parameters, group_columns(self._spec)
        if not isinstance(x, pd.DataFrame | Mapping):
            needed = [self._shown_name(c) for c in spec.mean.columns if c not in optional]
            x = read_table(x, needed, optional, **EXACTLY)
        columns = [name for name in spec.mean.columns if name not in optional or name in x]
        table = with_enclosing_groups(spec, self._read(x, columns, new_levels=optional))
        check_memory(self._n_draws, len(table), "rows", "Ask for fewer at once.")
        predictor = spec.mean(draws.mean, table, without=random_terms(spec))
        if random_terms(spec):
            predictor += given_effects(spec, draws, table, self._rng("new groups"))
        means = mean_over_other_groups(spec, draws, table, predictor)
        bands = self._summarise(self._over_draws(means, row=np.arange(len(table))))
        bands = self._widened(bands, self._exact_limits.widening(table))
        shown = {self._shown_name(str(k)): ("row", _plain(v)) for k, v in table.items()}
        return bands.assign_coords({k: v for k, v in shown.items() if k not in (*bands, "row")})

    @cached_property
    def _effect_sds(self) -> dict[str, Floats]:
        """Draws of the sd of each term's random effects, on the link scale."""
        spec = self._spec
        return {term.name: effect_sd(spec, term, self._parameters) for term in random_terms(spec)}

    def contrast(self, first: Any, second: Any, *, kind: str = "difference") -> xr.Dataset:
        """Bands over `row` for the mean at one setting against the mean at another.

        Parameters
        ----------
        first, second : dict or DataFrame
            Values of the same variables, such as ``{"year": 2015, "sex": "male"}``. Lists give a
            row each, and a single row is compared with all of the other's. Variables that are
            not named are at their average.
        kind : {"difference", "ratio"}
            `first` less `second`, or `first` over `second`.
        """
        check_choice("kind", kind, ("difference", "ratio"))
        if not all(isinstance(side, pd.DataFrame | Mapping) for side in (first, second)) or (
            not 0 < len(names := list(first)) == len(set(names) & set(second)) == len(list(second))
        ):
            raise InputError(
                'A contrast needs two settings of the same variables, such as {"year": 2015} and '
                f'{{"year": 2005}}; got {first!r:.60} and {second!r:.60}.'
            )
        known = {self._shown_name(name): name for name in self._spec.mean.columns}
        columns = [known[check_choice("variable", name, known)] for name in names]
        spec, optional = self._spec, group_columns(self._spec)
        tables = [self._read(side, columns, new_levels=optional) for side in (first, second)]
        if len({len(table) for table in tables} - {1}) > 1:
            raise InputError(
                f"The settings have {len(tables[0])} and {len(tables[1])} rows. Give them as many, "
                "or one of them a single row."
            )
        count = max(map(len, tables))
        check_memory(self._n_draws, 2 * count, "rows", "Ask for fewer at once.")
        # In one table, so that a new group has the same effect in both settings.
        both = pd.concat([t.iloc[np.arange(count) % len(t)] for t in tables], ignore_index=True)
        both = with_enclosing_groups(spec, both)
        predictor = self._predictor_at(both, without=random_terms(spec))
        predictor += given_effects(spec, self._parameters, both, self._rng("new groups"))
        means = spec.family.link.inverse(predictor)
        one, other = (self._over_draws(m, row=np.arange(count)) for m in np.split(means, 2, axis=1))
        draws = one - other if kind == "difference" else divide(one, other)
        bands = self._answer(draws, kind + " of {response}")
        combine = np.subtract if kind == "difference" else np.divide
        return self._widened_contrast(bands, means, self._exact_limits.widening(both), combine)

    @cached_property
    def _effects(self) -> dict[str, tuple[Term, tuple[Variable, ...]]]:
        terms = sorted(self._spec.mean.terms, key=lambda term: term.along is None)
        return {name: (term, shown) for term in terms for name, shown in term.effects.items()}

    @property
    def terms(self) -> list[str]:
        """The names of the formula's terms, as `summarize` and `plot` take them."""
        return list(self._effects)

    def summarize(
        self, name: str, grid: ArrayLike | Mapping[str, ArrayLike] | None = None
    ) -> xr.Dataset:
        """Bands for one of the `terms`, or for a variable of the posterior.

        A term's bands are for the mean as its variables change, with the others at their average:
        over `x` for a number, `z` for a second one, and `group` for factors. Those of
        s(x, by=number) and of a random slope are for that number's slope, on the link scale.

        Parameters
        ----------
        name : str
            Such as "s(age)", "race" or "(1 | site)"; or "group_sd", a learnt "assay_cv", or a
            variable or curve of your own model.
        grid : array_like or dict, optional
            Where to evaluate a term: the values of its first number, or of each by name.
        """
        check_choice("name", name, [*self._effects, *map(str, self._draws)])
        if name not in self._effects:
            return bands_from_draws(self._draws[name], level=self.options["level"], attrs={})
        term, variables = self._effects[name]
        table, coords, names = self._effect_table(
            [v for v in variables if v is not term.slope_of], grid
        )
        check_memory(self._n_draws, len(table), "points", "Use a shorter `grid`, or fewer draws.")
        without = [other for other in self._groups_along(table) if other is not term]
        if term.slope_of is None:
            draws = self._over_draws(self._mean_at(table, without), **coords)
            bands = self._summarise(draws, term=name, **names)
            return self._widened(bands, self._exact_limits.widening(table))
        people = self._spec.pools.table[list(term.slope_of.columns)]
        values = term.slope_of(people)
        low, high = (
            self._predictor_at(
                table.drop(columns=list(people), errors="ignore").merge(
                    people.iloc[[k]], how="cross"
                ),
                without,
            )
            for k in (values.argmin(), values.argmax())
        )
        slope = self._over_draws((high - low) / np.ptp(values), **coords)
        link, response = self._spec.family.link, self._names["response"]
        scale = f"{link.name} {response}" if link.ratio else response
        return self._summarise(
            slope, term=name, **names, response_name=f"slope of {scale} in {term.slope_of.name}"
        )

    def _effect_table(
        self, variables: list[Variable], grid: Any
    ) -> tuple[pd.DataFrame, dict[str, Any], dict[str, str]]:
        """The points of a term's bands, their coordinates, and the names of their axes."""
        people = self._spec.pools.table
        factors = [v for v in variables if v.levels]
        columns = list(dict.fromkeys(c for v in variables if not v.levels for c in v.columns))
        numbers = [c for c in columns if people[c].dtype.kind in "fM"][:2]
        factors += [column(c, people) for c in columns if people[c].dtype.kind not in "fM"]
        grids = (
            dict(grid) if isinstance(grid, Mapping) else dict(zip(numbers, [grid], strict=False))
        )
        if (grid is not None and not numbers) or not set(grids) <= set(numbers):
            raise InputError(
                f"`grid` is for this term's numbers, which are: {listing(numbers) or 'none'}."
            )
        table, coords, names = pd.DataFrame(index=[0]), {}, {}
        if factors:
            codes = pd.DataFrame({k: factor(people) for k, factor in enumerate(factors)})
            kept = people[[c for c in columns_of(tuple(factors)) if c not in numbers]]
            typical = self._typical_rows(kept, kinds(codes)[0])
            table, seen = kept.iloc[typical], codes.iloc[typical]
            labels = [np.array(factor.levels)[seen[k]].tolist() for k, factor in enumerate(factors)]
            coords["group"] = np.array(cell_names(list(zip(*labels, strict=True))))
            names["group_name"] = ":".join(factor.name for factor in factors)
        for dim, name in reversed(list(zip("xz", numbers, strict=False))):
            observed, axis = as_numbers(people[name]), self._axis_name(name)
            points = grids.get(name)
            if points is None and dim == "z":
                points = np.unique(observed)
                if points.size > _MOST_SECOND:
                    points = np.unique(np.quantile(observed, _SECOND_QUANTILES, method="nearest"))
            elif points is None:
                points = self._default_points(name, observed)
            coords[dim], names[f"{dim}_name"] = check_grid(points, observed, x_name=axis), axis
            table = table.merge(self._points_of(name, coords[dim]), how="cross")
        return table.reset_index(drop=True), coords, names


def _is_file(source: Any) -> bool:
    """Whether it names a table. Other text is a date on the curve."""
    if isinstance(source, str):
        return not re.match(r"\d{4}-\d\d(-\d\d)?($|[T ]\d)|[-+.\d]+$", source)
    return isinstance(source, os.PathLike) or hasattr(source, "read")


def _plain(values: "pd.Series[Any]") -> Any:
    return values.to_numpy() if values.dtype.kind in "fM" else values.to_numpy(dtype=str)
