"""Labels and units, from their sources to plots and reports; and how curves are laid out."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

import pooled_bayes as pb

# The shared table's lowest values are a limit, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore:.*its lowest value")
OPTIONS = {"pool": "pool", "family": "lognormal"}
DESCRIBED = {"pcb": "PCB-153 (pg/g)", "age": "Age (at exam)"}


def captions_of(data, formula="pcb ~ age", **more):
    return pb.Model(formula, data, **OPTIONS, **more)._stated.pools.captions


def test_they_reach_plots_and_reports_and_are_saved(people, tmp_path):
    given = {"labels": {"pcb": "PCB $153$", "age": "Age"}, "units": {"pcb": "pg/g", "age": "years"}}
    model = pb.Model("pcb ~ age", people, **OPTIONS, **given)
    model.fit(1, "laplace", draws=50).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")

    ax, page = fit.plot(), fit.report(tmp_path / "r.html").read_text(encoding="utf-8")

    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age (years)", r"PCB \$153\$ (pg/g)")
    assert "pg/g (95% credible interval" in page
    assert "as age rose by 1 year." in page
    assert ">Age (years)</td>" in page
    assert fit.bands.attrs["x_name"] == "age"
    with pytest.raises(pb.InputError, match="`units` must give text for each column"):
        captions_of(people, units="pg/g")


@pytest.mark.parametrize("ending", ["dta", "sav", "xpt", "parquet"])
def test_a_labelled_file_supplies_them(people, ending, tmp_path):
    table, path = people[["pool", "age", "pcb"]].copy(), tmp_path / f"study.{ending}"
    if ending == "dta":
        table.to_stata(path, variable_labels=DESCRIBED, write_index=False)
    elif ending == "parquet":
        pytest.importorskip("pyarrow")
        table.attrs["labels"] = DESCRIBED
        table.to_parquet(path)
    else:
        writer = pytest.importorskip("pyreadstat")
        more = {"file_format_version": 5} if ending == "xpt" else {}
        write = writer.write_xport if ending == "xpt" else writer.write_sav
        write(table, str(path), column_labels=DESCRIBED, **more)

    found = captions_of(path, labels={"age": "Age"})

    assert (found.label("pcb"), found.units["pcb"]) == ("PCB-153", "pg/g")
    assert (captions_of(path).axis("age"), found.axis("age")) == ("Age (at exam)", "Age")


def test_the_nhanes_loader_supplies_them_until_a_column_is_rescaled():
    people = pb.datasets.nhanes_pooled().dropna()

    total = captions_of(people, "pcb153 + dde ~ age")
    rescaled = captions_of(people.assign(dde=people["dde"] / 1000), "dde ~ age")

    assert total.axis("pcb153 + dde") == "PCB 153 + p,p'-DDE (pg/g serum)"
    assert (rescaled.axis("dde"), rescaled.axis("age")) == ("dde", "Age (years)")


@pytest.mark.parametrize("by", ["C(year)", "cut(year, 2001, 2005)", "dose"])
def test_ordered_levels_run_from_light_to_dark(people, by):
    dose = pd.cut(people["year"], 3, labels=["low", "middle", "high"])
    model = pb.Model(f"pcb ~ s(age, by={by})", people.assign(dose=dose), **OPTIONS)

    lines = model.fit(1, "laplace", draws=20).plot().lines

    assert len(lines) > 2
    assert np.all(np.diff([sum(to_rgb(line.get_color())) for line in lines]) < 0)


def test_crossed_groups_are_overlaid_within_panels(people):
    table = people.assign(
        a=np.where(people["pool"] % 2, "m", "f"), b=np.array(list("pqr"))[people["pool"] % 3]
    )
    fit = pb.Model("pcb ~ s(age, by=a:b)", table, **OPTIONS).fit(1, "laplace", draws=20)

    axes = fit.plot().figure.axes

    assert [ax.get_title() for ax in axes] == list("pqr")
    assert len({tuple(line.get_color() for line in ax.lines) for ax in axes}) == 1
    drawn = fit.bands["estimate"].sel(group="m, q")
    assert np.nanmax(axes[1].lines[1].get_ydata() - drawn) == pytest.approx(0)
    assert len(fit.plot(panels=False).figure.axes) == 1


@pytest.mark.parametrize("days", [20, 135, 400])
def test_dates_do_not_collide(days):
    pools = pd.DataFrame({"date": pd.date_range("2020-05-20", periods=days), "n": 10})
    pools["positive"] = np.arange(days) % 3 == 0
    fit = pb.Model("positive ~ date", pools, size="n", family="binary").fit(1, draws=20)

    ax = fit.plot()

    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 2
    assert min(right.x0 - left.x1 for left, right in itertools.pairwise(boxes)) > 5
