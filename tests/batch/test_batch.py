import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pooled_bayes as pb
from pooled_bayes.batch import fitting as batches
from pooled_bayes.batch.resuming import folder_name
from pooled_bayes.data.pooled import with_values
from pooled_bayes.inference.stack import library

# The bands of such small studies reach below zero.
pytestmark = pytest.mark.filterwarnings("ignore:.*Every pool is positive")


def statuses(batch):
    return list(batch.summary["status"])


def test_an_analyte_is_an_ordinary_fit_with_a_seed_of_its_own(studies, quick, serial):
    seeds = {name: result.options["seed"] for name, result in serial.items()}
    assert list(seeds) == list(studies)
    assert len(set(seeds.values())) == 3
    alone = pb.fit(studies["puberty"], **quick | {"seed": seeds["puberty"]})
    assert alone.bands.identical(serial["puberty"].bands)
    assert pb.fit_batch({"puberty": studies["puberty"]}, **quick)["puberty"].bands.equals(
        alone.bands
    )


def test_failures_and_warnings_are_told_by_analyte(studies, quick):
    few = pb.PooledData([1, 2, 3], [1, 2, 3], [1.0, 2.0, 4.0])
    given = {"few": few, "unread": lambda: 1 / 0, **studies}
    with ThreadPoolExecutor(2) as executor, pytest.warns(pb.PooledBayesWarning) as caught:
        batch = pb.fit_batch(given, grid=[20, 60], executor=executor, **quick)
    assert statuses(batch) == ["failed", "failed", "fitted", "fitted", "fitted"]
    assert "needs at least 5 pools" in batch.failures["few"]
    assert batch.failures["unread"].startswith("ZeroDivisionError")
    told = sorted(
        str(w.message).split(":")[0] for w in caught if w.category is pb.PooledBayesWarning
    )
    assert told == ["few failed", "puberty", "unread failed"]
    assert "extrapolated" in batch.summary["message"].iloc[-1]
    with pytest.raises(KeyError, match="few failed"):
        batch["few"]


def test_an_interrupted_batch_resumes(studies, quick, serial, tmp_path, monkeypatch):
    fitted = []

    def fit(data, **options):
        fitted.append(data)
        if len(fitted) == 2:
            raise KeyboardInterrupt
        return pb.fit(data, **options)

    monkeypatch.setattr(batches, "fit", fit)
    with pytest.raises(KeyboardInterrupt):
        pb.fit_batch(studies, out=tmp_path, **quick)
    batch = pb.fit_batch(studies, out=tmp_path, level=0.95, **quick)
    assert statuses(batch) == ["resumed", "fitted", "fitted"]
    assert len(fitted) == 4
    assert all(batch[name].bands.equals(serial[name].bands) for name in studies)


def test_a_result_that_differs_is_never_reused(studies, quick, tmp_path):
    data = studies["peak"]
    same = {"studies": {"../a/b": data}, "out": tmp_path / "out", **quick}
    pb.fit_batch(**same)
    (saved,) = tmp_path.glob("out/*/posterior.nc")
    nudged = with_values(data, data.pool_value + 1e-9 * (np.arange(data.n_pools) == 7))
    changes = [{"seed": 2}, {"grid": [30]}, {"priors": pb.Priors(spread_sd=1)}, {"assay_sd": 0.1}]
    for change in [*changes, {"studies": {"../a/b": nudged}}]:
        with pytest.raises(pb.InputError, match="did not come from these data"):
            pb.fit_batch(**same | change)
    assert statuses(pb.fit_batch(**same, assay_sd=0.1, overwrite=True)) == ["fitted"]
    assert pb.load(saved).options["model"]["assay_sd"] == 0.1
    saved.write_bytes(saved.read_bytes()[:5000])
    assert statuses(pb.fit_batch(**same, assay_sd=0.1, overwrite=True)) == ["fitted"]


@pytest.mark.parametrize("broken", [lambda: 1 / 0, pb.PooledData([1, 2, 3], [1, 2, 3], [1, 2, 4])])
def test_an_old_result_never_passes_for_that_of_a_failed_rerun(studies, quick, tmp_path, broken):
    def files():
        return sorted(path.name for path in (tmp_path / "a").iterdir())

    again = {"out": tmp_path, "overwrite": True, **quick}
    pb.fit_batch({"a": studies["peak"]}, **again)
    (tmp_path / "a" / "bands.csv").touch()

    with pytest.warns(pb.PooledBayesWarning, match="a failed"):
        pb.fit_batch({"a": broken}, **again)

    assert files() == ["bands.csv.stale", "posterior.nc.stale"]
    assert statuses(pb.fit_batch({"a": studies["peak"]}, **again)) == ["resumed"]
    assert files() == ["bands.csv", "posterior.nc"]
    pb.fit_batch({"a": studies["plateau"]}, **again)
    assert files() == ["posterior.nc"]
    with pytest.warns(pb.PooledBayesWarning, match="holds an earlier run's result"):
        pb.fit_batch({"a": lambda: 1 / 0}, out=tmp_path, **quick)


@pytest.mark.parametrize("name", ["AUX", "nul", "Com1", "LPT²", "con.txt", "aux "])
def test_no_folder_has_a_name_that_windows_refuses(name):
    assert re.fullmatch(r"\w+-[0-9a-f]{8}", folder_name(name))
    assert folder_name("auxin") == "auxin"


def test_bad_input_is_refused_before_any_fit(studies, tmp_path):
    data = studies["peak"]
    (tmp_path / "file").touch()
    for arguments, message in [
        ({"studies": [data]}, "must map"),
        ({"studies": {}}, "must map"),
        ({"studies": studies, "executor": 2}, "`executor`"),
        ({"studies": studies, "out": tmp_path / "file"}, "Cannot write"),
        ({"studies": {"pcb": data, "PCB": data}, "out": tmp_path}, "letter case"),
    ]:
        with pytest.raises(pb.InputError, match=message):
            pb.fit_batch(**arguments)
    with pytest.raises(TypeError, match="famly"):
        pb.fit_batch(studies, famly="normal")


def test_progress_is_shown(studies, quick, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    pb.fit_batch({"peak": studies["peak"]}, progress=True, **quick)
    assert "Fitting analytes" in capsys.readouterr().err


@pytest.mark.slow
def test_a_batch_compiles_once(studies, monkeypatch):
    nutpie, compiled = library("nutpie"), []
    compile_model = nutpie.compile_pymc_model

    def counting(model, **options):
        compiled.append(model)
        return compile_model(model, **options)

    monkeypatch.setattr(nutpie, "compile_pymc_model", counting)
    batch = pb.fit_batch(studies, draws=50, tune=60, chains=1, seed=1)
    assert len(compiled) <= 1  # none, if an earlier test had a model of this form
    assert len(batch) == 3
    # Each is fitted to its own data, and not to those that the graph was compiled with.
    for name, data in studies.items():
        fitted = batch[name].predict(data.x)["estimate"]
        assert float(fitted.mean()) == pytest.approx(data.response.mean(), abs=0.5)
