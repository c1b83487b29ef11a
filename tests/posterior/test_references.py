"""A factor's reference level, where the first has no positive pool."""

import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb


@pytest.fixture(scope="module")
def pools():
    kind = np.repeat(["a", "b", "c's"], [10, 30, 60])
    positive = (kind != "a") & (np.arange(100) % 4 == 0)
    return pd.DataFrame({"kind": kind, "code": pd.factorize(kind)[0], "positive": positive})


def fitted(formula, pools, **more):
    return pb.Model(formula, pools, size=10, family="binary", **more).fit(1, "laplace", draws=250)


def test_it_is_the_largest_level_with_information_and_is_saved(pools, tmp_path):
    fitted("positive ~ kind", pools).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")

    bands, ratios = fit.coefficients(), fit.average_contrast("kind").set_index("kind")

    assert bands.attrs["references"] == "kind: c's"
    assert np.isfinite(bands.sel(term="kind[b]").to_dataarray()).all()
    assert list(fit.table("kind")["kind"]) == ["a", "b", "c's"]
    # No positive pool among 100 leaves up to 3 in 100, which is about the reference's prevalence.
    limit = float(bands["odds_ratio_upper"].sel(term="kind[a]"))
    assert limit == pytest.approx(ratios.loc["a", "upper"], rel=0.15)
    assert limit > 1


@pytest.mark.parametrize(
    ("formula", "more", "reference"),
    [
        ("positive ~ C(code)", {}, "code: 2"),
        ("positive ~ C(kind, ref='a')", {}, "kind: a"),
        ("positive ~ kind", {"priors": pb.Priors(coefficients={"kind[b]": (0, 1)})}, "kind: a"),
    ],
)
def test_a_users_choice_is_kept(pools, formula, more, reference):
    assert fitted(formula, pools, **more).coefficients().attrs["references"] == reference
