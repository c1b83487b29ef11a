"""The result of `fit`: one curve in `PooledData`, whose draws are kept on a grid."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.answers.curves import means_at
from pooled_bayes.answers.individuals import individuals
from pooled_bayes.api.result import Result
from pooled_bayes.compat import curve_draws, pooled
from pooled_bayes.compat.base import curve_table, table_points
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.data.stored import data_to_dataset
from pooled_bayes.errors import InputError, format_number
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.options import MOST_VALUES
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.families.base import Continuous
from pooled_bayes.posterior.core import Posterior, flat, remembered
from pooled_bayes.posterior.curve import Curve
from pooled_bayes.posterior.files import common_groups, without_derived
from pooled_bayes.posterior.variables import curve_at, pymc_variables
from pooled_bayes.report import printing
from pooled_bayes.report.subject import Printout, Subject
from pooled_bayes.results.storage import library_versions, write_tree


class CurvePosterior(Posterior):
    """Its `variables` are those of `curve_draws.named`, led by the "curve" on its grid."""

    spec: CurveSpecification
    describes_everyone: ClassVar[bool] = False

    @cached_property
    def curve(self) -> Curve:
        group, grid = self.spec.data.group, self.variables["x"].to_numpy()
        labels = np.array([]) if group is None else np.unique(group)
        return Curve(self.spec, "x", self.spec.curve.by, labels, grid)

    @property
    def attrs(self) -> dict[str, Any]:
        return pooled.attrs(self.spec.data, self.options)

    def on_grid(self, grid: Floats) -> "CurvePosterior":
        """With the mean "curve" and, if it differs, the "median"."""
        bare = replace(self, variables=self.variables.assign_coords(x=grid))
        curves, family = {"curve": curve_at(bare, grid)}, self.spec.family
        assert isinstance(family, Continuous)
        if not family.gaussian and "log_variance" in self.variables:
            law = bare.law_at(bare.curve.table(grid))
            median = family.link.inverse(family.quantile(0.0, law, bare.values()))
            curves["median"] = bare.labelled(median, bare.curve.coords(grid))
        return replace(self, variables=xr.Dataset({**curves, **self.variables.data_vars}))


def curve_posterior(
    spec: CurveSpecification, draws: Draws, options: Mapping[str, Any], grid: Floats
) -> CurvePosterior:
    variables = curve_draws.named(spec, draws.parameters, draws.chains)
    # As a file restores them, so that a fit and its saved copy give the same answers.
    draws = replace(draws, parameters=curve_draws.parameters(spec, variables))
    return CurvePosterior(spec, draws, options, variables).on_grid(grid)


def stored_parts(tree: xr.DataTree, spec: CurveSpecification) -> dict[str, Any]:
    """The fields of a posterior that a file holds, with the sampler's "stats" and "individuals"."""
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    del groups[pooled.DATA_GROUP]
    variables = without_derived(groups.pop("posterior"), spec, kept=spec.family.parameters)
    return {
        "individuals": flat(variables["individual"]) if "individual" in variables else None,
        "stats": groups.pop("sample_stats", None),
        "variables": variables,
        "stored": groups,
        "versions": json.loads(tree.attrs["library_versions"]),
    }


def restore(tree: xr.DataTree, options: dict[str, Any]) -> "CurveResult":
    spec = CurveSpecification.restored(pooled.stored_data(tree), options["model"])
    parts = stored_parts(tree, spec)
    parameters, chains = (
        curve_draws.parameters(spec, parts["variables"]),
        parts["variables"].chain.size,
    )
    draws = Draws(parameters, chains, parts.pop("stats"), parts.pop("individuals"))
    return CurveResult(CurvePosterior(spec, draws, options, **parts))


@remembered
def _as_tree(posterior: Posterior) -> xr.DataTree:
    """Outside the normal family it has the individuals, which cannot be drawn again in closed
    form."""
    variables, spec = posterior.variables, posterior.spec
    small = len(posterior.draws) * spec.pools.n_people <= MOST_VALUES / 5
    new = not posterior.stored and posterior.per_pool_groups
    wanted = new and small and not spec.observation.mixes_linearly
    if "individual" not in variables and (wanted or posterior.draws.individuals is not None):
        variables = variables.assign(
            individual=individuals(posterior, None).reset_coords(drop=True)
        )
    with suppress(InputError):  # a model from `Blocks` has variables of its own in PyMC
        variables = variables.assign(
            {k: v for k, v in pymc_variables(posterior).items() if k not in variables}
        )
    return xr.DataTree.from_dict({"posterior": variables, **common_groups(posterior)})


class CurveResult(Result):
    """Its `data` are the `PooledData`, and its quantiles are for the average covariates."""

    _posterior: CurvePosterior

    @property
    def data(self) -> PooledData:
        return self._posterior.spec.data

    def save(self, path: str | os.PathLike[str]) -> None:
        tree = self._tree().copy()
        tree[pooled.DATA_GROUP] = xr.DataTree(data_to_dataset(self.data))
        write_tree(tree, path, {"kind": "latent", "options": dict(self.options)})

    def _tree(self) -> xr.DataTree:
        return _as_tree(self._posterior)

    def _model_line(self) -> str:
        model = self.options["model"]
        shape = "adaptive smoothing and dispersion" if model["adaptive"] else "constant dispersion"
        width = format_number(model["bandwidth"], 3)
        return f"Latent model, {model['family']} family, {shape}, bandwidth {width}"

    def _effect_lines(self) -> list[str]:
        spec, variables = self._posterior.spec, self._posterior.variables
        if "covariate" not in variables.dims:
            return []
        lines = ["The curve is for a person with the average covariates"]
        scale = f" on the {spec.family.link.name} scale" if spec.family.link.ratio else ""
        for part in spec.linear.products:
            against = (
                f" against {level}" if (level := spec.linear.references.get(part.name)) else ""
            )
            for name in part.names:
                effect = printing.mean_and_sd(variables["effect"].sel(covariate=name))
                lines.append(f"Effect of {name}{against}{scale}: {effect}")
        return lines

    def _table_bands(self) -> xr.Dataset:
        points = table_points(self._posterior.curve.grid, self.data.names["x"])
        return means_at(self._posterior, points).bands()

    def _printout(self) -> Printout:
        posterior, (title, pools) = self._posterior, pooled.describe(self.data)
        lines = [pools, self._model_line(), *printing.observation_lines(posterior)]
        table = curve_table(self._table_bands(), self.data.names)
        return Printout(title, lines + self._effect_lines(), printing.caption(posterior), table)

    def _subject(self) -> Subject:
        return Subject(
            printout=self._printout(),
            check=self.check(),
            options=self.options,
            versions=self._posterior.versions or library_versions(),
            study=data_to_dataset(self.data),
            call=pooled.call(self.options),
            posterior=self._posterior,
        )
