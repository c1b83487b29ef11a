import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.smoothing.search import search_bandwidth, warn_on_edge

X = np.linspace(0, 1, 500)


def test_the_deeper_of_two_valleys_is_found():
    def criterion(h):
        return min(np.log(h / 0.5) ** 2, 20 * np.log(h / 0.043) ** 2 - 0.01)

    choice = search_bandwidth(criterion, X)
    assert_allclose(choice.bandwidth, 0.043, rtol=0.01)
    assert not choice.on_edge


def test_the_search_follows_a_falling_criterion_below_its_scan():
    assert_allclose(search_bandwidth(lambda h: np.log(h / 1e-4) ** 2, X).bandwidth, 1e-4, rtol=0.01)


@pytest.mark.parametrize(
    ("criterion", "end", "best"),
    [(lambda h: 1 / h, "upper", 2), (lambda h: h if h > 0.1 else np.nan, "lower", 0.1)],
)
def test_a_minimum_on_the_edge_is_reported(criterion, end, best):
    choice = search_bandwidth(criterion, X)
    assert_allclose(choice.bandwidth, best, rtol=0.01)
    assert "edge" in repr(choice)
    with pytest.warns(pb.PooledBayesWarning, match=f"{end} edge"):
        warn_on_edge(choice)


@pytest.mark.parametrize("name", ["D1", "D4", "peak", "whole-years"])
@pytest.mark.parametrize("design", ["random", "homogeneous"])
@pytest.mark.filterwarnings("ignore:The cross-validation criterion")
def test_no_bandwidth_of_a_fine_grid_does_better(name, design):
    data = pb.simulate(name, design=design, seed=5).data
    fine = pb.select_bandwidth(data, candidates=np.ptp(data.x) * np.geomspace(0.002, 2, 400))
    assert pb.select_bandwidth(data).criterion.min() <= fine.criterion.min() * (1 + 1e-4)


@pytest.mark.parametrize("options", [{"trim": 0.5}, {"candidates": []}, {"candidates": [1, 0]}])
def test_bad_search_options_are_named(options):
    with pytest.raises(pb.InputError, match=next(iter(options))):
        pb.select_bandwidth(pb.simulate(seed=1).data, **options)


def test_the_plot_shows_the_criterion_and_the_choice():
    choice = pb.select_bandwidth(pb.simulate(seed=1).data)
    curve, chosen = choice.plot(Figure().subplots()).lines
    assert_allclose(curve.get_ydata(), choice.criterion)
    assert chosen.get_xdata()[0] == choice.bandwidth
