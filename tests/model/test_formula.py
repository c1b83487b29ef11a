"""Formulas give the designs that they state, and refuse what they cannot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.model.formulas.parsing import parse


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.uniform(1, 5, 240), "z": rng.normal(size=240)})
    table["g"], table["h"] = rng.choice(list("abc"), 240), rng.choice(["f", "m"], 240)
    table["year"], table["pool"] = rng.choice([2005, 2011, 2015], 240), np.arange(240) // 2
    table["mg/dL"], table["twice"] = table.z + rng.normal(size=240), 2 * table.x
    table["y"] = rng.lognormal(size=120)[table.pool]
    return table


def state(formula, people, **options):
    return pb.Model(formula, people, **{"pool": "pool", "family": "normal", **options})


COLUMNS = {
    "x": {"x": "x"},
    "g": {"g[b]": "g == 'b'", "g[c]": "g == 'c'"},
    "C(g, ref='c')": {"g[a]": "g == 'a'", "g[b]": "g == 'b'"},
    "C(year, ref=2011)": {"year[2005]": "year == 2005", "year[2015]": "year == 2015"},
    "x * h": {"x": "x", "h[m]": "h == 'm'", "x:h[m]": "x * (h == 'm')"},
    "x:h": {"x:h[f]": "x * (h == 'f')", "x:h[m]": "x * (h == 'm')"},
    "log(x) + I(x ** 2 / 10)": {"log(x)": "log(x)", "I((x ** 2) / 10)": "x ** 2 / 10"},
    "I(-x > -2) + I(g == 'b')": {"I((-x) > (-2))": "x < 2", "I(g == 'b')": "g == 'b'"},
    "cut(x, 2, 4)": {"x[2 to <4]": "2 <= x < 4", "x[4+]": "x >= 4"},
    "scale(x)": {"scale(x)": "(x - x.mean()) / x.std()"},
    "`mg/dL`": {"mg/dL": "`mg/dL`"},
}


@pytest.mark.parametrize("terms", COLUMNS)
def test_linear_terms_have_the_literal_columns(people, terms):
    linear = state(f"y ~ {terms}", people)._spec.mean.terms[0]
    expected = [
        people.eval(code, engine="python").astype(float) for code in COLUMNS[terms].values()
    ]

    assert linear.names == ["Intercept", *COLUMNS[terms]]
    assert_allclose(linear.design(linear._context.table).toarray()[:, 1:], np.transpose(expected))


@pytest.mark.parametrize("terms", ["g:h", "g * h", "g / h", "g + g:h", "(g + h) ** 2"])
def test_any_way_to_cross_two_factors_has_one_coefficient_for_each_cell(people, terms):
    assert state(f"y ~ {terms}", people)._spec.mean.width == 6


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("1", set()),
        ("s(x) + s(z)", {"s(x)", "s(z)"}),
        ("s(x) + s(x, by=h)", {"s(x, by=h)", "h"}),
        ("s(x, by=g:h)", {"s(x, by=g:h)", "g:h"}),
        ("s(x, by=g:h) + g", {"s(x, by=g:h)", "g", "h", "g:h"}),
        ("s(x, by=z)", {"s(x, by=z)", "s(x)", "z"}),
        ("s(x, z)", {"s(x, z)", "s(x)", "s(z)"}),
        ("(1 | g / h)", {"(1 | g)", "(1 | g:h)"}),
        ("(x | year)", {"(1 | year)", "(x | year)"}),
    ],
)
def test_a_term_brings_its_lower_order_terms(people, terms, expected):
    spec = state(f"y ~ {terms}", people)._spec

    assert {name for term in spec.mean.terms for name in term.effects} == expected


def test_a_categorical_keeps_its_first_level_as_the_reference(people):
    ordered = people.assign(g=pd.Categorical(people.g, ["unused", "c", "a", "b"]))

    model = state("y ~ g", ordered)

    assert "g: against c" in str(model)
    assert model.fit(1, draws=20).coefficients().attrs["references"] == "g: c"


def test_a_model_prints_its_terms_family_link_and_priors(people):
    text = str(state("y ~ s(x, by=h) + offset(z) + (1 | g)", people, family="gamma"))

    for part in (
        "gamma, log link",
        "s(x, by=h)",
        "h: against f",
        "offset(z)",
        "Priors",
        "~ s(x) + h",
    ):
        assert part in text


def test_the_default_dispersion_parses_for_any_names(people):
    odd = people.rename(columns={"x": "âge (y)", "g": "_g", "h": "a.b"})

    model = state("y ~ s(log(`âge (y)`)) + C(`_g`, ref='b') + `a.b`", odd)

    assert set(parse(model.dispersion, response=False).columns) == {"âge (y)", "_g", "a.b"}


REFUSED = {
    "y ~ xx": "xx",
    "y ~ x +": "cannot be read",
    "y ~ x z": "cannot be read",
    "y ~ x ^ 2": r"I\(x \*\* 2\)",
    "x + z": "no response",
    "log(y) ~ x": 'family="lognormal"',
    "y ~ 0 + g": "removes the intercept",
    "y ~ y": "is the response",
    "y ~ eval('1')": "cannot call 'eval'",
    "y ~ os.system(x)": "cannot call 'os.system'",
    "y ~ log(z)": "not a finite number",
    "y ~ log(g)": "needs numbers",
    "y ~ s(g)": "needs numbers",
    "y ~ s(x):g": r"s\(x, by=g\)",
    "y ~ s(x, k=5)": "Write it as",
    "y ~ s(x, x)": "twice",
    "y ~ s(x, bandwidth=-1)": "`bandwidth`",
    "y ~ s(x, by=g) + s(x, by=h)": "cross the",
    "y ~ s(I(x > 2))": "3 distinct values",
    "y ~ C(g, ref='d')": "Choose one of 'a', 'b', 'c'",
    "y ~ C(g, ref=b)": "b",
    "y ~ x + twice": "cannot tell the effect of 'twice'",
    "y ~ s(x) + x": "cannot tell the effect of 'x'",
    "y ~ I(x > 9)": "throughout",
    "y ~ C(x)": "more than 200 columns",
    "y ~ s(x, by=C(pool))": "2 to 30 groups",
    "y ~ (g | h)": "needs numbers",
    "y ~ " + " * ".join(f"I(x > {k})" for k in range(30)): "more than 100 terms",
    "y ~ " + "(" * 900 + "x" + ")" * 900: "cannot be read",
}


@pytest.mark.parametrize("formula", REFUSED, ids=lambda formula: formula[:30])
def test_a_bad_formula_is_refused_with_the_cause(people, formula):
    with pytest.raises(pb.InputError, match=REFUSED[formula]):
        state(formula, people)


def test_values_that_cannot_be_fitted_are_refused(people):
    with pytest.raises(pb.InputError, match=r"is 4\.2 in every pool"):
        state("y ~ x", people.assign(y=4.2))
    with pytest.raises(pb.InputError, match="wrong units"):
        state("y ~ x", people.assign(y=1e200 * people.y), family="lognormal").fit(1)


def test_a_random_effect_of_half_a_pools_label_is_warned_of(people):
    stacked = people.assign(survey=people.pool // 60, pool=people.pool % 60)

    with pytest.warns(pb.PooledBayesWarning, match=r"\(1 \| survey:pool\)"):
        state("y ~ (1 | pool)", stacked, pool=["survey", "pool"])


def test_a_column_that_pooling_cancels_is_refused(people):
    signs = people.assign(w=np.tile([1.0, -1.0], 120))

    with pytest.raises(pb.InputError, match="cannot tell the effect of 'w'"):
        state("y ~ w", signs)


@pytest.mark.parametrize("family", ["auto", "normal"])
def test_test_results_under_a_continuous_family_are_refused(people, family):
    with pytest.raises(pb.InputError, match='family="binary"'):
        state("y ~ x", people.assign(y=people.pool % 2), family=family)


@pytest.mark.parametrize(
    ("dispersion", "message"),
    [("~ (1 | g)", "plain term"), ("~ s(x, by=g)", "Write it as"), ("~ C(pool)", "limit is 60")],
)
def test_a_bad_dispersion_is_refused(people, dispersion, message):
    with pytest.raises(pb.InputError, match=message):
        state("y ~ x", people, dispersion=dispersion)


def test_too_many_coefficients_are_refused_before_any_is_fitted():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"g": np.arange(8000) % 4000, "pool": np.arange(8000) // 2})

    with pytest.raises(pb.InputError, match=r"limit is 3,000.*\(1 \| g\)"):
        state("y ~ (1 | g)", table.assign(y=rng.normal(size=4000)[table.pool]))
