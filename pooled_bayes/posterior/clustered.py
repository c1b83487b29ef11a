"""The posterior of a curve from clustered data: sampling it, and the result with its check."""

import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.clustered.data import (
    ClusteredData,
    check_clustered,
    data_attrs,
    describe_clusters,
    with_response,
)
from pooled_bayes.clustered.histosplines import histospline
from pooled_bayes.clustered.plots import adjusted, plot_curve
from pooled_bayes.clustered.regression import smooth
from pooled_bayes.errors import PooledBayesWarning, counted
from pooled_bayes.inference.nuts.sampler import sample_model
from pooled_bayes.inference.options import MOST_VALUES, Sampling, check_memory
from pooled_bayes.model.priors import Priors
from pooled_bayes.posterior.base import CurvePosterior
from pooled_bayes.posterior.check import Check, Judge, Part, check_agreement, check_exactness
from pooled_bayes.posterior.clustered_model import ClusteredSpecification
from pooled_bayes.posterior.curves import expand, over_draws
from pooled_bayes.posterior.judging import inner_points
from pooled_bayes.posterior.parameters import DRAWS, hyperparameters, named
from pooled_bayes.smoothing.dense import small_matrices
from pooled_bayes.validation import check_grid, check_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sample_clustered(
    data: ClusteredData,
    sampling: Sampling,
    *,
    grid: ArrayLike | None,
    level: float,
    progress: bool | None,
    **settings: Any,
) -> "ClusteredResult":
    """The work of `clustered.fit`."""
    points = check_grid(grid, check_clustered(data, single="The posterior").x)
    options = {"method": "latent", "inference": "nuts", "level": check_level(level)}
    spec = ClusteredSpecification(data, **settings)
    width = max(points.size, spec.basis.size)
    check_memory(sampling.total, width, "points", "Lower `draws`, or use a shorter `grid`.")

    from pooled_bayes.posterior.clustered_graph import clustered_graph

    raw, stats = sample_model(clustered_graph(spec), ["_theta", "_phi"], sampling, progress)
    draws = named(spec, raw["_theta"].to_numpy(), raw["_phi"].to_numpy())
    posterior = xr.Dataset({"curve": _curve(spec, data, draws, points), **draws.data_vars})
    options |= {"model": spec.settings, **asdict(sampling)}
    return ClusteredResult(data, options, {"posterior": posterior, "sample_stats": stats})


def _curve(
    spec: ClusteredSpecification, data: ClusteredData, draws: xr.Dataset, x: Floats
) -> xr.DataArray:
    """The coefficients give the curve at the covariates' means; move it to where they are zero."""
    curve = expand(draws["coefficients"], spec.basis, x)
    if data.covariate_names:
        curve -= (draws["effect"].to_numpy() @ data.covariates.mean(axis=0))[..., None]
    return curve


