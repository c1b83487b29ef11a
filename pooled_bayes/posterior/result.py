"""The result of a latent fit."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import mix
from pooled_bayes.errors import InputError, warn
from pooled_bayes.posterior import judging
from pooled_bayes.posterior.check import Check, check_importance, not_checked
from pooled_bayes.posterior.options import MOST_VALUES, check_memory
from pooled_bayes.posterior.parameters import DRAWS
from pooled_bayes.posterior.pooled_base import PooledPosterior
from pooled_bayes.posterior.pools import PoolDraws
from pooled_bayes.posterior.specification import Specification
from pooled_bayes.results.plots import plot_curve
from pooled_bayes.validation import check_integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(PooledPosterior):
    """The posterior of the individual-level curve, as `fit` and `load` return it.

    Attributes
    ----------
    bands : xarray.Dataset
        `estimate`, `sd`, `lower`, `upper`, `simultaneous_lower` and `simultaneous_upper` over `x`.
    idata : InferenceData or DataTree
        For ArviZ. ``posterior["curve"]`` is (chain, draw, x), and the log-likelihood is per pool.
    data : PooledData
    options : dict
        Every setting of the fit, with its seed.
    """

    _kind = "latent"

    @cached_property
    def _spec(self) -> Specification:
        return Specification.restored(self.data, self.options["model"])

    @cached_property
    def _pools(self) -> PoolDraws:
        return PoolDraws(self._spec, self._draws)

    def _curve_at(self, x: Floats) -> xr.DataArray:
        return self._spec.family.unlink(level_at(self._spec, self._draws, x))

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
            draw=slice(draws if draws is None else check_integer("draws", draws, 1))
        )
        if "individual" in kept:
            return kept["individual"]
        pools = PoolDraws(self._spec, kept)
        check_memory(pools.count, self.data.n_people, "people", "Pass a small `draws`.")
        values = pools.individuals(self._rng("individuals"))
        return over_draws(kept, values, "person", self.data.person).rename("individual")

    @cached_property
    def _filled_values(self) -> Floats:
        """The pools' values, with a censored pool at its posterior mean."""
        if not self.data.pool_below_limit.any():
            return self.data.pool_value
        people = self.individuals(draws=50).mean(DRAWS).to_numpy()
        return np.where(self.data.pool_below_limit, mix(self.data, people), self.data.pool_value)

    def check(self) -> Check:
        """Check the sampler, the draws against the closed form, and the curve against the kernel
        estimator that is valid for the design. `.passed` is the verdict; it prints as a report."""
        exact = self.options["inference"] == "closed-form"
        some = self._draws.isel(draw=slice(max(int(2e7 / self.data.n_people) // 4, 10)))
        return Check(
            sampler=check_importance(self.options["importance_ess"])
            if exact
            else self._check_chains("curve", skip=("coefficients", "median")),
            exactness=not_checked("Exactness", "A model of your own has no closed form here.")
            if self.options.get("custom")
            else judging.exactness(self._spec, self._draws, independent=exact),
            agreement=judging.agreement(
                self._spec, self._filled_values, PoolDraws(self._spec, some).means()
            ),
        )

    def plot(
        self, ax: "Axes | None" = None, truth: Callable[[Floats], ArrayLike] | None = None
    ) -> "Axes":
        """Draw the bands, the kernel estimate, and each pool as a span over its members' x.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. A new figure by default.
        truth : callable, optional
            The true curve, if it is known.
        """
        grid = self._draws["x"].to_numpy()
        bands = self.bands
        if grid.size < 30 and np.ptp(grid) > 0:
            grid = np.linspace(grid.min(), grid.max(), 101)
            bands = self._summarise(self._curve_at(grid))
        reference = None
        if self.data.group is None:
            try:
                pools = judging.plain(self.data, self._filled_values)
                reference = judging.kernel_estimate(pools, grid)
            except InputError as error:
                warn(f"The plot lacks the kernel estimate. {error}")
        return plot_curve(bands, data=self.data, reference=reference, truth=truth, ax=ax)

    def _later_groups(self) -> dict[str, xr.Dataset]:
        labels, pools = self.data.pool_labels, self._pools
        observed = xr.Dataset({"pool_value": ("pool", self.data.pool_value)}, {"pool": labels})
        groups = {"observed_data": observed}
        if pools.count * labels.size > MOST_VALUES / 5:
            warn(
                f"The log-likelihood and the predictive draws of {labels.size:,} pools are left "
                f"out, as {pools.count:,} draws of them are too many. Lower `draws` to have them."
            )
            return groups
        per_pool = {
            "log_likelihood": pools.log_likelihood(self._rng("likelihood")),
            "posterior_predictive": pools.replicas(self._rng("replicas")),
        }
        for group, values in per_pool.items():
            groups[group] = over_draws(self._draws, values, "pool", labels).to_dataset(
                name="pool_value"
            )
        return groups

    def _describe(self) -> list[str]:
        model = self.options["model"]
        shape = "adaptive stiffness and spread" if model["adaptive"] else "constant spread"
        return [
            *super()._describe(),
            f"Latent model, {model['family']} family, {shape}, bandwidth {model['bandwidth']:.3g}",
        ]


def level_at(spec: Specification, draws: xr.Dataset, x: Floats) -> xr.DataArray:
    """Draws of the curve on the link scale, over (chain, draw[, group], x)."""
    return expand(draws["coefficients"], spec.basis(x), x)


def expand(coefficients: xr.DataArray, rows: Floats, x: Floats) -> xr.DataArray:
    """Turn the last dimension of `coefficients` into `x`, through a basis's `rows`."""
    kept = coefficients.dims[:-1]
    coords: dict[Any, Any] = {dim: coefficients[dim].to_numpy() for dim in kept}
    return xr.DataArray(coefficients.to_numpy() @ rows.T, {**coords, "x": x}, (*kept, "x"))


def over_draws(draws: xr.Dataset, rows: Floats, dim: str, labels: Any) -> xr.DataArray:
    """Lay out one row for each draw over (chain, draw, `dim`)."""
    coords = {**{name: draws[name].to_numpy() for name in DRAWS}, dim: labels}
    shape = [len(values) for values in coords.values()]
    return xr.DataArray(rows.reshape(shape), coords, tuple(coords))
