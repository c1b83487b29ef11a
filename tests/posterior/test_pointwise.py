import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pooled_bayes as pb

GRID = np.linspace(-1.5, 1.5, 7)


@pytest.mark.parametrize(
    ("method", "design", "degree"),
    [
        ("average", "homogeneous", 1),
        ("product", "homogeneous", 0),
        ("marginal", "random", 2),
        ("two-stage", "random", 1),
    ],
)
@pytest.mark.slow
def test_posterior_has_the_closed_form_mean_and_the_sandwich_variance(method, design, degree):
    data = pb.simulate("D2", size=2, design=design, seed=1).data
    options = {"method": method, "degree": degree, "bandwidth": 0.4, "grid": GRID}

    result = pb.fit(data, seed=1, draws=1000, tune=200, chains=2, **options)

    exact = pb.smooth(data, **options)
    # 2,000 draws put four Monte Carlo errors at 0.09 sd for the mean and 10% for the sd.
    assert np.abs((result.bands.estimate - exact.estimate) / exact.sd).max() < 0.09
    assert_allclose(result.bands.sd, exact.sd, rtol=0.1)
    assert result.check().exactness.passed
    assert result.bands.attrs["draws"] == "pointwise"
    assert "pointwise, not whole curves" in str(result)


def test_a_method_that_is_wrong_for_the_design_warns_and_fails_the_check():
    data = pb.simulate("D2", size=4, design="homogeneous", seed=1).data
    with pytest.warns(pb.PooledBayesWarning, match="assumes random pools"):
        wrong = pb.fit(data, "marginal", inference="closed-form", bandwidth=0.4, seed=1)

    assert wrong.check().agreement.passed is False
    assert pb.fit(data, "average", inference="closed-form", seed=1).check().passed


def test_it_predicts_plots_and_is_saved(study, tmp_path):
    result = pb.fit(study.data, "marginal", inference="closed-form", grid=GRID, seed=1)
    result.save(tmp_path / "fit.nc")

    loaded = pb.load(tmp_path / "fit.nc")

    xr.testing.assert_identical(loaded.bands, result.bands)
    predicted = loaded.predict([0.25, 1.0])
    exact = pb.smooth(study.data, grid=[0.25])
    assert predicted.estimate[1] == pytest.approx(float(result.bands.estimate.sel(x=1.0)))
    assert abs(predicted.estimate[0] - exact.estimate[0]) < 0.07 * exact.sd[0]
    assert loaded.plot().get_ylabel() == "response"
    with pytest.raises(pb.InputError, match='method="latent"'):
        loaded.individuals()


@pytest.mark.slow
def test_an_empty_window_gives_nan_there_only():
    x = np.r_[np.arange(40), 200 + np.arange(40)] / 10
    data = pb.form_pools(x, np.random.default_rng(1).normal(x), 2, "homogeneous")
    with pytest.warns(pb.PooledBayesWarning, match="NaN at 12"):
        result = pb.fit(data, "average", bandwidth=1, grid=[2, 12], seed=1, draws=200, tune=200)

    assert np.isnan(result.bands.estimate).to_numpy().tolist() == [False, True]


def test_options_of_the_latent_model_are_refused(study):
    with pytest.raises(pb.InputError, match="`family` belongs to the latent model"):
        pb.fit(study.data, "marginal", family="lognormal")
