"""Everything here runs on one real cluster of two processes, on the loopback interface."""

import io
import os
import socket
import sys
from functools import partial
from pathlib import Path

import dask
import pandas as pd
import psutil
import pytest

import pooled_bayes as pb
from pooled_bayes.cli.main import main
from pooled_bayes.workers import dask_client

# The bands of such small studies reach below zero.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*Every pool is positive")]


@pytest.fixture(scope="module")
def client():
    with dask_client(workers=2) as client:
        yield client


@pytest.fixture
def run(studies, tmp_path, monkeypatch, capsys):
    """Run a subcommand on a file with the analytes a, b and bad, and return its code and errors."""
    monkeypatch.chdir(tmp_path)
    data = studies["plateau"]
    table = pd.DataFrame({"age": data.x, "vial": data.pool, "a": data.response})
    table.assign(b=2 * data.response, bad="spilt", a_low=0, b_low=0).to_csv("s.csv", index=False)

    def run(command, flags, source="s.csv"):
        with pytest.raises(SystemExit) as stopped:
            main(f"{command} {source} --x age --pool vial --seed 1 {flags}".split())
        return stopped.value.code, capsys.readouterr().err

    return run


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_the_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    listening = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


def test_a_killed_worker_loses_nothing(client, studies, quick, serial, tmp_path):
    marker = tmp_path / "killed"

    def arm():
        """Make the first worker that finishes a fit die before it can hand the result over."""
        from pooled_bayes.batch import fitting as batch

        fit = batch.fit

        def fatal(data, **options):
            result = fit(data, **options)
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return result
            marker.write_text(str(os.getpid()))
            return psutil.Process().kill()

        batch.fit = fatal

    before = client.run(os.getpid).values()
    client.run(arm)
    batch = pb.fit_batch(studies, executor=client, **quick)
    assert int(marker.read_text()) in before
    client.wait_for_workers(2)
    assert int(marker.read_text()) not in client.run(os.getpid).values()
    assert all(batch[name].bands.identical(serial[name].bands) for name in studies)


def test_a_simulation_equals_the_serial_one(client):
    study = partial(
        pb.repeat, lambda name, rng: pb.simulate(name, seed=rng).y.sum(), ["D1"] * 9, seed=1
    )
    assert study(executor=client) == study(executor=client.get_executor()) == study()


def test_a_plans_comparison_equals_the_serial_one(client):
    plan, before = pb.plan_pools(range(120), 20, sd=1, curve=lambda x: x / 40), tasks_run(client)

    pd.testing.assert_frame_equal(plan.compare([], executor=client), plan.compare([]))
    assert tasks_run(client) == before + 2


def test_a_histospline_equals_the_serial_one(client, run):
    line = (
        "clustered s.csv --x age --response a --cluster vial --method two-stage --correlation 0.3"
    )
    before = tasks_run(client)

    for place in ("here", f"there --scheduler {client.scheduler.address}"):
        with pytest.raises(SystemExit, match="0"):
            main(f"{line} --out {place}".split())

    assert tasks_run(client) > before
    assert Path("here/bands.csv").read_text() == Path("there/bands.csv").read_text()


@pytest.mark.parametrize(
    ("command", "file"), [("smooth", "bands.csv"), ("density", "quantiles.csv")]
)
def test_a_bootstrap_equals_the_serial_one(client, run, command, file):
    flags, before = "--response a --resamples 20 --bandwidth 25 --grid 30,50", tasks_run(client)
    assert run(command, f"{flags} --out here")[0] == 0
    assert run(command, f"{flags} --out there --scheduler {client.scheduler.address}")[0] == 0
    assert tasks_run(client) == before + 20
    assert "lower" in Path("here", file).read_text()
    assert Path("here", file).read_text() == Path("there", file).read_text()


def test_the_command_fits_a_batch_and_resumes_it(client, run, monkeypatch):
    flags = "--response a --response b --inference closed-form --no-adaptive --draws 100 --out out"
    before, remote = tasks_run(client), f"--scheduler {client.scheduler.address}"
    code, err = run("fit", f"{flags} --response bad {remote}")
    assert (code, tasks_run(client)) == (2, before + 2)
    assert "bad failed: 'bad' holds 'spilt'" in err
    assert list(pd.read_csv("out/batch.csv")["status"]) == ["fitted", "fitted", "failed"]
    a, b = (pd.read_csv(f"out/{name}/bands.csv")["estimate"].mean() for name in "ab")
    assert b == pytest.approx(2 * a, rel=0.02)

    monkeypatch.setattr(sys, "stdin", io.BytesIO(Path("s.csv").read_bytes()))
    assert run("fit", flags, source="-")[0] == 0
    assert list(pd.read_csv("out/batch.csv")["status"]) == ["resumed", "resumed"]
    code, err = run("fit", f"{flags} --below-limit {{}}_low")
    assert code == 2
    assert "results for 'a', 'b' that did not come from these data and options. Set --over" in err


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("smooth", "", "Only fit takes several"),
        ("fit", "--below-limit a_low", "cannot serve several analytes"),
        ("fit", "--workers 0", "--workers must be a whole number"),
        ("fit", "--workers 2", 'needs Dask, which is not installed. Run: pip install "pooled'),
    ],
)
def test_the_command_refuses(run, monkeypatch, command, flags, message):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, err = run(command, f"--response a --response b --out out {flags}")
    assert code == 2
    assert message in err


def test_a_scheduler_that_does_not_answer_is_reported(run):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        flags = f"--response a --response b --out o --scheduler 127.0.0.1:{deaf.getsockname()[1]}"
        assert "No Dask scheduler answers" in run("fit", flags)[1]
        assert "Give only one" in run("fit", f"{flags} --workers 2")[1]
