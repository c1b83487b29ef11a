"""A curve is drawn where its group has data, and draws belong to their own fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb


@pytest.fixture(scope="module")
def table():
    rng, sex = np.random.default_rng(1), np.array(["f", "m"] * 100)
    age = rng.uniform(12, np.where(sex == "f", 40, 80))
    return pd.DataFrame({"sex": sex, "age": age, "y": 10 + 0.1 * age + rng.normal(0, 0.3, 200)})


def fit(formula, table, **options):
    return pb.Model(formula, table, **{"size": 5, "family": "normal", **options}).fit(1, "laplace")


@pytest.mark.parametrize("terms", ["s(age, by=sex)", "age * sex"])
def test_a_woman_older_than_all_women_is_warned_of(table, terms):
    found, woman = fit(f"y ~ {terms}", table), {"sex": "f", "age": 75}

    found.predict({"sex": ["f", "m"], "age": [35, 75]})
    for ask in (
        lambda: found.predict(woman),
        lambda: found.contrast(woman, woman | {"sex": "m"}),
        lambda: found.table(statistics="mean", population=woman),
    ):
        with pytest.warns(pb.PooledBayesWarning, match="For sex 'f' the data run from 12.* at 75"):
            ask()


def test_each_groups_curve_is_drawn_over_its_own_range(table):
    found = fit("y ~ s(age, by=sex)", table)

    for ax in (found.plot(), found.plot(term="s(age, by=sex)")):
        ends = [x[np.isfinite(y)].max() for x, y in (line.get_data() for line in ax.lines[:2])]
        assert_allclose(ends, [40, 80], atol=1)
    for ask in (lambda: found.predict([75]), lambda: found.difference(group=("f", "m"))):
        with pytest.warns(pb.PooledBayesWarning, match="For sex 'f'"):
            ask()


def test_a_number_that_is_also_a_factor_is_drawn_at_its_values(table):
    years = table.assign(year=2005 + 2 * (table.index // 2 % 4))

    found = fit("y ~ year + C(year):age", years)

    assert list(found.summarize("year")["x"]) == [2005, 2007, 2009, 2011]


@pytest.mark.parametrize("hours", [0, 60])
@pytest.mark.parametrize(("terms", "days"), [("cyclic(date)", 365), ("s(date)", 1065)])
def test_monthly_visits_leave_no_gap(terms, days, hours):
    rng, visits = np.random.default_rng(1), pd.date_range("2020-01-01", periods=36, freq="MS")
    dates = np.repeat(visits, 10) + pd.to_timedelta(14 * 24 + rng.uniform(0, hours, 360), "h")
    pools = pd.DataFrame({"date": dates, "y": rng.random(360) < 0.3})

    x, drawn = fit(f"y ~ {terms}", pools, family="binary").plot().lines[0].get_data()

    assert np.isfinite(drawn).all()
    assert np.ptp(x) == pytest.approx(days, abs=4)


def draws_of(table, formula="y ~ age"):
    return fit(formula, table).idata.posterior["coefficient"].sel(term="age").to_numpy().ravel()


def test_fits_with_one_seed_are_independent_unless_they_are_the_same(table):
    other = table.assign(y=table["y"] + np.random.default_rng(2).normal(0, 0.3, 200))
    first = draws_of(table)

    for second in (draws_of(other), draws_of(table.assign(z=table["y"]), "z ~ age")):
        assert abs(np.corrcoef(first, second)[0, 1]) < 0.08
    assert_allclose(draws_of(table.assign(y=1000 * table["y"]), "y~age"), 1000 * first, rtol=1e-4)


def test_so_are_those_of_the_other_front_ends():
    studies = [pb.simulate("D2", n_people=200, seed=k).data for k in (1, 2)]

    entropy = {pb.fit(s, inference="laplace", draws=10, seed=1).options["entropy"] for s in studies}

    assert len(entropy) == 2
