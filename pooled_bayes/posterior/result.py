"""The result of a latent fit."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import mix
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.inference.options import MOST_VALUES, check_memory
from pooled_bayes.inference.stack import leave_one_out
from pooled_bayes.model.priors import Priors
from pooled_bayes.posterior import judging, predictive
from pooled_bayes.posterior.check import Check, Part, check_importance, not_checked
from pooled_bayes.posterior.curves import expand, over_draws
from pooled_bayes.posterior.parameters import DRAWS
from pooled_bayes.posterior.pools import PoolDraws
from pooled_bayes.posterior.questions import LatentPosterior
from pooled_bayes.results.bands import bands_from_draws
from pooled_bayes.results.plots import plot_curve
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.validation import check_choice, check_grid, check_integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARETO_K = 0.7
# People times draws over which the check averages the fitted means.
_AGREEMENT_BUDGET = 5_000_000


class Result(LatentPosterior):
    """The posterior of the individual-level curve, as `fit` and `load` return it.

    With covariates, its curves are for a person with the average covariates.

    Attributes
    ----------
    bands : xarray.Dataset
        `estimate`, `sd`, `lower`, `upper`, `simultaneous_lower` and `simultaneous_upper` over `x`,
        and over `group` if the data have groups.
    idata : InferenceData or DataTree
        For ArviZ. ``posterior["curve"]`` is (chain, draw, x), and the log-likelihood is per pool.
    data : PooledData
    priors : Priors
    options : dict
        Every setting of the fit, with its seed.
    """

    _kind = "latent"

    @property
    def priors(self) -> Priors:
        return self._spec.priors

    @property
    def _follows_family(self) -> bool:
        """Whether the draws say all there is to know of each person's distribution."""
        return "curves" not in self.options or "person_variance" in self._draws

    def summarize(self, name: str, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for another variable of the posterior.

        Parameters
        ----------
        name : str
            Such as "effect" (of each covariate, per unit; on the log scale in the lognormal
            family), a learnt "assay_sd" or "assay_cv", or a variable or curve of your own model.
        grid : array_like, optional
            For a curve of your own model, where to evaluate it.
        """
        curves = self.options.get("curves", {})
        if check_choice("name", name, [*map(str, self._draws), *curves]) == "curve":
            return self.bands if grid is None else self.predict(grid)
        if name not in curves:
            return bands_from_draws(self._draws[name], level=self.options["level"], attrs={})
        basis = Basis(**curves[name])
        x = check_grid(grid, np.array([basis.low, basis.high]))
        draws = expand(self._draws[f"{name}_coefficients"], basis, x)
        return bands_from_draws(draws, level=self.options["level"], attrs={"response_name": name})

    def individuals(self, *, draws: int | None = None) -> xr.DataArray:
        """Draws of the unmeasured responses, over (chain, draw, person) in input order.

        Each draw, weighted by the shares, adds up to its pool's value; with assay error or below
        a limit, it adds up to a draw of the pool's true value. `person` is the position in the
        input, so people of pools that were left out are skipped.

        Parameters
        ----------
        draws : int, optional
            Keep only the first so many draws of each chain, to save memory.
        """
        kept = self._draws.isel(
            draw=slice(None if draws is None else check_integer("draws", draws, 1))
        )
        if "individual" in kept:
            return kept["individual"]
        if not self._follows_family:
            self._require("individual", "individual responses")
        pools = PoolDraws(self._spec, kept)
        check_memory(pools.count, self.data.n_people, "people", "Pass a small `draws`.")
        values = pools.individuals(self._rng("individuals"))
        return over_draws(kept, values, "person", self.data.person).rename("individual")

    @property
    def _few_draws(self) -> int:
        """The draws of each chain that both the filled values and the fitted means come from."""
        return max(_AGREEMENT_BUDGET // (self.data.n_people * self._draws.sizes["chain"]), 10)

    @cached_property
    def _filled_values(self) -> Floats:
        """The pools' values, with a censored pool at its posterior mean."""
        if not self.data.pool_below_limit.any():
            return self.data.pool_value
        people = self.individuals(draws=self._few_draws).mean(DRAWS).to_numpy()
        return np.where(self.data.pool_below_limit, mix(self.data, people), self.data.pool_value)

    def check(self) -> Check:
        """Check the sampler, the draws against the closed form, and the curve against the kernel
        estimator that is valid for the design. `.passed` is the verdict; it prints as a report."""
        exact = self.options["inference"] == "closed-form"
        if exact:
            sampler = check_importance(self.options["importance_ess"])
        else:
            sampler = self._check_chains("curve", skip=("coefficients", "median"))
        if "curves" in self.options:
            exactness = not_checked("Exactness", "There is no closed form for a model of your own.")
        else:
            exactness = judging.exactness(self._spec, self._draws, independent=exact)
        return Check(sampler=sampler, exactness=exactness, agreement=self._agreement())

    def _agreement(self) -> Part:
        if "curves" in self.options and "person_level" not in self._draws:
            return not_checked("Agreement", "The model did not say what each person's mean is.")
        means = PoolDraws(self._spec, self._draws.isel(draw=slice(self._few_draws))).means()
        return judging.agreement(self._spec, self._filled_values, means)

    def plot(
        self, ax: "Axes | None" = None, *, truth: Callable[[Floats], ArrayLike] | None = None
    ) -> "Axes":
        """Draw the bands, the kernel estimate, and each pool as a span over its members' x.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. A new figure by default.
        truth : callable, optional
            The true curve, if it is known.
        """
        bands, reference = self._plot_bands(), None
        if self.data.group is None:
            try:
                pools = judging.plain(self.data, self._filled_values)
                reference = judging.kernel_estimate(pools, bands["x"].to_numpy())
            except InputError as error:
                warn(f"The plot lacks the kernel estimate. {error}")
        return plot_curve(bands, data=self.data, reference=reference, truth=truth, ax=ax)

    def _per_pool(self, group: str, what: str) -> xr.DataArray:
        if group not in self._tree:
            raise InputError(
                f"This fit has no {what}: it has too many pools for its draws, or it is a model of "
                "your own that has unknowns for each person or pool, or no built-in family."
            )
        return self._tree[group]["pool_value"]  # type: ignore[return-value]

    def posterior_predictive(self) -> xr.DataArray:
        """What the pools would measure with new people of the same x, over (chain, draw, pool)."""
        return self._per_pool("posterior_predictive", "predictive draws")

    def predictive_check(self) -> xr.Dataset:
        """Compare statistics of the measured pools with those of replicated ones.

        Returns bands over `statistic`, with the `observed` value and a two-sided `p_value`. A small
        one for the skewness or an extreme says that the family does not suit the data.
        """
        replicas, level = self.posterior_predictive(), self.options["level"]
        return predictive.compare_statistics(self.data, replicas, level, self._attrs())

    def plot_predictive(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the pools' values in order, over the band in which the model expects them."""
        replicas = self.posterior_predictive()
        return predictive.plot_ranked(self.data, replicas, self.options["level"], ax)

    def loo(self) -> xr.Dataset:
        """Each pool's leave-one-pool-out log predictive density `elpd`, and its `pareto_k`.

        It is on the scale of the response in every family. `attrs["elpd"]` is the total.
        """
        likelihood = self._per_pool("log_likelihood", "log-likelihood")
        groups = {"posterior": self._draws[["curve"]], "log_likelihood": likelihood.to_dataset()}
        elpd, pareto_k = leave_one_out(xr.DataTree.from_dict(groups))
        doubtful = self.data.pool_labels[pareto_k > _MOST_PARETO_K]
        if doubtful.size:
            warn(
                f"The leave-one-out estimate is unreliable for {counted(doubtful.size, 'pool')} "
                f"that the model finds extreme: {listing(doubtful)}. Try another family."
            )
        return xr.Dataset(
            {"elpd": ("pool", elpd), "pareto_k": ("pool", pareto_k)},
            {"pool": self.data.pool_labels},
            {"elpd": float(elpd.sum()), "unreliable_pools": doubtful.size},
        )

    def _later_groups(self) -> dict[str, xr.Dataset]:
        labels, pools = self.data.pool_labels, PoolDraws(self._spec, self._draws)
        observed = xr.Dataset({"pool_value": ("pool", self.data.pool_value)}, {"pool": labels})
        groups = {"observed_data": observed}
        if not self._follows_family:
            return groups
        if pools.count * labels.size > MOST_VALUES / 5:
            warn(
                f"The log-likelihood and the predictive draws of {labels.size:,} pools are left "
                f"out, as {pools.count:,} draws of them are too many. Lower `draws` to have them."
            )
            return groups
        per_pool = {"posterior_predictive": pools.replicas(self._rng("replicas"))}
        if self.options.get("family_likelihood", True):
            per_pool["log_likelihood"] = pools.log_likelihood(self._rng("likelihood"))
        for group, values in per_pool.items():
            draws = over_draws(self._draws, values, "pool", labels)
            groups[group] = draws.to_dataset(name="pool_value")
        return groups

    def _describe(self) -> list[str]:
        model, draws = self.options["model"], self._draws
        shape = "adaptive stiffness and spread" if model["adaptive"] else "constant spread"
        standard = (
            f"Latent model, {model['family']} family, {shape}, bandwidth {model['bandwidth']:.3g}"
        )
        lines = [
            *super()._describe(),
            "A model of your own" if "curves" in self.options else standard,
        ]
        for name in ("assay_sd", "assay_cv"):
            if name in draws:
                lines.append(f"{name} {_mean_and_sd(draws[name])}, learnt from replicates")
            elif model[name]:
                lines.append(f"{name} {model[name]:g}, known")
        if "covariate" in draws.dims:
            scale = "" if self._spec.family.linear else " on the log scale"
            lines.append("The curve is for a person with the average covariates")
            lines += [
                f"Effect of {name}{scale}: {_mean_and_sd(draws['effect'].sel(covariate=name))}"
                for name in draws["covariate"].to_numpy()
            ]
        return lines


def _mean_and_sd(draws: xr.DataArray) -> str:
    return f"{float(draws.mean()):.3g} (sd {float(draws.std()):.2g})"
