"""The result of `Model.fit`: how its draws are named, summarised and stored."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import IN_DAYS, as_numbers, format_column
from pooled_bayes.data.pools import Pools
from pooled_bayes.model.formulas import version2
from pooled_bayes.model.specification import Parameters, Specification
from pooled_bayes.posterior.base import DRAWS
from pooled_bayes.posterior.check import Part, check_sampler
from pooled_bayes.posterior.curve_draws import flat
from pooled_bayes.posterior.one_sided import OneSided
from pooled_bayes.posterior.result import Result, mean_and_sd

if TYPE_CHECKING:
    from pooled_bayes.posterior.model import Model

# The group of the draws that are of no use without the terms' bases.
INTERNAL = "internal_parameters"
# Each smooth is shown to ArviZ at these quantiles of its variable.
_SHOWN_AT = (0.05, 0.25, 0.5, 0.75, 0.95)


class FormulaResult(Result):
    """The group "posterior" holds what a user knows; `INTERNAL` holds what rebuilds it all."""

    _kind, _data_group = "model", "pools"
    data: Pools

    @classmethod
    def from_draws(
        cls,
        model: "Model",
        options: Mapping[str, Any],
        theta: Floats,
        phi: Floats,
        stats: xr.Dataset | None = None,
        individuals: Floats | None = None,
    ) -> Self:
        """Name draws that have a row each, chain after chain."""
        spec, shape = model._spec, (options["chains"], options["draws"])
        coords = dict(zip(DRAWS, map(np.arange, shape), strict=True))
        bare = cls(spec.pools, options, {"posterior": xr.Dataset(coords=coords)})
        vars(bare).update(model=model, _parameters=spec.parameters(theta, phi))
        groups = {"posterior": bare._known(), INTERNAL: bare._internal(individuals)}
        result = replace(bare, _groups=groups | ({} if stats is None else {"sample_stats": stats}))
        vars(result).update(model=model, _parameters=bare._parameters)
        return result

    @cached_property
    def model(self) -> "Model":
        """The model that was fitted."""
        from pooled_bayes.posterior.model import Model

        return Model._restored(self.data, self.options["model"])

    @property
    def _spec(self) -> Specification:
        return self.model._spec

    def _known(self) -> xr.Dataset:
        spec, draws, linear = self._spec, self._parameters, self._linear
        found = {"coefficient": self._over_draws(draws.mean[:, : linear.width], term=linear.names)}
        labels, columns = [], []
        for term in (term for term in spec.mean.terms if term.along and not term.slope_of):
            name = term.along.columns[0] if term.along else ""
            if spec.pools.table[name].dtype.kind not in "fM":
                continue
            points = np.unique(
                np.quantile(as_numbers(spec.pools.table[name]), _SHOWN_AT, method="nearest")
            )
            table = self._points_of(name, points)
            shown = format_column(points, self._axis_name(name))
            labels += [
                f"{term.name} at {self._axis_name(name).removesuffix(IN_DAYS)} {point}"
                for point in shown
            ]
            columns.append(
                draws.mean[:, spec.mean.where[term]]
                @ term.averaged(table, spec.pools.table, self._weight).T
            )
        if labels:
            found["smooth"] = self._over_draws(np.hstack(columns), point=labels)
        if sds := self._effect_sds:
            found["group_sd"] = self._over_draws(
                np.transpose(list(sds.values())), random_effect=list(sds)
            )
        if spec.dispersion:
            typical = self._law_at(pd.DataFrame(index=[0])).log_dispersion
            found["sigma"] = self._over_draws(np.exp(typical / 2))
        for name, values in spec.reported(draws).items():
            found[name] = self._over_draws(values)
        return xr.Dataset(found)

    def _internal(self, individuals: Floats | None) -> xr.Dataset:
        spec, draws = self._spec, self._parameters
        sizes = {
            "mean": {term.name: term.width for term in spec.mean.terms},
            "dispersion": {
                term.name: term.width for term in (spec.dispersion.terms if spec.dispersion else [])
            },
            "phi": {
                k if isinstance(k, str) else " ".join(k): w.stop - w.start
                for k, w in spec.where.items()
            },
        }
        found = {}
        for field, name in _STORED.items():
            labels = [f"{part}[{k}]" for part, size in sizes[field].items() for k in range(size)]
            if labels:
                found[name] = self._over_draws(getattr(draws, field), **{f"{name}_entry": labels})
        if individuals is not None:
            person = np.repeat(spec.pools.person, spec.pools.count)
            found["individual"] = self._over_draws(individuals, person=person)
        return xr.Dataset(found)

    @cached_property
    def _parameters(self) -> Parameters:
        stored, nothing = self._groups[INTERNAL], np.zeros((self._n_draws, 0))
        return Parameters(
            *(flat(stored[name]) if name in stored else nothing for name in _STORED.values())
        )

    def _stored_data(self) -> xr.Dataset:
        return self.data.to_dataset()

    @classmethod
    def _restored_data(cls, stored: xr.Dataset) -> Pools:
        return Pools.from_dataset(stored)

    @classmethod
    def _from_file(cls, tree: xr.DataTree, options: dict[str, Any]) -> Self:
        result = super()._from_file(tree, options)
        if tree.attrs["format_version"] < 3:
            options["model"] = version2.upgraded(options["model"], result.data)
        return result

    def _sampler(self) -> Part:
        """The fitted means and the coefficients are judged strictly."""
        main = np.c_[self._probes()[1], flat(self._draws["coefficient"])]
        internal = self._groups[INTERNAL]
        others = self._draws.merge(internal[[name for name in internal if name == _STORED["phi"]]])
        return check_sampler(
            self._over_draws(main, entry=np.arange(main.shape[1])),
            others,
            self._groups["sample_stats"],
        )

    def _describe(self) -> list[str]:
        model, options = self.model, self.options
        lines = [f"Posterior of {model.formula}", *model._summary(), *self._reported_lines()]
        lines += [f"Sd of {name}: {mean_and_sd(draws)}" for name, draws in self._effect_sds.items()]
        if references := self.coefficients().attrs["references"]:
            lines.append(f"Reference levels: {references}")
        lines += [each.describe() for each in OneSided.found_in(self._spec)]
        if smooths := [term.name for term in self._spec.mean.terms if term.along]:
            lines.append(f"Smooths, in `plot` and `summarize`: {', '.join(smooths)}")
        return [*lines, options["note"]] if "note" in options else lines

    def _table(self) -> pd.DataFrame:
        bands, ratio = self.coefficients(), self._spec.family.link.ratio
        shown = ["estimate", "sd", "lower", "upper"]
        shown += [f"{ratio}{end}" for end in ("", "_lower", "_upper") if ratio]
        return bands[shown].reset_coords(drop=True).to_dataframe().reset_index()


# The stored name of each field of `Parameters`.
_STORED = {
    "mean": "mean_coefficients",
    "dispersion": "dispersion_coefficients",
    "phi": "hyperparameters",
}
