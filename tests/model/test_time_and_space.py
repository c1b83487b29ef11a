"""ar(), cyclic(by=) and spatial(), and a smooth beyond its data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import expit, j0

import pooled_bayes as pb

QUICK = {"seed": 1, "draws": 100, "progress": False}
START = pd.Timestamp("2024-01-01")  # a Monday


def covariance(model, table, **hyperparameters):
    """That of the last term's prior at these rows, in standard units."""
    spec, phi = model._spec, model._spec.hyperprior.mean.copy()
    block = spec.blocks[-1]
    for name, value in hyperparameters.items():
        phi[spec.where[block.term.name, name]] = value
    precision, design = block.precision(phi), block.term.design(table).toarray()
    return design @ np.linalg.solve(
        np.diag(precision) if precision.ndim == 1 else precision, design.T
    )


def plain(formula, table):
    table = table.assign(y=np.random.default_rng(0).normal(size=len(table)))
    return pb.Model(formula, table, size=4, family="normal")


def test_the_autoregression_is_stationary_and_forgets_across_a_long_gap():
    weeks = np.r_[0, 1, 2, 5, 6, 60, 61]
    table = pd.DataFrame({"date": START + pd.to_timedelta(7 * weeks + [0, 6, 3, 0, 1, 2, 6], "D")})
    later = pd.DataFrame({"date": START + pd.to_timedelta([7 * 63, 7 * 200], "D")})

    found = covariance(
        plain("y ~ ar(date)", table),
        pd.concat([table, later]),
        log_variance=0.3,
        logit_correlation=1,
    )

    lag = np.abs(np.subtract.outer(*[np.r_[weeks, 63, 200]] * 2))
    assert_allclose(found, np.exp(0.3) / (np.exp(-1) + 2) * expit(1) ** lag * (lag < 20), atol=1e-8)


def test_the_spatial_prior_is_whittles_in_real_distance():
    """At 60 degrees north, a degree of longitude is half as long as one of latitude. The literal
    semivariance integrates Whittle's spectrum up to the term's highest wavenumber."""
    km = np.random.default_rng(1).uniform(-20, 20, (60, 2))
    table = pd.DataFrame([179.9, 60] + km / 111.195 * [2, 1], columns=["lon", "lat"])
    model = plain("y ~ spatial(lon, lat)", table.assign(lon=(table["lon"] + 180) % 360 - 180))

    found = covariance(model, table, log_variance=0, log_range=np.log(0.5))

    number, step = np.linspace(0, 23, 400, retstep=True)
    spectrum = 2 * 32 * number / (32 + number**2) ** 2 * step
    distance = cdist(km, km)[..., None] / model._spec.mean.terms[-1].radius
    semivariance = (np.add.outer(*[found.diagonal()] * 2) - 2 * found) / 2
    assert_allclose(semivariance, (1 - j0(distance * number)) @ spectrum, atol=0.07)


def test_turning_the_map_changes_nothing():
    km = np.random.default_rng(1).uniform(-20, 20, (30, 2)) * [1, 0.3]
    turned = 1000 * km @ [[0.6, 0.8], [-0.8, 0.6]] + 5e5
    tables = {
        units: pd.DataFrame(v, columns=["a", "b"]) for units, v in (("km", km), ("m", turned))
    }

    found = [covariance(plain(f'y ~ spatial(a, b, units="{u}")', t), t) for u, t in tables.items()]

    assert_allclose(*found, atol=1e-8)


