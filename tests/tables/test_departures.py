"""A cell's mean may leave the model as far as the cells' own pools show."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import halfcauchy, norm

import pooled_bayes as pb
from pooled_bayes.answers.departures import _draw_sd


def additive_fit(interaction):
    cells = pd.MultiIndex.from_product([list("abc"), list("xyz"), range(60)], names=["g", "h", "n"])
    pools = cells.to_frame(index=False)
    truth = 10 + interaction * ((pools["g"] == "a") & (pools["h"] == "x"))
    pools["y"] = np.random.default_rng(1).normal(truth, 1)
    fit = pb.Model("y ~ g + h", pools, size=4, family="normal").fit(1, "laplace")
    return [fit.table(["g", "h"], statistics="mean", discrepancy=on) for on in (True, False)]


def test_a_cell_that_the_model_misses_is_reached():
    with pytest.warns(pb.PooledBayesWarning, match="For 'a, x'.* contradict the model"):
        on, off = (table.iloc[0] for table in additive_fit(2))

    assert off["upper"] < 11.5
    assert on["lower"] < 12 < on["upper"]


def test_cells_that_fit_hardly_move():
    on, off = additive_fit(0)

    assert np.all(np.abs(on["estimate"] - off["estimate"]) < 0.5 * off["sd"])
    assert np.all((on["sd"] > 0.97 * off["sd"]) & (on["sd"] < 1.25 * off["sd"]))


def test_the_departures_sd_has_its_literal_posterior():
    estimate, variance = np.array([0.3, -0.1, 0.2, 9]), np.array([0.01, 0.02, 0.01, np.inf])

    def density(sd):
        marginal = norm.pdf(estimate[:3], 0, np.sqrt(sd**2 + variance[:3]))
        return halfcauchy.pdf(sd, scale=0.05) * marginal.prod()

    drawn = _draw_sd(estimate, variance, 0.05, 50_000, np.random.default_rng(1))

    mean = (
        quad(lambda sd: sd * density(sd), 0, 20, points=[0.1, 1])[0]
        / quad(density, 0, 20, points=[0.1, 1])[0]
    )
    assert_allclose(drawn.mean(), mean, rtol=0.03)
