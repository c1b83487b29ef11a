"""The results of `fit` and of `Blocks`: one curve in `PooledData`, kept on a grid."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import IN_DAYS, as_numbers, from_days
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.data.pools import COVARIATE
from pooled_bayes.errors import InputError, format_number
from pooled_bayes.inference.options import MOST_VALUES
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import Parameters
from pooled_bayes.posterior import curve_draws
from pooled_bayes.posterior.check import Part, not_checked
from pooled_bayes.posterior.curve_draws import flat
from pooled_bayes.posterior.pooled_base import PooledPosterior
from pooled_bayes.posterior.result import Result, mean_and_sd
from pooled_bayes.results.bands import bands_from_draws
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.validation import check_choice, check_grid

_EXACTNESS_POINTS = 21


class CurveResult(PooledPosterior, Result):
    """``posterior["curve"]`` is (chain, draw[, group], x)."""

    _kind = "latent"
    _describes_everyone = False

    @classmethod
    def on_grid(
        cls,
        data: PooledData,
        options: Mapping[str, Any],
        groups: Mapping[str, xr.Dataset],
        grid: Floats,
        spec: CurveSpecification | None = None,
    ) -> Self:
        """The result whose draws are led by the mean "curve" and, if it differs, the "median"."""
        bare = cls(data, options, groups)
        if spec is not None:
            vars(bare)["_spec"] = spec
        curves = {"curve": bare._curve_at(grid)}
        if not bare._continuous.gaussian and "log_variance" in bare._draws:
            (table, coords), family = bare._curve_table(grid), bare._continuous
            median = family.link.inverse(family.quantile(0.0, bare._law_at(table), bare._values()))
            curves["median"] = bare._over_draws(median, **coords)
        posterior = xr.Dataset({**curves, **bare._draws.data_vars})
        result = replace(bare, _groups={**groups, "posterior": posterior})
        vars(result).update(
            {name: vars(bare)[name] for name in ("_spec", "_parameters") if name in vars(bare)}
        )
        return result

    @classmethod
    def _from_file(cls, tree: xr.DataTree, options: dict[str, Any]) -> Any:
        kind = OwnResult if "curves" in options else CurveResult
        return super(CurveResult, kind)._from_file(tree, options)

    @cached_property
    def _spec(self) -> CurveSpecification:
        return CurveSpecification.restored(self.data, self.options["model"])

    @cached_property
    def _parameters(self) -> Parameters:
        return curve_draws.parameters(self._spec, self._draws)

    @property
    def _group_labels(self) -> Any:
        return np.array([]) if self.data.group is None else np.unique(self.data.group)

    @property
    def _names(self) -> dict[str, str]:
        return self.data.names

    @property
    def _grid(self) -> Floats:
        return self._draws["x"].to_numpy()

    def _curve_draws(self) -> xr.DataArray:
        return self._draws["curve"]

    def _axis_name(self, column: str) -> str:
        return self.data.names.get(column, column.removeprefix(COVARIATE))

    def _pooled_by(self, column: str, by: Any = None) -> PooledData:
        return self.data if column == "x" else super()._pooled_by(column, by)

    @property
    def _is_one_curve(self) -> bool:
        return self.data.group is None

    def _shown_name(self, column: str) -> str:
        return self._axis_name(column).removesuffix(IN_DAYS)

    def _read(self, table: Any, columns: list[str], new_levels: Any = ()) -> pd.DataFrame:
        rows = super()._read(table, columns, new_levels)
        return rows.assign(x=as_numbers(rows["x"])) if "x" in columns else rows

    @property
    def _columns_as_given(self) -> pd.DataFrame:
        table, dated = self._spec.pools.table, self.data.names["x"].endswith(IN_DAYS)
        return table.assign(x=from_days(self.data.x)) if dated else table

    def summarize(self, name: str, grid: Any = None) -> xr.Dataset:
        if name == "curve":
            return self.bands if grid is None else self.predict(grid)
        return super().summarize(name, grid)

    def _sampler(self) -> Part:
        return self._check_chains("curve", skip=("coefficients", "median"))

    def _probes(self) -> tuple[Floats, Floats]:
        picked = np.unique(
            np.linspace(0, self._grid.size - 1, _EXACTNESS_POINTS).round().astype(int)
        )
        curve, mean = self._draws["curve"].isel(x=picked), self._spec.mean
        table, people = self._curve_table(curve["x"].to_numpy())[0], self._spec.pools.table
        return mean.averaged(np.eye(mean.width), table, people, self._weight).T, flat(curve)

    def _later_groups(self) -> dict[str, xr.Dataset]:
        groups = super()._later_groups()
        wanted = not self._continuous.gaussian and "individual" not in self._draws
        if (
            wanted
            and self._per_pool_wanted
            and self._n_draws * self.data.n_people <= MOST_VALUES / 5
        ):
            groups["posterior"] = self._draws.assign(individual=self.individuals())
        return groups

    def _model_line(self) -> str:
        model = self.options["model"]
        shape = "adaptive smoothing and dispersion" if model["adaptive"] else "constant dispersion"
        width = format_number(model["bandwidth"], 3)
        return f"Latent model, {model['family']} family, {shape}, bandwidth {width}"

    def _describe(self) -> list[str]:
        lines, link = (
            [*super()._describe(), self._model_line(), *self._reported_lines()],
            self._spec.family.link,
        )
        if "covariate" in self._draws.dims:
            linear, scale = self._spec.linear, f" on the {link.name} scale" if link.ratio else ""
            lines.append("The curve is for a person with the average covariates")
            for part in linear.products:
                against = f" against {level}" if (level := linear.references.get(part.name)) else ""
                for name in part.names:
                    effect = mean_and_sd(self._draws["effect"].sel(covariate=name))
                    lines.append(f"Effect of {name}{against}{scale}: {effect}")
        return lines


class OwnResult(CurveResult):
    """A model from `Blocks`. Its draws hold its curves' coefficients and, if it says so, each
    person's linear predictor and dispersion."""

    @cached_property
    def _spec(self) -> CurveSpecification:
        plain = copy.copy(self.data)
        plain.covariates = None
        return CurveSpecification.restored(plain, {**self.options["model"], "merge_rows": False})

    @cached_property
    def _parameters(self) -> Parameters:
        raise InputError(
            "A model of your own has no standard coefficients. Use `summarize` with the name of "
            "one of its variables, or work from the draws in `idata`."
        )

    def _require(self, variable: str, what: str) -> Floats:
        if variable not in self._draws:
            raise InputError(
                f"This model does not follow a built-in family, so it has no {what}. "
                "Work it out from the draws in `idata`."
            )
        return flat(self._draws[variable])

    @cached_property
    def _phi(self) -> Floats:
        return curve_draws.likelihood_parameters(self._spec, self._draws)

    def _values(self, which: Any = slice(None)) -> Values:
        return self._spec.values(self._phi[which])

    def _law_of_people(self, which: Any) -> Summary:
        predictor = self._require("person_level", "mean for each person")[which]
        if "person_variance" not in self._draws:
            return Summary(predictor, np.nan * predictor)
        return Summary(predictor, np.log(flat(self._draws["person_variance"])[which]))

    def _predictor_at(self, table: pd.DataFrame, without: Any = None) -> Floats:
        basis = Basis(**self.options["curves"]["curve"])
        return flat(self._draws["coefficients"]) @ basis(table["x"]).T

    def _law_at(self, table: pd.DataFrame) -> Summary:
        knots, basis = (
            self._require("log_variance", "distribution of individuals"),
            self._spec.basis,
        )
        walk = Basis.piecewise_linear(basis.low, basis.high, knots.shape[1])
        return Summary(self._predictor_at(table), knots @ walk(table["x"]).T)

    def individuals(self, *, draws: int | None = None) -> xr.DataArray:
        if "individual" not in self._draws:
            self._require("person_variance", "individual responses")
        return super().individuals(draws=draws)

    def summarize(self, name: str, grid: ArrayLike | None = None) -> xr.Dataset:  # type: ignore[override]
        curves = self.options["curves"]
        if check_choice("name", name, [*map(str, self._draws), *curves]) not in set(curves) - {
            "curve"
        }:
            return super().summarize(name, grid)
        basis = Basis(**curves[name])
        x = check_grid(grid, np.array([basis.low, basis.high]))
        draws = self._over_draws(flat(self._draws[f"{name}_coefficients"]) @ basis(x).T, x=x)
        return bands_from_draws(draws, level=self.options["level"], attrs={"response_name": name})

    @property
    def _per_pool_wanted(self) -> tuple[str, ...]:
        if "person_variance" not in self._draws:
            return ()
        return super()._per_pool_wanted[: 1 + self.options.get("family_likelihood", True)]

    def _exactness(self) -> Part:
        return not_checked("Exactness", "There is no closed form for a model of your own.")

    def _some_pools(self) -> list[tuple[Summary, Values]]:
        return super()._some_pools() if "person_level" in self._draws else []

    @cached_property
    def _scores(self) -> Floats | None:
        return super()._scores if "person_variance" in self._draws else None

    def _agreement(self) -> Part:
        if "person_level" not in self._draws:
            return not_checked("Agreement", "The model did not say what each person's mean is.")
        return super()._agreement()

    def _model_line(self) -> str:
        return "A model of your own"
