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


def skewed_pools():
    value = np.geomspace(5, 900, 60)
    return pb.PooledData(np.arange(60), np.arange(60), value)


@pytest.mark.parametrize("afterwards", [False, True])
def test_a_log_axis_spans_the_pools_though_the_band_crosses_zero(afterwards):
    # The lower limits pass through 1e-9 on their way below 0.
    curve = bands([0, 1, 2, 59], [2.5, 3 + 1e-9, 20, 700])

    ax = pb.plot_curve(curve, data=skewed_pools(), log=not afterwards)
    if afterwards:
        assert ax.get_ylim()[0] < -0.5
        ax.set_yscale("log")

    bottom, top = ax.get_ylim()
    assert ax.get_yscale() == "log"
    assert 0.4 < bottom < 2.5
    assert 900 < top < 2000


def test_what_a_log_axis_cannot_show_is_marked_warned_of_or_refused():
    data = pb.PooledData([0, 1, 2], [0, 1, 2], [0.0, 5.0, 6.0])

    assert "Below the axis (1)" in labels(pb.plot_curve(bands([0, 2], [5, 6]), data=data, log=True))
    with pytest.warns(pb.PooledBayesWarning, match="hides 1 of the curve's 2"):
        pb.plot_curve(bands([0, 2], [-1, 6]), log=True)
    with pytest.raises(pb.InputError, match="nowhere above 0"):
        pb.plot_curve(bands([0, 2], [-1, 0]), log=True)


def test_a_second_curve_on_the_same_axes_keeps_the_first_in_view():
    ax = pb.plot_curve(bands([0, 1], [100, 200]))

    pb.plot_curve(bands([0, 1], [10, 20]), ax=ax)

    assert_allclose(ax.dataLim.intervaly, [7, 203])


def test_the_pools_and_the_kernel_estimate_can_be_switched_off():
    curve = bands([0, 59], [5, 9])

    ax = pb.plot_curve(
        curve, data=skewed_pools(), reference=curve, pools=False, kernel_estimate=False
    )

    assert labels(ax) == ["Estimate", "90% pointwise band", "90% simultaneous band"]
    assert (len(ax.lines), len(ax.collections)) == (1, 2)
    assert ax.get_ylim()[1] < 13


def test_many_groups_get_a_panel_each_with_their_own_pools():
    names, heights = list("abcdefgh"), 10.0 * np.arange(1, 9)
    data = pb.PooledData(
        np.tile([0, 1], 8), np.repeat(names, 2), heights.repeat(2), group=np.repeat(names, 2)
    )

    ax = pb.plot_curve(bands([0, 1], np.c_[heights, heights], group=names), data=data)
    ax.set_yscale("log")

    assert [panel.get_title() for panel in ax.figure.axes] == names
    for panel, height in zip(ax.figure.axes, heights, strict=True):
        assert_allclose(panel.lines[0].get_ydata(), height)
        assert_allclose(spans(panel), [[[0, height], [1, height]]])
        assert (panel.get_yscale(), panel.get_ylim()) == ("log", ax.get_ylim())


def test_colours_do_not_repeat_in_one_panel():
    many = bands([0, 1], np.ones((40, 2)), group=np.arange(40))

    ax = pb.plot_curve(many, reference=bands([0, 1], [1, 1]), ax=plt.subplots()[1])

    assert len({line.get_color() for line in ax.lines}) == 41
    with pytest.raises(pb.InputError, match="Leave one out"):
        pb.plot_curve(many, ax=ax, panels=True)


@pytest.mark.parametrize(("name", "start"), [("a.pdf", b"%PDF"), ("a.SVG", b"<?xml")])
def test_a_figure_is_saved_in_the_format_of_its_name(tmp_path, name, start):
    pb.plot_curve(bands([0, 1], [1, 2]), save=tmp_path / name)

    assert (tmp_path / name).read_bytes().startswith(start)
    assert b"/Type3" not in (tmp_path / name).read_bytes()


def test_a_failed_save_leaves_the_earlier_figure(tmp_path):
    path, ax = tmp_path / "a.pdf", plt.subplots()[1]
    path.write_text("earlier")
    ax.set_title(r"$\nonsense$")

    with pytest.raises(ValueError, match="nonsense"):
        pb.plot_curve(bands([0, 1], [1, 2]), ax=ax, save=path)
    with pytest.raises(pb.InputError, match=r"ends in \.pdf"):
        pb.plot_curve(bands([0, 1], [1, 2]), save=tmp_path / "a.docx")

    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
