import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import pooled_bayes as pb
from pooled_bayes.model import lookup
from pooled_bayes.model.families.gengamma import prentice_q
from pooled_bayes.model.families.registry import FAMILIES

FAMILY = FAMILIES["gengamma"]
SCORES = np.linspace(-8, 8, 1601)


def logs(scale, q, scores=SCORES):
    shape = brentq(lambda t: prentice_q(np, t) - q, -0.01, 1.01)
    return FAMILY.log_quantile(scores, np.array([scale]), np.array([shape])), shape


@pytest.mark.parametrize("q", [-1, -0.2, 0, 0.5, 2, 4])
@pytest.mark.parametrize("scale", [0.1, 1, 4])
def test_the_mean_is_one_and_the_scale_fixes_theil_s_index(scale, q):
    values, mass = logs(scale, q)[0], stats.norm.pdf(SCORES) * 0.01

    assert_allclose(mass @ np.exp(values), 1, rtol=1e-4)
    assert_allclose(mass @ (np.exp(values) * values), 1.5 * np.log1p(scale**2 / 3), rtol=1e-3)


def test_the_lognormal_and_the_weibull_are_cases():
    z = np.linspace(-3, 3, 13)
    sd = np.sqrt(3 * np.log1p(1 / 3))

    assert_allclose(logs(1, 0, z)[0], sd * z - sd**2 / 2, atol=0.01)
    exponential = np.log(stats.expon.ppf(stats.norm.cdf(z)))
    assert_allclose(np.corrcoef(logs(1, 1, z)[0], exponential)[0, 1], 1, atol=1e-9)


def test_the_power_tail_is_bounded():
    far = np.array([20.0, 21.0])

    index = -np.diff(stats.norm.logsf(far)) / np.diff(logs(2, -1, far)[0])

    assert index > 2.5


@pytest.mark.parametrize(("scale", "q", "size"), [(0.7, -0.6, 8), (2.5, 0.1, 5), (3, 3.3, 4)])
def test_the_table_matches_simulated_pools(scale, q, size):
    values, shape = logs(scale, q)
    members = np.interp(np.random.default_rng(1).normal(size=(20_000, size)), SCORES, values)
    pooled = np.log(np.exp(members).mean(axis=1, keepdims=True))

    scores = lookup.normal_score(FAMILY.table, pooled, 2 * np.log(scale), np.log(size), 0, shape)

    assert stats.kstest(scores[0].ravel(), "norm").statistic < 0.015


def pools_of(values):
    return pd.DataFrame({"y": values.mean(axis=1), "n": values.shape[1]})


def test_auto_learns_the_shape_and_with_it_the_percentiles():
    law = stats.weibull_min(1.2)
    model = pb.Model("y ~ 1", pools_of(law.rvs((1500, 3), random_state=1)), size="n")

    fit = model.fit(1, "laplace", draws=200)

    assert model.family == "gengamma"
    assert_allclose(fit.summarize("shape")["estimate"], 1, atol=0.25)
    found = fit.table(statistics=["mean", "median", "p95"])["estimate"]
    assert_allclose(found, [law.mean(), *law.ppf([0.5, 0.95])], rtol=0.05)


@pytest.mark.slow
def test_smokers_among_others_keep_the_mean_and_lose_the_median():
    rng = np.random.default_rng(1)
    smokes = rng.random((250, 8)) < 0.25
    values = np.where(smokes, rng.gamma(2, 100, smokes.shape), rng.lognormal(-3, 1.5, smokes.shape))
    people = pd.DataFrame({"age": rng.uniform(20, 80, 2000), "pool": np.arange(2000) // 8})
    people["y"] = np.repeat(values.mean(axis=1), 8)
    fit = pb.Model("y ~ s(age)", people, pool="pool", family="gengamma").fit(
        1, "laplace", draws=200
    )

    with pytest.warns(pb.PooledBayesWarning) as caught:
        table = fit.table().set_index("statistic")

    assert any("withheld" in str(warning.message) for warning in caught)
    assert table.loc[["median", "geometric_mean"], "estimate"].isna().all()
    assert table.loc["mean", "lower"] < 50 < table.loc["mean", "upper"] < 70
    assert table.loc["p95", "lower"] < 300 < table.loc["p95", "upper"]


def test_exact_zeros_get_a_message():
    pools = pd.DataFrame({"y": [0, 1.5, 2, 3, 2.5], "n": 4})

    with pytest.warns(pb.PooledBayesWarning, match="exactly zero in 1 pool.*`below_limit`"):
        assert pb.Model("y ~ 1", pools, size="n").family == "hurdle"
    with pytest.raises(pb.InputError, match="zero or negative"):
        pb.Model("y ~ 1", pools, size="n", family="gengamma")