def surveillance(family):
    """Two species whose seasons differ, a place with a high level, and weeks that depart."""
    rng, n = np.random.default_rng(2), 2500 if family == "binary" else 500
    places, day = rng.uniform(0, 0.3, (40, 2))[rng.integers(40, size=n)], rng.integers(500, size=n)
    table = pd.DataFrame(places + np.array([10, 50]), columns=["lon", "lat"])
    table = table.assign(date=START + pd.to_timedelta(day, "D"), kind=rng.choice(["a", "b"], n))
    level = np.cos(2 * np.pi * day / 365.2425 - 2 * (table["kind"] == "b"))
    level += 1.5 * np.exp(-np.sum((places - 0.1) ** 2, axis=1) / 0.01)
    level += np.convolve(rng.normal(0, 0.25, 80), 0.7 ** np.arange(8))[day // 7]
    truth = {"normal": level, "lognormal": np.exp(level), "binary": expit(level - 3.5)}[family]
    y = {
        "normal": lambda: rng.normal(level, 0.5),
        "lognormal": lambda: truth * rng.lognormal(-0.32, 0.8, (10, n)).mean(axis=0),
        "binary": lambda: 1 * (rng.binomial(10, truth) > 0),
    }[family]()
    return table.assign(y=y), truth


@pytest.mark.parametrize(
    "family", ["normal", pytest.param("lognormal", marks=pytest.mark.slow), "binary"]
)
def test_a_season_by_level_lasting_departures_and_a_map_are_recovered(family, tmp_path):
    table, truth = surveillance(family)
    formula = "y ~ cyclic(date, by=kind) + ar(date) + spatial(lon, lat)"
    options = {"dispersion": "~ 1"} if family != "binary" else {}
    pb.Model(formula, table, size=10, family=family, **options).fit(**QUICK).save(
        tmp_path / "fit.nc"
    )
    fit = pb.load(tmp_path / "fit.nc")

    found = fit.predict(table)
    panels = fit.plot(term="spatial(lon, lat)").figure.axes

    assert (
        np.mean((found["lower"] <= truth.to_numpy()) & (truth.to_numpy() <= found["upper"])) > 0.88
    )
    assert np.corrcoef(found["estimate"], truth)[0, 1] > 0.85
    assert fit.bands["group"].to_numpy().tolist() == ["a", "b"]
    assert [ax.get_title() for ax in panels[:2]] == ["Estimate", "Uncertainty"]
    assert panels[0].get_aspect() == pytest.approx(1 / np.cos(np.radians(50.15)), rel=0.01)
    mesh, *dots = panels[0].collections
    highest = mesh.get_coordinates()[np.unravel_index(mesh.get_array().argmax(), (45, 45))]
    assert_allclose(highest, [10.1, 50.1], atol=0.07)
    assert sum(len(each.get_offsets()) for each in dots) == 40


@pytest.mark.study
def test_nuts_agrees_on_them():
    table = surveillance("binary")[0].iloc[:800]
    formula = "y ~ cyclic(date, by=kind) + ar(date) + spatial(lon, lat)"
    model = pb.Model(formula, table, size=10, family="binary")
    nuts = {"inference": "nuts", "chains": 2, "tune": 300, "draws": 600}

    quick, exact = (
        np.log(model.fit(1, progress=False, **how).draws.predict(table.iloc[:20]))
        for how in ({}, nuts)
    )

    over = ("chain", "draw")
    assert np.abs((quick.mean(over) - exact.mean(over)) / exact.std(over)).max() < 0.2
    assert_allclose(quick.std(over), exact.std(over), rtol=0.15)


def test_a_cycle_by_level_brings_the_levels_heights_and_holds_the_common_cycle():
    table = surveillance("normal")[0]

    spec = plain("y ~ cyclic(date) + cyclic(date, by=kind)", table)._spec

    assert spec.settings["expanded"]["mean"] == ["kind", "cyclic(date, by=kind)"]


def test_any_surface_can_be_a_heat_map():
    table = pd.DataFrame(np.random.default_rng(1).random((300, 2)), columns=["a", "b"])
    table["y"] = np.random.default_rng(2).normal(3 * table["a"] - table["b"], 0.2)
    fit = pb.Model("y ~ s(a, b)", table, size=2, family="normal").fit(**QUICK)

    values = fit.plot(heat_map=True).collections[0].get_array()

    assert_allclose([values[5, -6], values[-6, 5]], [2.5, -0.55], atol=0.25)
    with pytest.raises(pb.InputError, match="two numbers"):
        fit.plot(term="s(a)", heat_map=True)


@pytest.mark.filterwarnings("ignore:The data run")
def test_a_smooth_levels_off_beyond_its_data():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"age": rng.uniform(12, 72, 200)})
    table["y"] = rng.lognormal(table["age"] / 30, 0.3)
    fit = pb.Model("y ~ s(age)", table, size=8, family="lognormal").fit(**QUICK)

    end, near, far, further = fit.predict([table["age"].max(), 73, 100, 1000])["upper"].to_numpy()

    assert end < near < far < further < 2 * end


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("spatial(lat, lon)", "longitude comes first"),
        ("spatial(lon, I(100 * lat))", 'units="m"'),
        ("spatial(lon)", "Write it as spatial"),
        ("ar(date, step=400)", "a shorter step"),
        ("ar(date, step=0.2)", "a longer step"),
        ("ar(kind)", "numbers"),
        ("cyclic(date, by=kind) + cyclic(date, by=lon > 10.1)", "each hold the common cycle"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(pb.InputError, match=message):
        plain(f"y ~ {term}", surveillance("normal")[0])


def test_a_stray_place_is_warned_of():
    table = surveillance("normal")[0]
    table.loc[0, "lon"] = 0

    with pytest.warns(pb.PooledBayesWarning, match="is 0 in 1 place"):
        plain("y ~ spatial(lon, lat)", table)
