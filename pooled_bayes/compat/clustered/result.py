"""The result of `clustered.fit`, with its check."""

import json
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.checks.agreement import inner_points
from pooled_bayes.checks.exactness import exactness
from pooled_bayes.checks.parts import Check, Part, Reference, check_agreement
from pooled_bayes.checks.sampler import check_laplace, check_named_chains
from pooled_bayes.clustered.data import (
    ClusteredData,
    data_attrs,
    describe_clusters,
    with_response,
)
from pooled_bayes.clustered.histosplines import histospline
from pooled_bayes.clustered.plots import adjusted, plot_curve
from pooled_bayes.clustered.regression import smooth
from pooled_bayes.compat import curve_draws
from pooled_bayes.compat.base import TopicCurve, over_draws
from pooled_bayes.compat.clustered.specification import ClusteredSpecification
from pooled_bayes.errors import PooledBayesWarning, counted
from pooled_bayes.inference.options import MOST_VALUES, check_memory
from pooled_bayes.model.priors import stored_priors
from pooled_bayes.model.specification import Parameters
from pooled_bayes.posterior.core import flat
from pooled_bayes.results.bands import DRAWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curve_of(
    spec: ClusteredSpecification, data: ClusteredData, draws: xr.Dataset, x: Floats
) -> xr.DataArray:
    """The coefficients give the curve at the covariates' means; move it to where they are zero."""
    curve = draws["coefficients"].to_numpy() @ spec.basis(x).T
    if data.covariate_names:
        curve -= (draws["effect"].to_numpy() @ data.covariates.mean(axis=0))[..., None]
    return over_draws(draws, curve, "x", x)


