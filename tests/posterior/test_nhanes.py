"""Pools that the CDC really mixed."""

import numpy as np
import pytest

import pooled_bayes as pb

pytestmark = pytest.mark.filterwarnings("ignore:Left out")


@pytest.mark.study
def test_default_fit_is_sound_and_gives_the_known_curve(nhanes):
    result = pb.fit(nhanes(), seed=1)

    check, bands = result.check(), result.predict([30, 50, 70])
    assert check.sampler.passed
    assert check.exactness.passed
    assert check.agreement.passed
    assert check.sampler.figures["rhat"] <= 1.01
    assert check.sampler.figures["ess"] >= 1000
    assert check.sampler.figures["divergences"] == 0
    exact = pb.fit(result.data, inference="closed-form", seed=1).predict([30, 50, 70])
    np.testing.assert_allclose(bands.estimate, exact.estimate, rtol=0.04)
    np.testing.assert_allclose(bands.sd, exact.sd, rtol=0.2)
    # A separate prototype, whose prior has no tension, gave these means and sds.
    assert (np.abs(bands.estimate - [33, 130, 283]) < [4, 13, 20]).all()
    assert bands.sd[0] < bands.sd[2] / 3


@pytest.mark.filterwarnings("ignore:.*Every pool is positive")
@pytest.mark.parametrize("analyte", ["pcb153", "pbde47", "dde"])
@pytest.mark.parametrize("year", range(2005, 2017, 2))
def test_every_cycle_and_analyte_runs(nhanes, year, analyte):
    data = nhanes(f"{year}_{year + 1}", analyte)

    result = pb.fit(data, inference="closed-form", seed=1, draws=100)

    assert data.design == "mixed"
    assert np.isfinite(result.bands.to_dataarray()).all()
    assert result.predict(data.x).estimate.mean() == pytest.approx(data.response.mean(), rel=0.15)
    # The normal family serves for the mean of these skewed pools, and for nothing else.
    check = result.check()
    assert [part.passed for part in check.parts[:4]] == [True, True, True, False]
    assert "percentiles" in check.family.advice
    assert "The mean passed" in check.family.advice
