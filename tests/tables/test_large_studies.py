"""What keeps a large study's answers small changes none of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.answers import kinds, predictions
from pooled_bayes.posterior import per_pool


@pytest.fixture(scope="module")
def people():
    rng, pool = np.random.default_rng(1), np.arange(4000) // 4
    table = pd.DataFrame({"pool": pool, "age": rng.uniform(10, 80, pool.size), "site": pool % 25})
    table["sex"] = np.where(pool % 2, "f", "m")
    level = table["age"] * np.where(pool % 2, 0.02, 0.03) + rng.normal(0, 0.3, 25)[table["site"]]
    return table.assign(y=np.bincount(pool, rng.lognormal(level, 0.5))[pool] / 4)


@pytest.fixture(scope="module")
def fit(people):
    model = pb.Model("y ~ age * sex + (1 | site)", people, pool="pool", family="lognormal")
    return model.fit(1, draws=250)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.table("sex", statistics=["mean", "p95"], discrepancy=False),
        lambda fit: fit.average_contrast("sex", statistic=["mean", "p95"], discrepancy=False),
        lambda fit: fit.table("sex", statistics="median", population={"age": np.arange(20, 70)}),
    ],
)
def test_merged_people_give_the_same_table(fit, ask, monkeypatch):
    each = ask(fit)
    monkeypatch.setattr(kinds, "MOST_KINDS", 10)
    monkeypatch.setattr(kinds, "_MERGED", 64)

    merged = ask(fit)

    assert not merged.equals(each)
    assert np.abs((merged["estimate"] - each["estimate"]) / each["sd"]).max() < 0.2
    assert_allclose(merged["sd"], each["sd"], rtol=0.1)


def test_predicting_in_slices_gives_the_same_bands(fit, people, monkeypatch):
    rows = people.iloc[:50].assign(site=np.arange(50) % 27)
    monkeypatch.setattr(predictions, "_AT_ONCE", 7000)

    with pytest.warns(pb.PooledBayesWarning, match="new group"):
        sliced, draws = fit.predict(rows), fit.draws.predict(rows)

    xr.testing.assert_allclose(sliced, pb.summarize(draws))


def test_draws_by_pool_are_left_out_of_a_large_file_and_worked_out_again(
    fit, tmp_path, monkeypatch
):
    monkeypatch.setattr(per_pool, "_LARGE", 100_000)

    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")

    assert "log_likelihood" not in xr.load_datatree(tmp_path / "fit.nc")
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        assert_allclose(loaded.idata[group]["pool_value"], fit.idata[group]["pool_value"])
    assert loaded.draws.predictive_check().sizes["draw"] < 250
