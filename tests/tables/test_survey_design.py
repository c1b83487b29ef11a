"""A survey's strata and primary sampling units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from benchmarks.model.survey import clustered_survey, design_based
from pooled_bayes.model.survey_design import resampled_weights

DESIGN = {"strata": "stratum", "psu": "psu"}


@pytest.fixture(scope="module")
def people():
    return clustered_survey(np.random.default_rng(1))[0]


def fitted(people, **design):
    model = pb.Model("y ~ minority", people, pool="pool", family="lognormal", **design)
    return model.fit(1, "laplace", draws=250, progress=False)


def test_resampled_totals_have_the_variance_of_the_design():
    strata, totals = np.array([0, 0, 1, 1, 1, 2]), np.array([3.0, 5, 1, 2, 9, 2])

    drawn = resampled_weights(strata, np.random.default_rng(1), 40_000) @ totals

    variance = 2 * totals[:2].var(ddof=1) + 3 * totals[2:5].var(ddof=1) + totals[5] ** 2
    assert_allclose([drawn.mean(), drawn.var()], [totals.sum(), variance], rtol=0.03)


def test_a_means_sd_rises_to_about_the_design_based_one(people, tmp_path):
    fit = fitted(people, **DESIGN)
    fit.save(tmp_path / "fit.nc")

    tables = [
        f.table(statistics="mean") for f in (fitted(people), fit, pb.load(tmp_path / "fit.nc"))
    ]

    ignored, modelled, loaded = (t["sd"].item() / design_based(people, True)[1] for t in tables)
    assert ignored < 0.7 < modelled < 1.4
    assert loaded == pytest.approx(modelled)
    assert fit.predict({"minority": [True]})["estimate"].size == 1
    fit.report(tmp_path / "report.html")
    assert "resampled the primary sampling units" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("design", "terms"),
    [({"psu": "stratum"}, ["(1 | stratum)"]), ({"strata": "stratum"}, ["(1 | stratum)"])],
)
def test_psus_are_resampled_and_strata_are_not(people, design, terms):
    fit = fitted(people, **design)

    ratio = fit.table(statistics="mean")["sd"].item() / fitted(people).population_mean().sd

    assert [term.name for term in fit._posterior.spec.random_terms] == terms
    assert (ratio > 1.4) == ("psu" in design)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"strata": "psu", "psu": "psu"}, "both name"),
        ({"psu": ["stratum", "psu"]}, "one column"),
        ({"strata": "cluster", "psu": "stratum"}, "swapped"),
        ({"psu": "psu", "exposure": "own ~ 1"}, "takes no `strata`"),
    ],
)
def test_a_design_that_cannot_be_used_is_refused(people, design, message):
    table = people.assign(cluster=2 * people["stratum"] + people["psu"])

    with pytest.raises(pb.InputError, match=message):
        pb.Model("y ~ minority", table, pool="pool", **design)
