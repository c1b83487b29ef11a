import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.smoothing.basis import default_basis
from pooled_bayes.smoothing.roughness import squared_slope


@pytest.fixture(scope="module")
def pools():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"bmi": rng.normal(27, 4, 80), "g": np.tile(["a", "b"], 40)})
    return table.assign(y=rng.normal(20 + 0.3 * table["bmi"], 2))


def state(pools, coefficients=None, formula="y ~ bmi + g"):
    priors = pb.Priors(coefficients=coefficients)
    return pb.Model(formula, pools, size=4, family="normal", dispersion="~ 1", priors=priors)


def test_each_named_coefficient_has_its_own_prior(pools):
    given = {"bmi": (0.1, 0.05), "Intercept": (3, 2), "bmi:g[b]": (-1, 0.001)}

    drawn = state(pools, given, "y ~ bmi * g").prior_predictive(4000, seed=1)["coefficient"][0]

    standard = [(drawn.sel(term=name) - mean) / sd for name, (mean, sd) in given.items()]
    assert_allclose(np.mean(standard, axis=1), 0, atol=0.06)
    assert_allclose(np.cov(standard), np.eye(3), atol=0.07)


def test_the_posterior_weighs_the_prior_and_the_data_by_their_precisions(pools, tmp_path):
    flat = state(pools).fit(1, draws=2000).coefficients().sel(term="bmi")
    sd = float(flat.sd)
    mean = float(flat.estimate) - sd

    fit = state(pools, {"bmi": (mean, sd)}).fit(1, draws=2000)

    own = fit.coefficients().sel(term="bmi")
    assert_allclose([(own.estimate - mean) / sd, own.sd / sd], [0.5, np.sqrt(0.5)], atol=0.04)
    assert fit.check().exactness.passed
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.priors == fit.priors
    xr.testing.assert_allclose(
        loaded.idata.posterior["linear_coefficients"], fit.idata.posterior["linear_coefficients"]
    )


def test_settings_that_are_not_given_are_the_familys(pools):
    tests = pools.assign(y=pools["y"] > 28)

    def priors(**given):
        return pb.Model("y ~ bmi", tests, size=4, family="binary", priors=pb.Priors(**given)).priors

    assert priors(coefficients={"bmi": (0, 1)}).polynomial_sd == priors().polynomial_sd == 1.5
    assert priors(polynomial_sd=5.0).polynomial_sd == 5


@pytest.mark.parametrize(
    "given", [{"BMI": (0, 1)}, {"bmi": (0, 0)}, {"bmi": 1}, {"bmi": (np.nan, 1)}, [("bmi", 1)]]
)
def test_a_prior_that_cannot_be_used_is_refused(pools, given):
    with pytest.raises(pb.InputError, match="`coefficients`"):
        state(pools, given)


@pytest.mark.parametrize("family", ["gengamma", "lognormal", "gamma"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_priors_pools_are_of_a_believable_size(family, shuffled):
    people = pb.datasets.nhanes_pooled("2015-2016").dropna(subset="pcb153")
    if shuffled:  # pools that mix ages make the standard unit larger
        people["age"] = np.random.default_rng(1).permutation(people["age"])
    model = pb.Model("pcb153 ~ s(age, by=sex) + race", people, pool="pool", family=family)

    drawn = model.prior_predictive(1000, seed=1)["pool_value"] / people["pcb153"].median()

    low, high = np.quantile(drawn, [0.05, 0.95])
    assert 1e-4 < low < 0.01
    assert 100 < high < 1e4


def test_the_floor_penalises_the_curves_own_slope():
    x = np.linspace(20, 80, 200)
    basis = default_basis(x)
    coefficients = np.linalg.lstsq(basis(x), np.sin(2 * np.pi * (x - 20) / 60), rcond=None)[0]

    assert_allclose(coefficients @ squared_slope(basis) @ coefficients, 2 * np.pi**2, rtol=0.01)


def test_a_contrast_keeps_a_prior_that_the_pools_contradict():
    people = pb.datasets.nhanes_pooled("2015-2016").dropna(subset="pcb153")
    priors = pb.Priors(coefficients={"sex[male]": (-0.7, 0.01)})
    model = pb.Model("pcb153 ~ age + sex", people, pool="pool", family="lognormal", priors=priors)

    contrast = model.fit(1, "laplace", draws=100).average_contrast("sex", "female")

    assert_allclose(contrast["estimate"], np.exp(-0.7), rtol=0.05)
