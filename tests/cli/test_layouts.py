"""The files that monitoring programmes keep, through the command."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.cli.options import Destination
from pooled_bayes.cli.output import Output

FIT = "fit mussels.csv --x year --response y --inference closed-form --seed 1 --out out"


@pytest.fixture
def mussels(tmp_path):
    """One row a pool, numbered from 1 in each year, around the line 10 − 0.3 (year − 2000)."""
    rng = np.random.default_rng(1)
    year, n = np.repeat(np.arange(2000, 2020), 4), np.tile([5, 25], 40)
    y = 10 - 0.3 * (year - 2000) + rng.normal(0, 2 / np.sqrt(n))
    table = pd.DataFrame({"pool": np.tile([1, 2, 3, 4], 20), "year": year, "n": n, "y": y})
    table = table.assign(sex=list("ffmm") * 20, bay=list("ab") * 40, flag=["D", *[""] * 79])
    table.to_csv(tmp_path / "mussels.csv", index=False)


@pytest.mark.parametrize("layout", ["--pool year --pool pool --pool-size n", "--size n"])
def test_one_row_a_pool_goes_to_a_checked_plot(run, mussels, layout):
    done = run(f"{FIT} {layout}")

    bands = pd.read_csv("out/bands.csv")
    assert (done.code, done.err) == (0, "")
    assert "1,200 people in 80 homogeneous pools of 5 to 25" in done.out
    assert "Check passed" in done.out
    assert "e+03" not in done.out
    assert np.abs((bands["estimate"] - 10 + 0.3 * (bands["x"] - 2000)) / bands["sd"]).max() < 3
    assert Path("out/curve.png").stat().st_size > 10_000


def test_groups_are_crossed(run, mussels):
    assert run(f"{FIT} --size n --group sex --group bay --no-adaptive --draws 50").code == 0
    assert set(pb.load("out/posterior.nc").data.group) == {"f / a", "f / b", "m / a", "m / b"}


def test_remedies_are_given_as_flags(run, mussels):
    smooth = "smooth mussels.csv --x year --response y --size n --bandwidth 5 --out out"

    assert "--pool year --pool pool" in run(f"{FIT} --pool pool --size n").err
    assert "give --pool-size" in run(FIT).err
    assert "--code D=MEANING" in run(f"{smooth} --below-limit flag").err
    assert "WORD=MEANING" in run(f"{smooth} --below-limit flag --code D").err
    assert "1 pool below it" in run(f"{smooth} --below-limit flag --code D=below").err


def test_a_file_of_an_earlier_run_is_pointed_out(run, mussels):
    Path("out").mkdir()
    for name in ("posterior.nc", "bands.csv"):
        Path("out", name).touch()

    done = run("smooth mussels.csv --x year --response y --size n --out out --overwrite")

    assert "also holds 'posterior.nc' from an earlier run" in done.err


@pytest.mark.parametrize("separator", ",;\t")
def test_a_label_stays_text_whichever_mark_splits_the_cells(tmp_path, separator):
    labels = ["x;=1+1", "x\t@A1", 'x;"=1', "x\n=1+1", "a;b"]

    output = Output(Destination(tmp_path), "t.csv")
    output.table("t.csv", pd.DataFrame({"y": 1.5, "g;+A1": labels}))
    output.publish()

    with (tmp_path / "t.csv").open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.strip('" ').startswith(("=", "@", "+"))]
    assert '"a;b"' in (tmp_path / "t.csv").read_text()