class ClusteredResult(TopicCurve):
    """The posterior of a curve from clustered data, as `clustered.fit` and `load` return it.

    Attributes
    ----------
    bands : xarray.Dataset
        `estimate`, `sd`, `lower`, `upper`, `simultaneous_lower` and `simultaneous_upper` over `x`.
    idata : InferenceData or DataTree
        For ArviZ. The posterior holds `curve`, `cluster_sd`, `log_variance` and, with covariates,
        `effect`. The log-likelihood is per cluster.
    data : ClusteredData
    options : dict
        Every setting of the fit, with its seed.
    """

    _kind, _data_group = "clustered", "clustered_data"
    data: ClusteredData

    @cached_property
    def _spec(self) -> ClusteredSpecification:
        settings = self.options["model"]
        priors = stored_priors(settings["priors"])
        return ClusteredSpecification(self.data, priors=priors, bandwidth=settings["bandwidth"])

    @cached_property
    def _parameters(self) -> Parameters:
        """The mean's coefficients stop short of the clusters' effects, which are not kept."""
        spec, found = self._spec, curve_draws.parameters(self._spec, self._draws)
        sd = flat(self._draws["cluster_sd"]) / spec.units.scale
        found.phi[:, spec.cluster_variance] = 2 * np.log(sd)
        return found

    def _curve_at(self, x: Floats) -> xr.DataArray:
        return curve_of(self._spec, self.data, self._draws, x)

    def _clusters(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each draw, the clusters' effects' mean and variance, and their log-likelihoods.

        With w a row's precision, r its residual and τ² the effects' variance, an effect is
        N(k b, k), where b = Σ w r and k = 1 / (1/τ² + Σ w) over the cluster.
        """
        spec, draws = self._spec, self._parameters
        design = spec.mean.row_design[:, : draws.mean.shape[1]]
        total = partial(np.bincount, self.data.cluster_index)
        for k, effect in enumerate(flat(self._draws["cluster_sd"]) ** 2):
            w = np.exp(-spec.log_dispersion(draws.phi[k]))[spec.row]
            residual = self.data.response - (design @ draws.mean[k])[spec.row]
            variance, b = effect / (1 + effect * total(w)), total(w * residual)
            apart = total(np.log(w / (2 * np.pi)) - w * residual**2)
            yield variance * b, variance, (apart + np.log(variance / effect) + variance * b**2) / 2

    def cluster_effects(self) -> xr.DataArray:
        """Draws of each cluster's departure from the curve, over (chain, draw, cluster)."""
        check_memory(self._draws["cluster_sd"].size, self.data.n_clusters, "clusters", "Fit fewer.")
        rng = self._rng("effects")
        values = np.array([rng.normal(mean, np.sqrt(k)) for mean, k, _ in self._clusters()])
        effects = over_draws(self._draws, values, "cluster", self.data.cluster_labels)
        return effects.rename("cluster_effect")

    def _later_groups(self) -> dict[str, xr.Dataset]:
        groups = {"observed_data": xr.Dataset({"response": ("row", self.data.response)})}
        if self._draws["cluster_sd"].size * self.data.n_clusters <= MOST_VALUES / 5:
            values = np.array([density for _, _, density in self._clusters()])
            likelihood = over_draws(self._draws, values, "cluster", self.data.cluster_labels)
            groups["log_likelihood"] = likelihood.to_dataset(name="response")
        return groups

    def check(self) -> Check:
        """Check the sampler, the draws against the closed form, and the curve against the kernel
        estimator and the histospline. `.passed` is the verdict; it prints as a report."""
        if self.options["inference"] == "nuts":
            sampler = check_named_chains(
                self._draws, "curve", self._groups["sample_stats"], ("coefficients",)
            )
        else:
            sampler = check_laplace(self.options["laplace"], len(self._parameters))
        return Check(sampler=sampler, exactness=self._exactness(), agreement=self._agreement())

    def _exactness(self) -> Part:
        """Of the curve and of the covariates' effects."""
        spec, draws, x = self._spec, self._parameters, inner_points(self.data.x)
        at_means = np.tile(np.r_[1, self.data.covariates.mean(axis=0)], (x.size, 1))
        effects = np.eye(draws.mean.shape[1])[1 : spec.linear.width]
        rows = np.r_[np.c_[at_means, spec.basis(x)], effects]
        shape = (self._draws.sizes["chain"], self._draws.sizes["draw"], -1)
        return exactness(
            spec,
            np.pad(rows, [(0, 0), (0, self.data.n_clusters)]),
            (draws.mean @ rows.T).reshape(shape),
            draws.phi.reshape(shape),
            independent=self.options["inference"] != "nuts",
        )

    @cached_property
    def _adjusted(self) -> ClusteredData:
        effects = self._draws["effect"].mean(DRAWS) if "effect" in self._draws else []
        return adjusted(self.data, np.asarray(effects))

    def _agreement(self) -> Part:
        """Both estimators are linear, so their gap from the posterior, free of smoothing bias, is
        their estimate for its residuals."""
        spec, data, x = self._spec, self._adjusted, inner_points(self.data.x)
        coefficients = np.pad(self._parameters.mean.mean(axis=0), (0, data.n_clusters))
        residuals = with_response(data, self.data.response - spec.mean(coefficients)[spec.row])
        kernel, spline = (_quietly(method, data, x) for method in (smooth, histospline))
        settings = {name: spline.attrs[name] for name in ("bins", "bandwidth", "correlation")}
        gaps = {
            "the local linear estimator": _quietly(
                smooth, residuals, x, bandwidth=kernel.attrs["bandwidth"]
            ),
            "the histospline": _quietly(histospline, residuals, x, **settings),
        }
        references = []
        for (name, gap), own in zip(gaps.items(), (kernel, spline), strict=True):
            sd = np.maximum(own["sd"].to_numpy(), 1e-4 * spec.units.scale)
            references.append(Reference(name, x, gap["estimate"].to_numpy() / sd))
        advice = (
            "The rows there lie away from the posterior curve. Look at `plot()` for a sharp "
            "feature, which needs a smaller `bandwidth`, or for clusters whose level is related to "
            "their x or their size, which the model does not allow."
        )
        return check_agreement(references, data.names["x"], advice)

    def plot(
        self, ax: "Axes | None" = None, *, truth: Callable[[Floats], ArrayLike] | None = None
    ) -> "Axes":
        """Draw the bands, the kernel estimate, and the rows less any covariates' effects."""
        bands, data = self._plot_bands(), self._adjusted
        reference = _quietly(smooth, data, bands["x"].to_numpy())
        return plot_curve(bands, data=data, reference=reference, truth=truth, ax=ax)

    def _attrs(self) -> dict[str, Any]:
        model = {name: self.options["model"][name] for name in ("bandwidth", "degree", "kernel")}
        how = {"method": "latent", "inference": self.options["inference"]}
        return {**how, **model, **data_attrs(self.data)}

    def _describe(self) -> list[str]:
        data, draws = self.data, self._draws
        dropped = f"; {counted(data.n_rows_dropped, 'row')} left out" if data.n_rows_dropped else ""
        shown = {"Cluster effects' sd": draws["cluster_sd"]}
        shown |= {f"Effect of {n}": draws["effect"].sel(covariate=n) for n in data.covariate_names}
        return [
            f"Posterior mean of {data.names['response']} by {data.names['x']}",
            describe_clusters(data) + dropped,
            *["The curve is for a row whose covariates are all zero"] * bool(data.covariate_names),
            *(f"{name}: {v.mean():.4g} (sd {v.std():.2g})" for name, v in shown.items()),
        ]

    def _stored_data(self) -> xr.Dataset:
        data = self.data
        columns = {name: ("row", getattr(data, name)) for name in _COLUMNS}
        columns |= {f"covariate_{k}": ("row", column) for k, column in enumerate(data.covariates.T)}
        rest = json.dumps([data.names, data.covariate_names, data.n_rows_dropped])
        return xr.Dataset(columns, attrs={"description": rest})

    @classmethod
    def _restored_data(cls, stored: xr.Dataset) -> ClusteredData:
        names, covariate_names, n_dropped = json.loads(stored.attrs["description"])
        data = ClusteredData(
            **{name: stored[name].to_numpy() for name in _COLUMNS},  # type: ignore[arg-type]
            covariates={n: stored[f"covariate_{k}"].data for k, n in enumerate(covariate_names)},
            names=names,
        )
        data.n_rows_dropped = n_dropped
        return data


_COLUMNS = ("x", "response", "cluster", "visit")


def _quietly(
    method: Callable[..., xr.Dataset], data: ClusteredData, grid: Floats, **options: Any
) -> xr.Dataset:
    """An edge of the search or an empty window leaves an estimator valid where it has a value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PooledBayesWarning)
        return method(data, grid=grid, interval="plain", **options)