class ClusteredResult(CurvePosterior):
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
        priors = Priors(**settings["priors"])
        return ClusteredSpecification(self.data, priors=priors, bandwidth=settings["bandwidth"])

    @cached_property
    def _parameters(self) -> tuple[Floats, Floats]:
        """θ and φ in standard units, each over (chain, draw, entry)."""
        draws, units = self._draws, self._spec.units
        theta = draws["coefficients"].to_numpy().copy()
        theta[..., :: self._spec.basis.degree + 1] -= units.center
        if "effect" in draws:
            theta = np.concatenate([theta, draws["effect"]], axis=-1)
        return theta / units.scale, hyperparameters(self._spec, draws)

    def _curve_at(self, x: Floats) -> xr.DataArray:
        return _curve(self._spec, self.data, self._draws, x)

    def _clusters(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each draw, the clusters' effects' mean and variance, and their log-likelihoods."""
        evidence, total, scale = self._spec.evidence(), self._spec.members, self._spec.units.scale
        for theta, phi in zip(
            *(np.concatenate(chains) for chains in self._parameters), strict=True
        ):
            w, k, effect = evidence.precisions(phi)
            residual = evidence.values - evidence.design @ theta
            b = total @ (w * residual)
            apart = total @ (np.log(w / (2 * np.pi * scale**2)) - w * residual**2)
            yield scale * k * b, scale**2 * k, (apart + np.log(k / effect) + k * b**2) / 2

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
        return Check(
            sampler=self._check_chains("curve", skip=("coefficients",)),
            exactness=self._exactness(),
            agreement=self._agreement(),
        )

    def _exactness(self) -> Part:
        spec, (theta, phi) = self._spec, self._parameters
        curve, effects = np.split(np.eye(theta.shape[-1]), [spec.basis.size])
        rows = np.r_[spec.basis(inner_points(self.data.x)) @ curve, effects]
        return against_closed_form(spec, rows, theta @ rows.T, phi, independent=False)

    @cached_property
    def _adjusted(self) -> ClusteredData:
        effects = self._draws["effect"].mean(DRAWS) if "effect" in self._draws else []
        return adjusted(self.data, np.asarray(effects))

    def _agreement(self) -> Part:
        """Both estimators are linear, so their gap from the posterior, free of smoothing bias, is
        their estimate for its residuals."""
        spec, data, x = self._spec, self._adjusted, inner_points(self.data.x)
        fitted = spec.model.person_means(self._parameters[0].mean(axis=(0, 1)))
        residuals = with_response(data, spec.units.scale * (spec.values - fitted))
        kernel, spline = (_quietly(method, data, x) for method in (smooth, histospline))
        settings = {name: spline.attrs[name] for name in ("bins", "bandwidth", "correlation")}
        gaps = {
            "the local linear estimator": _quietly(
                smooth, residuals, x, bandwidth=kernel.attrs["bandwidth"]
            ),
            "the histospline": _quietly(histospline, residuals, x, **settings),
        }
        judges = []
        for (name, gap), own in zip(gaps.items(), (kernel, spline), strict=True):
            sd = np.maximum(own["sd"].to_numpy(), 1e-4 * spec.units.scale)
            judges.append(Judge(name, x, gap["estimate"].to_numpy() / sd))
        advice = (
            "The rows there lie away from the posterior curve. Look at `plot()` for a sharp "
            "feature, which needs a smaller `bandwidth`, or for clusters whose level is related to "
            "their x or their size, which the model does not allow."
        )
        return check_agreement(judges, data.names["x"], advice)

    def plot(
        self, ax: "Axes | None" = None, *, truth: Callable[[Floats], ArrayLike] | None = None
    ) -> "Axes":
        """Draw the bands, the kernel estimate, and the rows less any covariates' effects."""
        bands, data = self._plot_bands(), self._adjusted
        reference = _quietly(smooth, data, bands["x"].to_numpy())
        return plot_curve(bands, data=data, reference=reference, truth=truth, ax=ax)

    def _attrs(self) -> dict[str, Any]:
        model = {name: self.options["model"][name] for name in ("bandwidth", "degree", "kernel")}
        return {"method": "latent", "inference": "nuts", **model, **data_attrs(self.data)}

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


def against_closed_form(
    spec: ClusteredSpecification, rows: Floats, values: Floats, phi: Floats, *, independent: bool
) -> Part:
    """Standardise the draws `values` of `rows` @ θ by the closed form at each one's own φ."""
    wanted = int(np.clip(1_000_000 // spec.data.n_pools, 40, 1000))
    step, evidence = max(phi[..., 0].size // wanted, 1), spec.evidence()
    scores, phi = values[:, ::step].copy(), phi[:, ::step]
    with small_matrices():
        for index in np.ndindex(phi.shape[:2]):
            exact = evidence.conditional(phi[index])
            scores[index] = (scores[index] - rows @ exact.mean) / np.sqrt(exact.variance(rows))
    return check_exactness(scores, "the closed form", independent=independent)


_COLUMNS = ("x", "response", "cluster", "visit")


def _quietly(
    method: Callable[..., xr.Dataset], data: ClusteredData, grid: Floats, **options: Any
) -> xr.Dataset:
    """An edge of the search or an empty window leaves an estimator valid where it has a value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PooledBayesWarning)
        return method(data, grid=grid, interval="plain", **options)
