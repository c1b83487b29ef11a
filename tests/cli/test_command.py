import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.checks.parts import Part
from pooled_bayes.cli import demo_nhanes
from pooled_bayes.cli.main import app

STUDY = "study.csv --x age --response pcb --pool vial --out out"
QUICK = "--inference closed-form --draws 200 --seed 3"
COMMANDS = [command.callback.__name__ for command in app.registered_commands]


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_the_module_runs_and_starts_without_the_numerical_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "pooled_bayes", "--version"]

    done = subprocess.run(command, capture_output=True, text=True, check=True)

    assert done.stdout == f"pooled-bayes {pb.__version__}\n"
    assert "numpy" not in done.stderr


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_gives_examples(run, command):
    done = run(f"{command} --help")

    assert done.code == 0
    assert f"  pooled-bayes {command}" in done.out.split("Examples:")[1]


def test_fit_writes_and_prints_what_the_library_gives(run, study):
    done = run(f"fit {STUDY} {QUICK} --grid 20,40,60 --level 0.8")

    expected = pb.fit(
        study, inference="closed-form", draws=200, seed=3, grid=[20, 40, 60], level=0.8
    ).bands
    assert (done.code, done.err) == (0, "")
    table = pd.read_csv("out/bands.csv")
    for name in ["x", *expected.data_vars]:
        assert_allclose(table[name], expected[name], rtol=1e-5)
    saved = pb.load("out/posterior.nc")
    assert_allclose(saved.bands["estimate"], table["estimate"])
    assert "homogeneous" in done.out
    assert str(saved.check()) in done.out
    assert is_png("out/curve.png")


def test_a_failed_check_is_loud_but_the_results_are_kept(run, study, monkeypatch):
    failed = Part(name="Agreement", passed=False, finding="Far off.", figures={})
    monkeypatch.setattr("pooled_bayes.checks.whole.check_mean", lambda posterior: failed)

    done = run(f"fit {STUDY} {QUICK}")

    assert done.code == 0
    assert "THE CHECK FAILED" in done.err
    assert len(list(Path("out").iterdir())) == 4
    assert "FAILED its check" in Path("out/report.html").read_text(encoding="utf-8")


def test_smooth_passes_its_options_on(run, study):
    options = "--method average --degree 2 --kernel gaussian --bandwidth 6 --derivative 1"

    done = run(f"smooth {STUDY} {options} --grid 20:60:3")

    expected = pb.smooth(
        study, "average", degree=2, kernel="gaussian", bandwidth=6, derivative=1, grid=[20, 40, 60]
    )
    assert (done.code, done.err) == (0, "")
    assert_allclose(pd.read_csv("out/bands.csv")["estimate"], expected["estimate"])
    assert f"{float(expected['estimate'][0]):.4g}" in done.out
    assert is_png("out/curve.png")


def test_smooth_takes_survey_weights(run, study):
    weight = np.where(study.pool_index % 2, 1.0, 5.0)
    pd.read_csv("study.csv").assign(w=weight).to_csv("study.csv", index=False)

    done = run(f"smooth {STUDY} --weight w --interval plain --bandwidth 12")

    weighted = pb.PooledData(study.x, study.pool, study.response, weight=weight)
    expected = pb.smooth(weighted, bandwidth=12, interval="plain")
    assert (done.code, done.err) == (0, "")
    assert_allclose(pd.read_csv("out/bands.csv")["upper"], expected["upper"])
    assert not np.allclose(expected["estimate"], pb.smooth(study, bandwidth=12)["estimate"])


def test_the_demo_recovers_its_curve_and_leaves_a_table_to_try(run):
    done = run("demo --inference closed-form --draws 200")

    bands = pd.read_csv("demo/bands.csv")
    truth = pb.simulate("puberty", background=15).truth(bands["x"])
    assert done.code == 0
    assert (bands["estimate"] - truth).abs().mean() < 0.1 * (truth.mean() - 15)
    assert pb.read_pools("demo/study.csv", x="age", response="concentration", pool="pool").n_pools
    assert is_png("demo/curve.png")
    assert done.err == ""
    assert min(bands["lower"].min(), pd.read_csv("demo/study.csv")["concentration"].min()) > 0
    assert "Methods" in Path("demo/report.html").read_text(encoding="utf-8")


@pytest.mark.study
def test_the_demo_on_real_pools_passes_both_checks_without_a_warning(run):
    done = run("demo --nhanes")

    assert done.code == 0
    assert done.out.count("Check passed") == 2
    assert "Warning" not in done.err
    assert pd.read_csv("demo/table.csv")["lower"].min() > 0
    assert pb.load("demo/individuals.nc").options["latent"] == "sampled"
    assert is_png("demo/individuals.png")

    again = run("demo --nhanes --overwrite")

    assert again.code == 0
    assert "Warning" not in again.err


@pytest.mark.slow
def test_the_demo_on_real_pools_starts_with_the_readmes_table(run, monkeypatch):
    monkeypatch.setattr(demo_nhanes, "_sample", lambda *_: None)

    done = run("demo --nhanes")

    means = pd.read_csv("demo/table.csv").query("statistic == 'mean'")["estimate"]
    assert (done.code, done.err) == (0, "")
    assert_allclose(means, [18, 32, 122, 272], rtol=0.03)
    assert "The fit passed" in Path("demo/report.html").read_text(encoding="utf-8")


def test_the_demo_on_real_pools_refuses_the_options_of_a_simulation(run):
    assert "--people is for a simulated study" in run("demo --nhanes --people 100").err


def test_a_warning_is_one_plain_line(run, study):
    with Path("study.csv").open("a") as file:
        file.write("33,spilt,\n")

    done = run(f"smooth {STUDY}")

    assert done.code == 0
    assert done.err == "Warning: Left out 1 pool (1 person) with no value of 'pcb': pool 'spilt'.\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--x aeg", "Did you mean 'age'? Its columns are 'age', 'vial', 'pcb'."),
        ("--grid 1:2", "--grid must be"),
        ("--bandwidth wide", "bandwidth"),
        ("--level 95", "--level must lie between 0 and 1"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(run, study, options, message):
    done = run(f"smooth {STUDY} {options}")

    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err
    assert not Path("out").exists()


def test_the_readers_options_reach_both_tables_and_dates_come_out_as_dates(run):
    people = [f"{day:02}/02/2024;{(day + 1) // 2}" for day in range(1, 13)]
    assays = [f"{pool};2;{2 * pool},000" for pool in range(1, 7)]
    Path("people.csv").write_text("\n".join(["day;vial", *people]))
    Path("lab.csv").write_text("\n".join(["sample;n;pcb", *assays]))
    line = (
        "smooth people.csv --assays lab.csv --assay-pool sample --pool-size n --totals --x day "
        "--response pcb --pool vial --decimal . --bandwidth 9 --grid 2024-02-06 --out out"
    )

    assert 'Set --date-order "dmy"' in run(line).err
    done = run(f"{line} --date-order dmy")

    table = pd.read_csv("out/bands.csv")
    assert (table["date"][0], table["estimate"][0]) == ("2024-02-06", pytest.approx(3250))
    assert "2024-02-06" in done.out


def test_ctrl_c_ends_quietly(run, study, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(pb, "fit", interrupted, raising=False)

    assert run(f"fit {STUDY}").code == 130
    assert not Path("out").exists()
