"""Fits of a hurdle and of a mixture, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

pytestmark = pytest.mark.slow
QUICK = {"seed": 1, "inference": "laplace", "draws": 100, "progress": False}
SHARES = {"a": 0.25, "b": 0.6}


def people_of(lower, n_pools=160, size=3, seed=0):
    """Group b has more people in the upper part, and those have twice the level. A tenth of the
    people were measured singly."""
    rng = np.random.default_rng(seed)
    pool = np.r_[np.arange(n_pools).repeat(size), n_pools + np.arange(n_pools * size // 9)]
    table = pd.DataFrame({"pool": pool, "g": np.where(pool % 2, "b", "a")})
    upper = rng.random(len(table)) < table["g"].map(SHARES)
    level = np.where(upper, np.where(table["g"] == "b", 200, 100), lower)
    table = table.assign(own=level * rng.lognormal(-0.125, 0.5, len(table)))
    table["volume"], table["weight"] = rng.uniform(1, 2, (2, len(table)))
    sums = table.assign(y=table["own"] * table["volume"]).groupby("pool").transform("sum")
    return table.assign(y=sums["y"] / sums["volume"])


def model_of(table, **options):
    return pb.Model("y ~ g", table, pool="pool", share="volume", **options)


@pytest.fixture(scope="module", params=["hurdle", "mixture"])
def fit(request):
    table = people_of(0.0 if request.param == "hurdle" else 2.0)
    return model_of(table, family=request.param, weight="weight").fit(**QUICK)


def test_covariates_move_the_share_and_the_level(fit):
    lower = 2.0 * (fit.model.family == "mixture")
    means = [25 + 0.75 * lower, 120 + 0.4 * lower]
    p95 = np.array([100, 200]) * np.exp(-0.125 + 0.5 * np.array([0.8416, 1.383]))

    table = fit.table("g", statistics=["mean", "p95"], above=15)

    truth = np.transpose([means, p95, list(SHARES.values())]).ravel()
    assert np.all(np.abs(table["estimate"] - truth) < 3 * table["sd"])
    assert np.all(table["sd"] < 0.2 * truth)
    own = fit.table("g", statistics="mean", discrepancy=False)
    assert_allclose(fit.predict({"g": ["a", "b"]})["estimate"], own["estimate"], rtol=1e-6)
    assert fit.check().passed


def test_individuals_mix_to_their_pools(fit):
    drawn, data = fit.individuals(draws=5), fit.data

    mixed = (drawn * data.share).groupby("pool").sum()

    assert_allclose(mixed, np.broadcast_to(data.pool_value, mixed.shape))
    assert bool((drawn == 0).any()) == (fit.model.family == "hurdle")


# In the mixture, the median of group b lies next to the gap between the parts.
@pytest.mark.filterwarnings("ignore:Some values are withheld")
def test_it_is_saved_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    loaded.report(tmp_path / "report.html")

    pd.testing.assert_frame_equal(loaded.table("g"), fit.table("g"))
    assert f"a {fit.model.family}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_two_parts_predict_left_out_pools_better_than_one():
    table = people_of(2.0)

    fits = {name: model_of(table, family=name).fit(**QUICK) for name in ("gengamma", "mixture")}

    assert pb.compare(fits).index[0] == "mixture"


def test_auto_takes_the_hurdle_for_zeros_and_says_so():
    with pytest.warns(pb.PooledBayesWarning, match="hurdle family, which takes them for true"):
        fit = model_of(people_of(0.0)).fit(**QUICK)

    table = fit.table("g").set_index(["statistic", "g"])["estimate"]

    assert_allclose(table["share_above_0"], list(SHARES.values()), atol=0.08)
    assert table["median", "a"] == 0 < table["median", "b"]
    with pytest.warns(pb.PooledBayesWarning, match="its ratio is given as NaN"):
        assert fit.average_contrast("g", statistic="median")["estimate"].isna().all()
    with pytest.raises(pb.InputError, match="so is the geometric mean"):
        fit.table(statistics="geometric_mean")


def test_auto_takes_the_mixture_only_where_one_part_fails():
    with pytest.warns(pb.PooledBayesWarning, match='"auto" took the mixture family'):
        assert model_of(people_of(0.5)).family == "mixture"
    assert model_of(people_of(80.0)).family == "gengamma"


@pytest.mark.parametrize(("n_pools", "factor"), [(200, 1000), (1000, 40)])
def test_one_outlying_pool_does_not_make_a_mixture(n_pools, factor):
    values = np.random.default_rng(1).lognormal(0, 0.4, (n_pools, 4)).mean(axis=1)
    values[0] /= factor

    assert pb.Model("y ~ 1", pd.DataFrame({"y": values}), size=4).family == "gengamma"


def test_auto_takes_a_mixture_with_zeros_where_a_hurdle_fails():
    table = people_of(0.5, n_pools=240)
    own = table["own"].mask((table["own"] < 5) & (np.arange(len(table)) % 2 == 0), 0)
    table["y"] = own.groupby(table["pool"]).transform("mean")

    with pytest.warns(pb.PooledBayesWarning, match="took the (hurdle|mixture) family"):
        fit = pb.Model("y ~ g", table, pool="pool").fit(**QUICK)

    shares = fit.table("g", statistics="share_above_0")
    assert fit.model.family == "mixture"
    assert np.all(np.abs(shares["estimate"] - [0.625, 0.8]) < 2.5 * shares["sd"])


def test_the_share_of_zeros_is_less_certain_where_no_pool_is_zero():
    table = people_of(0.0, size=12).query("g == 'b' and pool < 160")
    fit = pb.Model("y ~ 1", table, pool="pool", share="volume", family="hurdle").fit(**QUICK)

    own, widened = (fit.table(statistics="share_above_0", discrepancy=d) for d in (False, True))

    assert widened["sd"][0] > np.hypot(own["sd"][0], 0.05)


def test_a_percentile_between_the_parts_is_withheld():
    """With 42% in the upper part, the 58th percentile may lie in either."""
    fit = model_of(people_of(2.0), family="mixture").fit(**QUICK)

    with pytest.warns(pb.PooledBayesWarning, match="between two kinds of people"):
        found = fit.table(statistics=["p25", "p58", "p80"])

    assert found["estimate"].isna().tolist() == [False, True, False]


def test_the_median_of_men_and_women_together_is_withheld_from_pools_of_8(outside):
    """In this study the upper part takes in a seventh of the people from the lower one. Its median
    would be 170 (90 to 240), where the truth is 57."""
    values = pd.read_csv(outside / "data/nhanes_people.csv.gz", usecols=["testosterone"]).dropna()
    rng = np.random.default_rng([*b"testosterone", 11])
    pools = rng.choice(values["testosterone"], (250, 8)).mean(axis=1)
    fit = pb.Model("y ~ 1", pd.DataFrame({"y": pools}), size=8, family="mixture").fit(**QUICK)

    with pytest.warns(pb.PooledBayesWarning, match="between two kinds of people"):
        found = fit.table(statistics=["median", "p95"])

    assert found["estimate"].isna().tolist() == [True, False]


def test_a_widely_spread_lower_part_is_withheld_and_the_share_is_not():
    table = people_of(0.1)
    own = table["own"] * np.where(
        table["own"] < 5, np.random.default_rng(1).lognormal(0, 1.7, len(table)), 1
    )
    table["y"] = own.groupby(table["pool"]).transform("mean")
    fit = pb.Model("y ~ g", table, pool="pool", family="mixture").fit(**QUICK)

    with pytest.warns(pb.PooledBayesWarning, match="withheld"):
        found = fit.table(statistics=["p25", "p95"], above=15)

    assert found["estimate"].isna().tolist() == [True, False, False]


def test_auto_keeps_the_normal_family_where_a_hurdle_cannot_serve():
    with pytest.warns(pb.PooledBayesWarning, match="took the normal family"):
        assert model_of(people_of(0.0), assay_sd=1.0).family == "normal"


@pytest.mark.parametrize("family", ["hurdle", "mixture"])
def test_pools_below_a_limit_enter_as_censored(family):
    table = people_of(0.0 if family == "hurdle" else 2.0, seed=1)
    table = table.assign(below=table["y"] < 20, y=table["y"].clip(20))

    found = model_of(table, family=family, below_limit="below").fit(**QUICK)

    for threshold in (0, 25) if family == "hurdle" else (25,):
        shares = found.table("g", statistics=f"share_above_{threshold}")
        assert np.all(np.abs(shares["estimate"] - list(SHARES.values())) < 3 * shares["sd"])


@pytest.mark.filterwarnings("ignore:These percentiles")
@pytest.mark.parametrize(("lower", "remedy"), [(0.0, "hurdle"), (0.5, "auto")])
def test_the_normal_family_withholds_percentiles_that_it_cannot_give(lower, remedy):
    fit = model_of(people_of(lower), family="normal").fit(**QUICK)

    with pytest.warns(pb.PooledBayesWarning, match=f'withheld as NaN.*family="{remedy}"'):
        table = fit.table("g", above=15)

    assert table["estimate"].isna().tolist() == (table["statistic"] != "mean").tolist()


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("hurdle", lambda y: y - 50, "is negative in the pools"),
        ("gengamma", lambda y: y, 'Otherwise use family="hurdle"'),
    ],
)
def test_values_that_a_family_cannot_produce_are_refused(family, change, message):
    table = people_of(0.0)

    with pytest.raises(pb.InputError, match=message):
        model_of(table.assign(y=change(table["y"])), family=family)


def test_a_plan_from_two_parts_is_made_for_one(fit):
    people = people_of(0.0)[["g"]]

    with pytest.warns(pb.PooledBayesWarning, match="use it for means only"):
        plan = pb.plan_study(
            "y ~ g", people, sizes=3, earlier=fit, table={"by": "g", "statistics": "mean"}, seed=1
        )

    assert_allclose(plan.expected["estimate"], fit.table("g", statistics="mean")["estimate"], 0.2)


@pytest.mark.study
def test_pymc_samples_the_built_model_and_gives_it_back():
    import pymc as pm

    model = model_of(people_of(0.0, n_pools=60), family="hurdle")
    fit = model.fit(**QUICK)

    with model.build():
        trace = pm.sample(200, tune=150, chains=1, random_seed=1, progressbar=False)
        drawn = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)

    own, theirs = (each.table("g", above=15) for each in (fit, model.result(trace)))
    assert np.all(np.abs(own["estimate"] - theirs["estimate"]) <= 0.6 * own["sd"])
    replicas = drawn.posterior_predictive["pool_value"]
    assert_allclose(replicas.mean(), fit.data.pool_value.mean(), rtol=0.1)


@pytest.mark.study
def test_nuts_agrees_with_the_corrected_approximation():
    model = model_of(people_of(2.0, n_pools=60), family="mixture")

    fits = [
        model.fit(1, how, chains=2, draws=400, tune=150, progress=False)
        for how in ("laplace", "nuts")
    ]

    own, theirs = (fit.table("g", above=15) for fit in fits)
    assert np.all(np.abs(own["estimate"] - theirs["estimate"]) < 0.3 * theirs["sd"])
    assert_allclose(own["sd"], theirs["sd"], rtol=0.25)
    with pytest.raises(pb.InputError, match="part is discrete"):
        model.fit(1, latent="sampled", progress=False)
