"""Pointwise posteriors: a kernel method's weights as likelihood weights at each grid point."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import diags_array

from pooled_bayes._types import Floats
from pooled_bayes.answers.closed_form import kernel_estimate, ungrouped
from pooled_bayes.checks.agreement import kernel_reference
from pooled_bayes.checks.parts import Check, check_agreement, check_exactness, not_checked
from pooled_bayes.checks.sampler import check_chains
from pooled_bayes.compat import pooled
from pooled_bayes.compat.base import TopicCurve, over_draws
from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.pooled import PooledData, mix
from pooled_bayes.data.stored import data_from_dataset, data_to_dataset
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.kernel_fit import KernelEstimator
from pooled_bayes.estimators.options import check_bandwidth, check_method, make_estimator
from pooled_bayes.estimators.smooth import estimate_curve
from pooled_bayes.inference.nuts.sampler import sample_model
from pooled_bayes.inference.options import Sampling, check_memory, stream
from pooled_bayes.report.subject import Subject
from pooled_bayes.results.plots import plot_curve
from pooled_bayes.smoothing.intervals import Curve
from pooled_bayes.smoothing.solver import fit_window, solve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTWISE_METHODS = ("average", "product", "marginal", "two-stage")
# The sampled vector is rounded up to a multiple of this, so that grids share a compiled graph.
_PADDING = 256


class PointwiseResult(TopicCurve):
    """A separate posterior at each x. A draw is not a curve, so only its bands have a meaning.

    Draws are independent across x, which makes the simultaneous limits conservative. Like the plain
    limits of `smooth`, the bands do not allow for smoothing bias.
    """

    _kind, _data_group = "pointwise", pooled.DATA_GROUP
    data: PooledData

    def _stored_data(self) -> xr.Dataset:
        return data_to_dataset(self.data)

    @classmethod
    def _restored_data(cls, stored: xr.Dataset) -> PooledData:
        return data_from_dataset(stored)

    def _subject(self) -> Subject:
        return replace(super()._subject(), call=pooled.call(self.options))

    def _exact(self, x: Floats) -> Curve:
        model = self.options["model"]
        estimator = make_estimator(
            self.data, self.options["method"], model["degree"], model["kernel"]
        )
        return estimator.curves(x, model["bandwidth"], model["widest"])[0]

    def _curve_at(self, x: Floats) -> xr.DataArray:
        """The sampled draws on the grid, and exact draws of the same posterior elsewhere."""
        sampled = self._draws["curve"]
        rows = _exact_draws(self._exact(x), sampled[..., 0].size, self._rng("predict"))
        draws = over_draws(self._draws, rows, "x", x)
        at, on_grid = np.nonzero(x[:, None] == sampled["x"].to_numpy())
        draws.values[..., at] = sampled.to_numpy()[..., on_grid]
        return draws

    def _attrs(self) -> dict[str, Any]:
        return pooled.attrs(self.data, self.options) | {"draws": "pointwise"}

    def _describe(self) -> list[str]:
        method, model = self.options["method"], self.options["model"]
        return [
            *pooled.describe(self.data),
            f"{method.capitalize()} weights, degree {model['degree']}, bandwidth "
            f"{model['bandwidth']:.3g}; the draws are pointwise, not whole curves",
        ]

    def individuals(self) -> NoReturn:
        """Not available: only the latent model has the individual responses as unknowns."""
        raise InputError('A pointwise posterior has no individuals. Use method="latent".')

    def check(self) -> Check:
        """Check the sampler, the draws against the method's estimate and standard error, and the
        curve against the estimator that is valid for the design."""
        exact, data = self._exact(self._draws["x"].to_numpy()), self.data
        draws = self._draws["curve"].isel(x=exact.sd > 0)
        scores = (draws.to_numpy() - exact.estimate[exact.sd > 0]) / exact.sd[exact.sd > 0]
        independent = self.options["inference"] == "closed-form"
        sampler = not_checked("Sampler", "The draws are exact and independent.")
        if not independent:
            sampler = check_chains(draws, xr.Dataset(), self._groups["sample_stats"])
        dense = np.linspace(data.x.min(), data.x.max(), 201)
        curve = self._exact(dense).estimate
        known = ~np.isnan(curve)
        reference = kernel_reference(
            data,
            data.pool_value - mix(data, np.interp(data.x, dense[known], curve[known])),
        )
        advice = 'The method is biased here, by the design or its bandwidth. Use method="latent".'
        return Check(
            sampler=sampler,
            exactness=check_exactness(scores, "the kernel estimate", independent=independent),
            agreement=check_agreement([reference], data.names["x"], advice),
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        truth: Callable[[Floats], ArrayLike] | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the bands, the kernel estimate that is valid for the design, and the pools.

        `options` are those of `plot_curve`, such as `log` and `save`.
        """
        pools = ungrouped(self.data, self.data.pool_value)
        reference = kernel_estimate(pools, self._draws["x"].to_numpy())
        return plot_curve(
            self.bands, data=self.data, reference=reference, truth=truth, ax=ax, **options
        )


