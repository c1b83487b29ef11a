import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.results.bands import make_bands


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def bands(x, estimate, *, attrs=None, **groups):
    estimate = np.asarray(estimate, dtype=float)
    return make_bands(
        {**groups, "x": x},
        estimate=estimate,
        sd=np.ones_like(estimate),
        level=0.9,
        simultaneous=(estimate - 3, estimate + 3),
        attrs=attrs or {},
    )


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def spans(ax):
    return next(c for c in ax.collections if hasattr(c, "get_segments")).get_segments()


def test_every_layer_is_drawn_from_its_own_numbers():
    names = {"x": "age", "response": "pcb"}
    data = pb.PooledData([1, 4, 2, 3, 3], list("aabbc"), [2, 2, 5, 5, 3], names=names)

    ax = pb.plot_curve(
        bands([3, 1, 2], [30, 10, np.nan]),
        data=data,
        reference=bands([2, 1], [7, 6]),
        truth=lambda x: 2 * x,
    )

    estimate, truth, reference = ax.lines
    assert_allclose(estimate.get_xydata(), [[1, 10], [2, np.nan], [3, 30]])
    assert_allclose(truth.get_ydata(), 2 * truth.get_xdata())
    assert_allclose(reference.get_xydata(), [[1, 6], [2, 7]])
    assert_allclose(spans(ax), [[[1, 2], [4, 2]], [[2, 5], [3, 5]], [[3, 3], [3, 3]]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "pcb")
    assert labels(ax) == [
        "Estimate",
        "90% pointwise band",
        "90% simultaneous band",
        "True curve",
        "Kernel estimate",
        "Pools",
    ]


def test_each_group_gets_a_curve_and_a_colour_on_the_given_axes():
    given = plt.subplots()[1]

    ax = pb.plot_curve(bands([0, 1], [[1, 2], [3, 4]], group=["_f", "m"]), ax=given)

    assert ax is given
    assert_allclose([line.get_ydata() for line in ax.lines], [[1, 2], [3, 4]])
    assert len({line.get_color() for line in ax.lines}) == 2
    assert labels(ax)[:2] == ["_f", "m"]


def test_many_pools_are_thinned_and_the_key_says_so():
    data = pb.simulate(n_people=8000, size=2, seed=1).data

    ax = pb.plot_curve(bands([-2, 2], [0, 0]), data=data)

    assert len(spans(ax)) == 1500
    assert "Pools (1,500 of 4,000)" in labels(ax)


def test_an_outlying_pool_is_marked_at_the_edge_and_a_censored_one_in_place():
    value = np.append(np.linspace(0, 1, 99), 1000)
    data = pb.PooledData(np.arange(100), np.arange(100), value, below_limit=value == 0)

    ax = pb.plot_curve(bands([0, 99], [0, 1]), data=data)

    assert ax.get_ylim()[1] < 10
    assert labels(ax)[-2:] == ["Below the limit", "Above the axis (1)"]


def test_dollar_signs_are_not_read_as_mathematics():
    attrs = {"x_name": r"$\nonsense$", "response_name": "$_^$"}

    ax = pb.plot_curve(bands([0, 1], [[1, 2]], attrs=attrs, group=["$^$"]))

    ax.figure.savefig(io.BytesIO())  # matplotlib raises on any of these as mathematics
    assert ax.get_ylabel() == r"\$_^\$"


def test_bands_over_another_dimension_are_refused():
    with pytest.raises(pb.InputError, match="quantile"):
        pb.plot_curve(bands([0, 1], [[1, 2]], quantile=[0.5]))


def test_days_since_1970_are_shown_as_dates():
    ax = pb.plot_curve(
        bands([19723, 20800], [0, 1], attrs={"x_name": "day (days since 1970-01-01)"})
    )

    assert ax.get_xlabel() == "day"
    assert "2025" in [label.get_text() for label in ax.get_xticklabels()]


def test_what_is_not_bands_or_pools_is_refused():
    study = pb.simulate(n_people=40, seed=1)

    with pytest.raises(pb.InputError, match="got Study"):
        pb.plot_curve(study)
    with pytest.raises(pb.InputError, match="must be a PooledData"):
        pb.plot_curve(bands([1, 2], [1, 2]), data=study)
