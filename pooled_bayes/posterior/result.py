"""The result of a fit: its individuals, its check, its plots and its predictive draws."""

import os
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError, counted, format_number, listing, warn
from pooled_bayes.inference.options import MOST_VALUES, check_memory
from pooled_bayes.inference.stack import leave_one_out
from pooled_bayes.model.priors import Priors
from pooled_bayes.model.terms.base import columns_of
from pooled_bayes.model.variables import Variable
from pooled_bayes.posterior import judging, predictive, prevalence
from pooled_bayes.posterior.checked import Checked
from pooled_bayes.posterior.ranges import within_own_ranges
from pooled_bayes.posterior.tables import Tables
from pooled_bayes.posterior.term_plots import as_curves, plot_levels
from pooled_bayes.results.plots import plot_curve
from pooled_bayes.results.style import save_figure
from pooled_bayes.validation import check_choice, check_integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARETO_K = 0.7


class Result(Tables, Checked):
    """A posterior, as `Model.fit`, `fit` and `load` return it.

    Its curve runs along the first smooth, or else the first number, for a person whose other
    variables are at their average. `slope`, `difference` and `ratio` describe that curve. `median`,
    `quantiles`, `share_above` and `density` describe everyone at each x after `Model.fit`, and
    people with the average covariates after `fit`.

    Attributes
    ----------
    bands : xarray.Dataset
        `estimate`, `sd`, `lower`, `upper`, `simultaneous_lower` and `simultaneous_upper` over `x`,
        and over `group` if each group has a curve.
    idata : InferenceData or DataTree
        For ArviZ. The log-likelihood is per pool.
    data : PooledData or Pools
    priors : Priors
    options : dict
        Every setting of the fit, with its seed.
    """

    @property
    def priors(self) -> Priors:
        return self._spec.priors

    def individuals(self, *, draws: int | None = None) -> xr.DataArray:
        """Draws of the unmeasured responses, over (chain, draw, person) in input order.

        Each draw, weighted by the shares, adds up to its pool's value; with assay error or beyond
        a limit, it adds up to a draw of the pool's true value. `person` is the position in the
        input, so people of pools that were left out are skipped, and the members of a row that is
        a pool share one.

        Parameters
        ----------
        draws : int, optional
            Keep only the first so many draws of each chain, to save time and memory.
        """
        draws = None if draws is None else check_integer("draws", draws, 1)
        for group in self._groups.values():
            if "individual" in group:
                return group["individual"].isel(draw=slice(draws))
        spec, rng, which = self._spec, self._rng("individuals"), self._some(draws)
        check_memory(which.size, spec.pools.n_people, "people", "Pass a small `draws`.")
        # In large slices, since a family's chains start afresh in each.
        parts = np.array_split(
            which, min(-(-which.size * spec.pools.n_people // 4_000_000), which.size)
        )
        rows = [
            spec.observation.individuals(rng, *self._law_of_people(p)[:2], self._values(p))
            for p in parts
        ]
        person = np.repeat(spec.pools.person, spec.pools.count)
        return self._over_draws(np.concatenate(rows), person=person).rename("individual")

    def probabilities(self) -> pd.DataFrame:
        """For a yes/no response, each person's `probability` of infection given all the results.

        The index is `person`, as in `individuals`. Within a row that is a pool, the positive
        retests come first, then the negative ones, and then the members who had none.
        """
        pools, expected = self._spec.pools, self._spec.observation.expected_individuals
        step = max(2_000_000 // pools.n_rows, 1)
        parts = np.split(np.arange(self._n_draws), np.arange(step, self._n_draws, step))
        total = sum(
            p.size * expected(self._law_of_people(p).location, self._values(p)) for p in parts
        )
        pool = np.repeat(pools.pool_index, pools.count)
        columns = {"pool": pools.pool_labels[pool], "pool_positive": pools.pool_value[pool] == 1}
        person = pd.Index(np.repeat(pools.person, pools.count), name="person")
        return pd.DataFrame({**columns, "probability": np.round(total / self._n_draws, 11)}, person)

    @cached_property
    def _filled_values(self) -> Floats:
        """The pools' values, with a censored pool at its posterior mean."""
        pools, observation, rng = self._spec.pools, self._spec.observation, self._rng("filled")
        censored = pools.pool_below_limit | pools.pool_above_limit
        if not censored.any():
            return pools.pool_value
        drawn = [observation.true_values(rng, *pool) for pool in self._some_pools()]  # type: ignore[attr-defined]
        hidden = self._spec.family.link.inverse(np.concatenate(drawn)).mean(axis=0)
        return np.where(censored, hidden, pools.pool_value)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        truth: Callable[[Floats], ArrayLike] | None = None,
        term: str | None = None,
        log: bool = False,
        pools: bool = True,
        kernel_estimate: bool = True,
        panels: bool | None = None,
        save: str | os.PathLike[str] | None = None,
    ) -> "Axes":
        """Draw the curve's bands, or a term's, over each pool as a span of its members' x.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. A new figure by default.
        truth : callable, optional
            The true curve, if it is known.
        term : str, optional
            One of `terms`. By default, the curve, or the first term of a model that has none.
        log, pools, kernel_estimate, panels, save
            As in `plot_curve`. The kernel estimate is drawn beside a single curve, if the model
            has no other term that it would have to ignore.
        """
        if term is None and self._along is None:
            if not self.terms:
                raise InputError("This model has only an intercept. Use `plot_predictive`.")
            term = self.terms[0]
        how: dict[str, Any] = {"log": log, "pools": pools, "panels": panels, "save": save}
        yes_or_no = not self._spec.observation.reads_mean
        if term is None:
            if yes_or_no:
                return self._plot_prevalence(str(self._along), term, ax=ax, truth=truth, **how)
            bands, by, of_mean = self._plot_bands(), self._by, True
        else:
            own, variables = self._effects[check_choice("term", term, self._effects)]
            of_mean, people = own.slope_of is None, self._spec.pools.table
            columns = columns_of(tuple(v for v in variables if not v.levels))
            numbers = [name for name in columns if people[name].dtype.kind in "fM"]
            if yes_or_no and of_mean and numbers:
                return self._plot_prevalence(numbers[0], term, ax=ax, truth=truth, **how)
            bands = self.summarize(term)
            if yes_or_no and of_mean:
                bands.attrs["response_name"] = "prevalence"
            by = self._factor_of(term)
            if "x" not in bands.dims:
                return plot_levels(bands, ax, log=log, save=save)
        data = reference = None
        if of_mean and (pools or kernel_estimate):
            data = self._shown_pools(self._column_of(bands), by)
        if data is not None and kernel_estimate and self._is_one_curve:
            try:
                plain = judging.plain(data, self._filled_values)
                reference = judging.kernel_estimate(plain, bands["x"].to_numpy())
            except InputError as error:
                warn(f"The plot lacks the kernel estimate. {error}")
        return plot_curve(
            self._drawn(bands, by), data=data, reference=reference, truth=truth, ax=ax, **how
        )  # type: ignore[arg-type]

    def _factor_of(self, term: str) -> Variable | None:
        """A term's factor, if it has just one."""
        factors = [variable for variable in self._effects[term][1] if variable.levels]
        return factors[0] if len(factors) == 1 else None

    def _drawn(self, bands: xr.Dataset, by: Variable | None) -> xr.Dataset:
        """Bands as curves, each over the range of its own group."""
        if by is not None and bands.sizes.get("group") == len(by.levels or ()):
            bands = within_own_ranges(bands, self._spec.pools.table, self._column_of(bands), by)
        return as_curves(bands.where(np.isfinite(bands)).assign_attrs(bands.attrs))

    def _plot_prevalence(self, column: str, term: str | None, **options: Any) -> "Axes":
        pools, by = self._spec.pools, self._by if term is None else self._factor_of(term)
        return prevalence.plot_prevalence(
            lambda x: self._drawn(
                self._curve_bands(x) if term is None else self.summarize(term, x), by
            ),
            as_numbers(pools.table[column]),
            pools.pool_value[pools.pool_index] == 1,
            period=prevalence.period_of(self._spec, column),
            **options,
        )

    def _column_of(self, bands: xr.Dataset) -> str:
        name, columns = bands.attrs["x_name"], self._spec.pools.table.columns
        return next((c for c in columns if self._axis_name(c) == name), str(self._along))

    def _shown_pools(self, column: str, by: Any) -> PooledData | None:
        """The pools as a plot along `column` draws them, if their values are on its scale."""
        return self._pooled_by(column, by)

    @property
    def _is_one_curve(self) -> bool:
        return len(self._spec.mean.columns) == 1

    def _per_pool(self, group: str, what: str) -> xr.DataArray:
        if group not in self._per_pool_groups:
            raise InputError(
                f"This fit has no {what}: it has too many pools for its draws, or it is a model of "
                "your own that has unknowns for each person or pool, or no built-in family."
            )
        return self._per_pool_groups[group]["pool_value"]

    def posterior_predictive(self) -> xr.DataArray:
        """What the pools would measure with new people of the same covariates, over (chain, draw,
        pool)."""
        return self._per_pool("posterior_predictive", "predictive draws")

    def predictive_check(self) -> xr.Dataset:
        """Compare statistics of the measured pools with those of replicated ones.

        Returns bands over `statistic`, with the `observed` value and a two-sided `p_value`. A small
        one for the skewness or an extreme says that the family does not suit the data. For
        yes/no results, the statistics are the numbers of positive pools by size.
        """
        replicas, level = self.posterior_predictive(), self.options["level"]
        pools = self._spec.pools
        if self._spec.observation.reads_mean:
            both = predictive.statistics_of(pools, replicas)
        else:
            both = prevalence.positives_by_size(pools.pool_size, pools.pool_value, replicas)
        return predictive.compare(*both, level, self._attrs())

    def plot_predictive(
        self, ax: "Axes | None" = None, *, save: str | os.PathLike[str] | None = None
    ) -> "Axes":
        """Draw the pools' values in order, or the positive pools by size, over the band in which
        the model expects them."""
        if not self._spec.observation.reads_mean:
            return save_figure(prevalence.plot_by_size(self.predictive_check(), ax), save)
        replicas, level = self.posterior_predictive(), self.options["level"]
        return save_figure(predictive.plot_ranked(self._spec.pools, replicas, level, ax), save)

    def loo(self) -> xr.Dataset:
        """Each pool's leave-one-pool-out log predictive density `elpd`, and its `pareto_k`.

        It is on the scale of the response in every family. `attrs["elpd"]` is the total.
        """
        likelihood = self._per_pool("log_likelihood", "log-likelihood")
        labels, total = (
            likelihood["pool"].to_numpy(),
            likelihood.sum("pool").to_dataset(name="total"),
        )
        groups = {"posterior": total, "log_likelihood": likelihood.to_dataset()}
        elpd, pareto_k = leave_one_out(xr.DataTree.from_dict(groups))
        doubtful = labels[pareto_k > _MOST_PARETO_K]
        if doubtful.size:
            warn(
                f"The leave-one-out estimate is unreliable for {counted(doubtful.size, 'pool')} "
                f"that the model finds extreme: {listing(doubtful)}. Try another family."
            )
        return xr.Dataset(
            {"elpd": ("pool", elpd), "pareto_k": ("pool", pareto_k)},
            {"pool": labels},
            {"elpd": float(elpd.sum()), "unreliable_pools": doubtful.size},
        )

    @property
    def _per_pool_wanted(self) -> tuple[str, ...]:
        return "posterior_predictive", "log_likelihood"

    @cached_property
    def _per_pool_groups(self) -> dict[str, xr.Dataset]:
        """The predictive draws and the log-likelihood, as they were saved or else worked out."""
        if "observed_data" in self._groups:
            return {
                name: self._groups[name] for name in self._per_pool_wanted if name in self._groups
            }
        labels, observation = self._spec.pools.pool_labels, self._spec.observation
        if not self._per_pool_wanted:
            return {}
        if self._n_draws * labels.size > MOST_VALUES / 5:
            warn(
                f"The log-likelihood and the predictive draws of {labels.size:,} pools are left "
                f"out, as {self._n_draws:,} draws of them are too many. Lower `draws` to have them."
            )
            return {}
        rng, ops = self._rng("replicas"), observation.members
        pairs = [
            (
                observation.replicate(rng, *pool),
                observation.by_pool(ops, observation.log_likelihood(ops, *pool)),
            )
            for pool in self._pools()
        ]
        return {
            name: self._over_draws(np.concatenate(parts), pool=labels).to_dataset(name="pool_value")
            for name, parts in zip(self._per_pool_wanted, zip(*pairs, strict=True), strict=False)
        }

    def _later_groups(self) -> dict[str, xr.Dataset]:
        pools = self._spec.pools
        observed = xr.Dataset(
            {"pool_value": ("pool", pools.pool_value)}, {"pool": pools.pool_labels}
        )
        return {"observed_data": observed, **self._per_pool_groups}

    def _reported_lines(self) -> list[str]:
        """The summary's lines on the scalar parameters."""
        observation = self._spec.observation
        notes = dict.fromkeys(("assay_sd", "assay_cv"), ", learnt from replicates")
        learnt = {name: self._draws[name] for name in observation.reported(np, self._values())}
        lines = [
            f"{name} {mean_and_sd(draws)}{notes.get(name, '')}" for name, draws in learnt.items()
        ]
        return observation.describe() + lines


def mean_and_sd(draws: Any) -> str:
    return f"{format_number(float(draws.mean()), 3)} (sd {format_number(float(draws.std()), 2)})"
