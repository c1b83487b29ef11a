import errno
import io
import os
import sys
from pathlib import Path

import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.cli.options import Destination
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say

STUDY = "study.csv --x age --response pcb --pool vial"


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "bands.csv").write_text("earlier")
    return tmp_path / "out" / "bands.csv"


def test_earlier_results_are_replaced_only_on_request(run, study, earlier):
    refused = run(f"smooth {STUDY} --out out")
    assert (refused.code, earlier.read_text()) == (2, "earlier")
    assert "--overwrite" in refused.err

    assert run(f"smooth {STUDY} --out out --overwrite").code == 0
    assert earlier.read_text().startswith("x,estimate,sd,lower,upper")


@pytest.mark.parametrize("out", ["study.csv", "study.csv/inside", "blocked"])
def test_an_unusable_folder_is_refused_before_sampling(run, study, monkeypatch, out):
    monkeypatch.setattr(pb, "fit", lambda *_, **__: pytest.fail("it sampled"), raising=False)
    Path("blocked/curve.png").mkdir(parents=True)

    done = run(f"fit {STUDY} --out {out} --overwrite")

    assert done.code == 2
    assert "--out" in done.err


def test_a_full_disk_gets_a_message_and_spares_the_earlier_file(run, study, earlier, monkeypatch):
    def no_room(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", no_room)

    done = run(f"smooth {STUDY} --out out --overwrite")

    assert (done.code, earlier.read_text()) == (1, "earlier")
    assert "No space left" in done.err


def test_a_spreadsheet_will_not_run_a_label(tmp_path):
    labels = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "-2", "a=b"]

    output = Output(Destination(tmp_path), "t.csv")
    output.table("t.csv", pd.DataFrame({"=x": labels, "y": -1.5}))
    output.publish()

    written = pd.read_csv(tmp_path / "t.csv")
    assert list(written["'=x"]) == ["'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "-2", "a=b"]
    assert (written["y"] == -1.5).all()


def test_the_terminal_shows_markup_and_escape_codes_as_text(capsys):
    say("[red]a[/red] \x1b[2J")

    assert capsys.readouterr().out == "[red]a[/red] \\x1b[2J\n"


def test_a_terminal_without_the_letters_does_not_stop_the_command(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))

    say("é ≤")

    assert sys.stdout.buffer.getvalue().strip() == b"\xe9 \\u2264"


def test_letters_that_the_font_lacks_get_one_plain_warning(run, study):
    Path("study.csv").write_bytes(Path("study.csv").read_bytes().replace(b"age", "年齢".encode()))

    done = run("smooth study.csv --x 年齢 --response pcb --pool vial --bandwidth 9 --out out")

    assert (done.code, done.err.count("\n")) == (0, 1)
    assert "the font lacks some letters" in done.err


FIT = f"fit {STUDY} --inference laplace --draws 20 --out out"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_ctrl_c_leaves_the_earlier_run_whole_and_keeps_the_new_fit(run, study, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    run(f"{FIT} --seed 1")
    before = contents("out")
    monkeypatch.setattr(pb.Result, "report", interrupt)

    done = run(f"{FIT} --seed 2 --overwrite")

    assert done.code != 0
    assert contents("out") == before
    assert pb.load(done.err.split("kept as ")[1].split()[0]).options["seed"] == 2


def test_the_slower_of_two_runs_into_one_folder_keeps_its_fit_elsewhere(run, study, monkeypatch):
    def overtaken(result, path):
        Path("out").mkdir()
        Path("out/posterior.nc").write_text("the other run's")
        path.write_text("a report")

    monkeypatch.setattr(pb.Result, "report", overtaken)

    done = run(f"{FIT} --seed 2")

    assert done.code == 2
    assert "Another run" in done.err
    assert contents("out") == {"posterior.nc": b"the other run's"}
    assert pb.load(next(Path().glob("out-unfinished-*/posterior.nc"))).options["seed"] == 2


def test_a_new_fit_sets_aside_what_was_made_from_the_earlier_one(run, study):
    Path("out").mkdir()
    for name in ("posterior.nc", "coefficients.csv", "notes.txt"):
        Path("out", name).write_text("earlier")

    done = run(f"{FIT} --overwrite")

    kept = {name for name, content in contents("out").items() if content == b"earlier"}
    assert kept == {"coefficients.csv.stale", "notes.txt"}
    assert ".stale" in done.err
