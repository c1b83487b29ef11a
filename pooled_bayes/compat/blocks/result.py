"""The result of a model from `Blocks`, whose draws are not those of the standard terms."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.api.draws import AnswerDraws
from pooled_bayes.compat import curve_draws, pooled
from pooled_bayes.compat.curve_result import CurvePosterior, CurveResult, stored_parts
from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError
from pooled_bayes.inference.draws import Draws
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.specification import Parameters
from pooled_bayes.model.terms.base import Term
from pooled_bayes.posterior.core import flat
from pooled_bayes.report.subject import Subject
from pooled_bayes.results.bands import summarize
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.validation import check_choice


class OwnPosterior(CurvePosterior):
    """Its `variables` hold its curves' coefficients and, if the model gave them, each person's
    linear predictor and dispersion."""

    @property
    def parameters(self) -> Parameters:
        raise InputError(
            "A model of your own has no standard coefficients. Use `summarize` with the name of "
            "one of its variables, or work from the draws in `idata`."
        )

    @property
    def per_pool_groups(self) -> tuple[str, ...]:
        if "person_variance" not in self.variables:
            return ()
        with_likelihood = self.options.get("family_likelihood", True)
        return ("posterior_predictive", *["log_likelihood"] * with_likelihood)

    @property
    def changed(self) -> str:
        return "a model of your own"

    def _required(self, variable: str, what: str) -> Floats:
        if variable not in self.variables:
            raise InputError(
                f"This model does not follow a built-in family, so it has no {what}. Work it out "
                "from the draws in `idata`."
            )
        return flat(self.variables[variable])

    def people(self, which: Any) -> Summary:
        predictor = self._required("person_level", "mean for each person")[which]
        if "person_variance" not in self.variables:
            return Summary(predictor, np.nan * predictor)
        return Summary(predictor, np.log(flat(self.variables["person_variance"])[which]))

    def predictor_at(self, table: pd.DataFrame, without: Sequence[Term] | None = None) -> Floats:
        basis = Basis(**self.options["curves"]["curve"])
        return flat(self.variables["coefficients"]) @ basis(table["x"]).T

    def law_at(self, table: pd.DataFrame) -> Summary:
        knots, basis = (
            self._required("log_variance", "distribution of individuals"),
            self.spec.basis,
        )
        lines = Basis.piecewise_linear(basis.low, basis.high, knots.shape[1])
        return Summary(self.predictor_at(table), knots @ lines(table["x"]).T)


def own_posterior(
    spec: CurveSpecification,
    options: Mapping[str, Any],
    variables: xr.Dataset,
    stats: xr.Dataset | None,
) -> OwnPosterior:
    phi = curve_draws.likelihood_parameters(spec, variables)
    people = flat(variables["individual"]) if "individual" in variables else None
    draws = Draws(Parameters(phi[:, :0], phi[:, :0], phi), variables.sizes["chain"], stats, people)
    return OwnPosterior(spec, draws, options, variables)


def without_covariates(data: PooledData) -> PooledData:
    """The standard model that sets the blocks' coordinates has no terms for them."""
    plain = copy.copy(data)
    plain.covariates = None
    return plain


def restore(tree: xr.DataTree, options: dict[str, Any]) -> "OwnResult":
    data, settings = pooled.stored_data(tree), {**options["model"], "merge_rows": False}
    spec = CurveSpecification.restored(without_covariates(data), settings)
    parts = stored_parts(tree, spec)
    posterior = own_posterior(spec, options, tree["posterior"].to_dataset(), parts["stats"])
    return OwnResult(
        replace(posterior, stored=parts["stored"], versions=parts["versions"]), _data=data
    )


class OwnDraws(AnswerDraws):
    def summarize(self, name: str, grid: Any = None) -> xr.DataArray:
        posterior = self._posterior
        further = {k: basis for k, basis in posterior.options["curves"].items() if k != "curve"}
        if check_choice("name", name, [*map(str, posterior.variables), *further]) not in further:
            return super().summarize(name, grid)
        basis = Basis(**further[name])
        x = check_grid(grid, np.array([basis.low, basis.high]))
        values = flat(posterior.variables[f"{name}_coefficients"]) @ basis(x).T
        return posterior.labelled(values, {"x": x}).assign_attrs(response_name=name)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OwnResult(CurveResult):
    """Its `data` have the covariates that its specification lacks."""

    _data: PooledData

    @property
    def data(self) -> PooledData:
        return self._data

    @property
    def draws(self) -> AnswerDraws:
        return OwnDraws(self._posterior)

    def summarize(self, name: str, grid: Any = None) -> xr.Dataset:
        return summarize(self.draws.summarize(name, grid), self._posterior.level)

    def _model_line(self) -> str:
        return "A model of your own"

    def _subject(self) -> Subject:
        return replace(super()._subject(), call=None, bands=self._table_bands())
