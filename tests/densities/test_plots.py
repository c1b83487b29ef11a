import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pooled_bayes as pb


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def estimate(pairs):
    return pb.density(pairs, [0.8, 0.2, 0.5], probabilities=[0.9, 0.1, 0.5])


@pytest.fixture(scope="module")
def posterior(pairs):
    return pb.fit(pairs, inference="closed-form", seed=1)


def curves(ax, style):
    lines = [line for line in ax.lines if line.get_linestyle() == style]
    return np.array([line.get_ydata() for line in lines if len(line.get_ydata()) > 2])


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_densities_are_stacked_in_the_order_of_x_on_one_scale(estimate):
    ax = pb.plot_densities(estimate)

    heights = curves(ax, "-") - np.arange(3)[:, None]
    expected = estimate["density"].sortby("x")
    assert_allclose(heights / heights.max(), expected / expected.max(), atol=1e-12)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0.2", "0.5", "0.8"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("pfos", "age")
    assert len(curves(pb.plot_densities(estimate, at=[0.45, 0.9]), "-")) == 2


def test_the_fan_has_a_marked_curve_for_each_quantile(estimate):
    ax = pb.plot_quantiles(estimate, reference=estimate)

    assert_allclose(curves(ax, "-"), estimate["quantiles"].sortby(["x", "quantile"]).T)
    assert_allclose(curves(ax, ":"), curves(ax, "-"))
    assert [text.get_text() for text in ax.texts] == ["10%", "50%", "90%"]


@pytest.mark.parametrize("plot", ["plot_densities", "plot_quantiles"])
def test_a_posterior_of_the_right_family_lies_close(estimate, posterior, plot):
    ax = getattr(pb, plot)(estimate, posterior=posterior, reference=estimate)

    assert_allclose(curves(ax, "--"), curves(ax, "-"), atol=0.3)
    assert key(ax)[1:] == ["Posterior predictive", "Reference"]


@pytest.mark.parametrize("plot", ["plot_densities", "plot_quantiles"])
def test_bands_are_drawn(pairs, plot):
    banded = pb.density(pairs, [0.2, 0.5, 0.8], n_resamples=20, level=0.8, seed=1)

    assert "80% pointwise band" in key(getattr(pb, plot)(banded))


def test_a_derivative_is_stacked_but_has_no_fan(pairs):
    slope = pb.density(pairs, [0.3, 0.6], derivative=1)

    assert key(pb.plot_densities(slope)) == ["Derivative 1 of the density"]
    with pytest.raises(pb.InputError, match="no quantiles"):
        pb.plot_quantiles(slope)


class Lognormal:
    """No more of a posterior than the plots may use: a median of exp(3x), and a log sd of 0.4."""

    def density(self, grid, y_grid):
        heights = stats.lognorm.pdf(y_grid, 0.4, scale=np.exp(3 * grid[:, None]))
        return xr.Dataset({"density": (("x", "y"), heights)}, {"x": grid, "y": y_grid})

    def quantiles(self, probabilities, grid):
        values = stats.lognorm.ppf(probabilities[:, None], 0.4, scale=np.exp(3 * grid))
        return xr.Dataset({"estimate": (("quantile", "x"), values)})


def test_a_response_that_grows_many_times_over_is_drawn_on_a_log_scale(pools):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=6000)
    data = pools(x, rng.lognormal(3 * x, 0.4), [2], "homogeneous")
    estimate = pb.density(data, [0.2, 0.5, 0.8], support=(0, None))

    stacked = pb.plot_densities(estimate, posterior=Lognormal())
    fan = pb.plot_quantiles(estimate, posterior=Lognormal())

    assert (stacked.get_xscale(), fan.get_yscale()) == ("log", "log")
    assert_allclose(curves(stacked, "--"), curves(stacked, "-"), atol=0.2)
    assert_allclose(np.ptp(curves(stacked, "-"), axis=1), 1.3, rtol=0.15)
    assert_allclose(curves(fan, "--"), curves(fan, "-"), rtol=0.1)
