"""A sum of analytes on the left of a formula, whose parts may lie below their limits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pooled_bayes as pb
from pooled_bayes.model.observation.base import Summary

QUICK = {"seed": 1, "inference": "laplace", "draws": 100, "progress": False}
WRITTEN = pd.DataFrame(
    {
        "a": ["4", "<1", "<1", "3", "5", "7", ">9"],
        "b": ["2", "6", "<2", "<2", "1.5", "4", "<2"],
    }
)


def study(n_pools=150, seed=0):
    """Part b is a third of the sum, and below its limit of 4 in most pools."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"pool": np.arange(4 * n_pools) // 4, "x": rng.random(4 * n_pools)})
    total = pd.Series(rng.lognormal(1.5 + table["x"], 0.6)).groupby(table["pool"]).transform("mean")
    part = total * rng.uniform(0, 0.6, n_pools).repeat(4)
    table = table.assign(total=total, a=total - part, a_flag=False, b_flag=part < 4)
    return table.assign(b=part.clip(4))


def test_braces_stand_for_a_single_analyte_too():
    table = study()

    data = pb.Model("b ~ x", table, pool="pool", below_limit="{}_flag")._stated.pools

    assert data.pool_below_limit.tolist() == table["b_flag"][::4].tolist()


def test_parts_beyond_a_limit_make_an_interval_or_a_bound():
    data = pb.Model("a + b ~ 1", WRITTEN, size=2)._stated.pools

    assert data.names["response"] == "a + b"
    assert_allclose(data.pool_value, [6, 6.5, 3, 4, 6.5, 11, 9])
    assert_allclose(data.pool_half_width, [0, 0.5, 0, 1, 0, 0, 0])
    assert np.flatnonzero(data.pool_below_limit).tolist() == [2]
    assert np.flatnonzero(data.pool_above_limit).tolist() == [6]


@pytest.mark.parametrize(
    ("family", "law", "location"),
    [("normal", stats.norm(5, 0.8), 5.0), ("lognormal", stats.lognorm(0.8, scale=5), 1.9294379)],
)
def test_an_interval_enters_by_its_probability(family, law, location):
    spec = pb.Model("a + b ~ 1", WRITTEN, size=1, family=family)._spec
    expected = [law.pdf(6), law.cdf(7) - law.cdf(6), law.cdf(3), law.cdf(5) - law.cdf(3)]

    rows = Summary(np.full((1, 1), location), np.full((1, 1), np.log(0.64)))

    assert_allclose(np.exp(spec.observation.pointwise(rows, {})[0, :4]), expected, rtol=1e-3)


def test_the_convolved_interval_is_that_of_simulated_pools():
    table = WRITTEN.loc[WRITTEN.index.repeat(2)].assign(volume=[1.0, 4.0] * 7).reset_index()
    layout = {"pool": "index", "share": "volume", "family": "lognormal"}
    observation = pb.Model("a + b ~ 1", table, **layout)._spec.observation
    pools = np.random.default_rng(1).lognormal(1.2, 1.0, (2_000_000, 2)) @ [0.2, 0.8]
    rows = Summary(np.full((1, 1), 1.7), np.zeros((1, 1)))

    actual = np.exp(observation.pointwise(rows, {})[0, [1, 3]])

    assert observation.refined(rows, {})[0].convolved.which[[1, 3]].all()
    expected = [np.mean((low < pools) & (pools < high)) for low, high in ((6, 7), (3, 5))]
    assert_allclose(actual, expected, rtol=0.007)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gengamma", "normal", "mixture"])
