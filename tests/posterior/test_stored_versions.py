"""Files written by earlier releases open whole. Never regenerate them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("name", ["version-1-closed-form.nc", "version-1-lognormal.nc"])
def test_a_version_1_file_answers_as_it_did(name):
    result = pb.load(STORED / name)
    data, stored = result.data, result.idata.posterior["curve"]

    assert (data.n_people, data.n_pools, data.names["x"]) == (48, 24, "âge")
    assert data.pool_labels[0].startswith("Zürich")
    assert result.options["seed"] == 1
    # The curve is rebuilt from its coefficients, so this also pins the basis.
    assert_allclose(result.predict(stored.x).estimate, stored.mean(("chain", "draw")), rtol=1e-10)
    totals = np.bincount(data.pool_index, data.share * result.individuals()[0, 0].to_numpy())
    assert_allclose(totals[~data.pool_below_limit], data.pool_value[~data.pool_below_limit])
    assert result.quantiles([0.9]).estimate.notnull().all()
    assert result.check().exactness.passed is not False
    assert result.check().agreement.passed
    assert result.plot().get_xlabel() == "âge"


@pytest.mark.parametrize(
    "kind", ["weighted", "pointwise", "own-model", "clustered", "screening-curve", "screening"]
)
def test_every_kind_of_version_1_opens_whole(kind, tmp_path):
    result = pb.load(STORED / f"version-1-{kind}.nc")
    result.save(tmp_path / "again.nc")

    assert str(pb.load(tmp_path / "again.nc")) == str(result)
    assert result.check().exactness.passed is not False
    assert np.ravel(result.plot())[0].has_data()
    plt.close("all")
    draws = result.idata.posterior.mean(("chain", "draw"))
    if kind == "screening":
        assert_allclose(result.bands.estimate.sel(parameter="prevalence"), draws["prevalence"])
        assert len(result.probabilities()) == 200
    else:
        assert_allclose(result.predict(draws.x).estimate, draws["curve"])
    if kind == "own-model":
        assert abs(result.summarize("bmi", result.data.covariates["z"]).estimate.mean()) < 1e-9


@pytest.mark.parametrize(
    ("kind", "expected"), [("formula", [4.790341, 4.119985]), ("binary", [0.284639, 0.339478])]
)
def test_a_version_2_formula_predicts_as_it_did(kind, expected):
    people = {"âge": [50.7, 61], "sex": ["f", "m"], "site": ["Zürich", "Bern"]}
    people["day"] = pd.to_datetime(["2024-01-01", "2024-05-30"])

    result = pb.load(STORED / f"version-2-{kind}.nc")

    assert_allclose(result.predict(people).estimate, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["version-1-lognormal.nc", "version-2-curve.nc"])
def test_an_older_fit_keeps_the_priors_that_it_had(name):
    priors = pb.load(STORED / name).priors

    assert (priors.polynomial_sd, priors.least_slope_penalty, priors.largest_unit) == (5, 0, 0)


def test_a_version_2_curve_is_rebuilt_from_its_coefficients():
    result = pb.load(STORED / "version-2-curve.nc")
    stored = result.idata.posterior["curve"]

    assert_allclose(result.predict(stored.x).estimate, stored.mean(("chain", "draw")))
    assert result.quantiles([0.9]).estimate.notnull().all()


def test_a_version_2_exposure_keeps_its_odds_ratio_and_its_people():
    result = pb.load(STORED / "version-2-exposure.nc")

    ratio = result.coefficients().sel(term="x").odds_ratio
    assert_allclose(result.dose_response([2.0], reference=1.0).estimate, ratio, rtol=0.01)
    assert (result.individuals() > 0).all()


def test_a_formula_that_version_2_misread_keeps_the_meaning_that_it_was_fitted_with(tmp_path):
    people = {"x": [1.2, 1.8], "z": [1.1, 1.9], "w": [1.5, 1.3], "male": [True, False]}
    people |= {"a": ["u", "v"], "b": ["k", "m"], "g": ["p", "r"]}

    old = pb.load(STORED / "version-2-misread.nc")
    old.save(tmp_path / "again.nc")

    for result in (old, pb.load(tmp_path / "again.nc")):
        assert_allclose(result.predict(people).estimate, [1.6778880429905492, 3.0127153527177937])
        assert_allclose(
            result.table(statistics="p95", discrepancy=False).estimate, 4.504370574746602, rtol=1e-3
        )
        assert list(result.coefficients().term) == list(result.idata.posterior["term"])


@pytest.mark.parametrize("path", sorted(STORED.glob("version-3-*.nc")), ids=lambda path: path.stem)
def test_every_kind_of_version_3_can_be_saved_again(path, tmp_path):
    result = pb.load(path)
    result.save(tmp_path / "again.nc")

    assert str(pb.load(tmp_path / "again.nc")) == str(result)


def test_a_version_3_survey_keeps_its_design_and_its_captions():
    result = pb.load(STORED / "version-3-survey.nc")

    assert result.options["model"]["design"]
    assert result.plot().get_ylabel() == "Sérum (ng/g)"
    plt.close("all")