def fit_pointwise(
    data: PooledData,
    options: dict[str, Any],
    grid: ArrayLike | None,
    sampling: Sampling,
    progress: bool | None,
    *,
    degree: int | None,
    kernel: str,
    bandwidth: float | str,
) -> PointwiseResult:
    """Sample the pointwise posterior that `options` names."""
    estimator = make_estimator(data, check_method(data, options["method"]), degree, kernel)
    points = check_grid(grid, data.x)
    check_memory(sampling.total, 4 * points.size, "coefficients", "Use a shorter `grid`.")
    width, exact, _ = estimate_curve(estimator, points, check_bandwidth(bandwidth))
    if not np.any(exact.sd > 0):
        raise InputError(
            "No point of `grid` has a standard error above zero to temper the likelihood to. "
            "Increase `bandwidth`, or use `smooth` for data without noise."
        )
    groups = {}
    if options["inference"] == "closed-form":
        rows = _exact_draws(exact, sampling.total, stream(sampling.entropy, "draws"))
    else:
        rows, groups["sample_stats"] = _sample(estimator, points, width, exact, sampling, progress)
    layout = xr.Dataset(coords=sampling.coords())
    groups["posterior"] = over_draws(layout, rows, "x", points).to_dataset(name="curve")
    model = {"degree": estimator.degree, "kernel": kernel, "bandwidth": width}
    model["widest"] = float(exact.bandwidth[~np.isnan(exact.estimate)].max())
    return PointwiseResult(data, {**options, "model": model, **asdict(sampling)}, groups)


def _exact_draws(exact: Curve, count: int, rng: np.random.Generator) -> Floats:
    return exact.estimate + exact.sd * rng.normal(size=(count, exact.sd.size))


def _sample(
    estimator: KernelEstimator,
    points: Floats,
    bandwidth: float,
    exact: Curve,
    sampling: Sampling,
    progress: bool | None,
) -> tuple[Floats, xr.Dataset]:
    """Sample each point's polynomial under a flat prior and the likelihood exp(−T Σ w e² / 2).

    In polynomials p that are orthogonal under the weights, Σ w e² is Σ_p (n_p c_p² − 2 m_p c_p) up
    to a constant, with n_p = Σ w p² and m_p = Σ w p y. The weights' scale is arbitrary, so the
    temperature T is set to give the curve's value the sandwich variance.
    """
    from pooled_bayes.inference.nuts.operations import given, keep, linear, pm, pt

    sample, degree = estimator.rows(bandwidth).sample, estimator.degree
    # Points without an estimate, and the padding, keep these standard normal stand-ins.
    shape = (-(-points.size * (degree + 1) // _PADDING) * _PADDING,)
    precision, moment, reading = np.ones(shape), np.zeros(shape), np.zeros(shape)
    for at in np.flatnonzero(exact.sd > 0):
        point, width = float(points[at]), float(exact.bandwidth[at])
        window = fit_window(sample, point, width, kernel=estimator.kernel, degree=degree)
        assert window is not None  # the estimate there came from this window
        local = solve(sample, window.sources, window.weight, point, width, degree, 0)
        temperature = np.sum(local.reading**2 / local.norms) / exact.sd[at] ** 2
        own = slice(at * (degree + 1), (at + 1) * (degree + 1))
        precision[own], reading[own] = temperature * local.norms, local.reading
        moment[own] = (
            temperature * local.columns @ (window.weight * sample.response[window.sources])
        )
    with pm.Model() as model:
        rescale = linear(diags_array(precision**-0.5), moment / precision)
        coefficients = keep("coefficients", rescale(pm.Flat("_raw", shape=shape)), *shape)
        misfit = given(precision) * coefficients - given(moment)
        pm.Potential("weighted_likelihood", -0.5 * pt.sum(misfit**2 / given(precision)))
    draws, stats = sample_model(model, ["coefficients"], sampling, progress)
    terms = (draws["coefficients"].to_numpy() * reading)[..., : points.size * (degree + 1)]
    curve = terms.reshape(sampling.total, points.size, -1).sum(axis=-1)
    return np.where(exact.sd > 0, curve, exact.estimate + exact.sd), stats