def test_a_fit_of_the_sum_is_near_that_of_the_true_totals(family, tmp_path):
    table, layout = study(), {"pool": "pool", "family": family}
    whole = pb.Model("total ~ x", table, **layout).fit(**QUICK).table(statistics="mean")

    fit = pb.Model("a + b ~ x", table, below_limit="{}_flag", **layout).fit(**QUICK)

    assert (
        abs(fit.table(statistics="mean")["estimate"] - whole["estimate"])[0] < 1.5 * whole["sd"][0]
    )
    mixed = fit.individuals(draws=3).groupby("pool").mean()
    assert (np.abs(mixed - fit.data.pool_value) <= fit.data.pool_half_width + 1e-9).all()
    assert mixed.std("draw").max() > 0.3
    fit.save(tmp_path / "fit.nc")
    assert_allclose(pb.load(tmp_path / "fit.nc").data.pool_half_width, fit.data.pool_half_width)
    assert "in an interval" in repr(fit)


def test_a_batch_takes_sums_and_still_a_column_with_a_plus():
    table = study(40).assign(**{"c+d": lambda t: t["total"], "c+d_flag": False})
    options = {"formula": "~ x", "data": table, "pool": "pool", "below_limit": "{}_flag"}

    listed = pb.fit_batch(["a + b", "c+d"], **options, family="lognormal", draws=50, seed=1)
    named = pb.fit_batch({"both": ["a", "b"]}, **options, family="lognormal", draws=50, seed=1)

    assert [fit.model.formula for fit in listed.values()] == ["a + b ~ x", "`c+d` ~ x"]
    assert_allclose(named["both"].data.pool_half_width, listed["a + b"].data.pool_half_width)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a + a ~ x", {}, "sum of different ones"),
        ("a - b ~ x", {}, "sum of different ones"),
        ("a + b ~ b", {}, "cannot be a term too"),
        ("a + b ~ x", {"below_limit": "b_flag"}, "cannot serve several analytes"),
        ("a + b ~ x", {"below_limit": ["b_flag"]}, "Give one for each"),
        ("a + b ~ x", {"below_limit": "b_flag, a_flag"}, "in the formula's order"),
        ("a + b ~ x", {"replicates": "total"}, "takes no `replicates`"),
        ("a + zero ~ x", {"below_limit": [None, "b_flag"]}, "Give the limits"),
    ],
)
def test_what_cannot_be_summed_is_refused(formula, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.Model(formula, study(20).assign(zero=0.0), pool="pool", **options)


def test_a_limit_in_other_units_draws_a_warning():
    limits = {"below_limit": "a_flag, b_flag", "detection_limit": [None, 40.0]}

    with pytest.warns(pb.PooledBayesWarning, match="'b' lie below its lowest detection limit"):
        pb.Model("a + b ~ x", study(), pool="pool", **limits)


@pytest.mark.study
def test_nuts_with_the_individuals_as_unknowns_agrees():
    import pymc as pm

    table = study(50)
    model = pb.Model("a + b ~ x", table, pool="pool", below_limit="{}_flag", family="lognormal")

    quick, exact = (model.fit(1, latent=how, progress=False) for how in ("auto", "sampled"))
    with model.build():
        pm.set_data(**model.new_data(table.iloc[:40]))
        drawn = pm.sample_posterior_predictive(quick.idata, random_seed=1, progressbar=False)

    own, theirs = quick.coefficients(), exact.coefficients()
    assert (np.abs(own["estimate"] - theirs["estimate"]) < 0.2 * theirs["sd"]).all()
    assert_allclose(own["sd"], theirs["sd"], rtol=0.15)
    assert_allclose(drawn.posterior_predictive["pool_value"].mean(), table["total"].mean(), 0.15)


@pytest.mark.parametrize(("formula", "limit"), [("a + b ~ 1", None), ("a ~ 1", "b")])
def test_parts_or_limits_in_other_units_are_warned_of(formula, limit):
    table = study()
    table.attrs["units"] = {"a": "ng/g", "b": "pg/g"}
    limits = {"below_limit": "b_flag", "detection_limit": limit} if limit else {}

    with pytest.warns(pb.PooledBayesWarning) as caught:
        pb.Model(formula, table, pool="pool", **limits)

    assert any("'a' is in ng/g, but 'b' is in pg/g" in str(each.message) for each in caught)
