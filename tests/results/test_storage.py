import json
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pooled_bayes as pb
from pooled_bayes.data.stored import data_from_dataset, data_to_dataset
from pooled_bayes.results.atomic import atomic_write
from pooled_bayes.results.storage import read_tree, write_tree

METADATA = {"seed": 2**100, "grid": None, "adaptive": True, "priors": {"town": ["Zürich", 1.5]}}


def full_data():
    with pytest.warns(pb.PooledBayesWarning, match="Left out 1 pool"):
        return pb.PooledData(
            x=[1, 5, 2, 7, 3, 9, 4],
            pool=["Zürich", "007", "Zürich", "gone", "007", "7", "7"],
            response=[1.0, 2.0, 1.0, np.nan, 2.0, 0.5, 0.5],
            share=[1, 2, 3, 4, 5, 6, 7],
            weight=[7, 6, 5, 4, 3, 2, 1],
            covariates={"mg/dL": np.arange(7) / 3, "town": list("aébaéba")},
            group=list("mfmffmm"),
            below_limit=[0, 0, 0, 0, 0, 1, 1],
            above_limit=[0, 1, 0, 0, 1, 0, 0],
            replicates={"again": [1.5, *[np.nan] * 6]},
            names={"x": "âge", "response": "<b>$"},
        )


@pytest.fixture
def tree():
    curve = np.random.default_rng(1).normal(size=(2, 500, 3))
    coords = {"chain": [0, 1], "draw": np.arange(500), "x": [3.0, 1.0, 2.0]}
    posterior = xr.Dataset({"curve": (tuple(coords), curve)}, coords)
    groups = {"posterior": posterior, "pooled_data": data_to_dataset(full_data())}
    return xr.DataTree.from_dict(groups)


@pytest.fixture
def saved(tree, tmp_path):
    write_tree(tree, tmp_path / "fit.nc", METADATA)
    return tmp_path / "fit.nc"


def test_arrays_and_metadata_come_back_unchanged(tree, saved):
    loaded, metadata = read_tree(saved)

    assert metadata == METADATA
    xr.testing.assert_identical(loaded["posterior"].to_dataset(), tree["posterior"].to_dataset())
    assert loaded.attrs["format_version"] == 3
    assert json.loads(loaded.attrs["library_versions"])["numpy"] == np.__version__


@pytest.mark.parametrize("make", [full_data, lambda: pb.simulate(seed=1).data])
def test_pooled_data_comes_back_exactly(make, tmp_path):
    data = make()
    write_tree(xr.DataTree.from_dict({"pooled_data": data_to_dataset(data)}), tmp_path / "d.nc", {})

    restored = data_from_dataset(read_tree(tmp_path / "d.nc")[0]["pooled_data"].to_dataset())

    assert vars(restored).keys() == vars(data).keys()
    for name, value in vars(data).items():
        other = getattr(restored, name)
        if isinstance(value, np.ndarray):
            np.testing.assert_array_equal(other, value)
            assert other.dtype.kind == value.dtype.kind
            assert not other.flags.writeable
        elif isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(other, value, check_exact=True)
        else:
            assert other == value


def test_xarray_and_arviz_open_the_file(saved):
    import arviz as az

    assert xr.load_dataset(saved, group="pooled_data").sizes["person"] == 6
    assert len(az.summary(az.from_netcdf(saved))) == 3


def test_attributes_that_netcdf_refuses_do_not_stop_a_save(tree, tmp_path):
    tree["posterior"].attrs = {"none": None, "flag": True, "settings": {"a": [1, "b"]}, "n": 3}

    write_tree(tree, tmp_path / "fit.nc", {})

    attrs = read_tree(tmp_path / "fit.nc")[0]["posterior"].attrs
    assert attrs == {"none": "null", "flag": "true", "settings": '{"a": [1, "b"]}', "n": 3}
    assert tree["posterior"].attrs["none"] is None
    assert not tree.attrs


def test_a_file_that_was_just_loaded_can_be_saved_over(saved):
    write_tree(read_tree(saved)[0], saved, {"second": np.int64(2)})

    assert read_tree(saved)[1] == {"second": 2}


@pytest.mark.parametrize("kept", [0, 0.0001, 0.1, 0.5, 0.99])
def test_a_truncated_file_is_named_as_such(saved, kept):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(kept * len(content))])

    with pytest.raises(pb.InputError, match="cut short or damaged"):
        read_tree(saved)


def test_a_damaged_number_is_noticed(tree, saved):
    number = tree["posterior"]["curve"].to_numpy()[0, 0, 0].tobytes()
    saved.write_bytes(saved.read_bytes().replace(number, bytes(8)))

    with pytest.raises(pb.InputError, match="damaged"):
        read_tree(saved)


def test_a_flipped_bit_anywhere_is_refused(saved):
    content = saved.read_bytes()
    named = [content.index(text) for text in (b"true", b"sha256:", b"format_version")]
    anywhere = np.random.default_rng(1).integers(len(content), size=150)

    for place in [0, len(content) - 1, *named, named[1] + 7, named[1] + 70, *anywhere]:
        saved.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(pb.InputError, match="damaged"):
            read_tree(saved)


@pytest.mark.parametrize("change", ["flag", "version", "no digest", "version and digest"])
def test_a_changed_file_does_not_pass_as_version_1(saved, change):
    with h5py.File(saved, "r+") as file:
        if change == "flag":
            file["pooled_data/pool_below_limit"][0] = 1
        if change == "no digest":
            del file.attrs["digest"]
        if change.startswith("version"):
            file.attrs["format_version"] = 1
    if change == "version and digest":
        saved.write_bytes(saved.read_bytes().replace(b"sha256:", b"sha257:"))

    with pytest.raises(pb.InputError, match="damaged"):
        read_tree(saved)


def test_foreign_missing_and_newer_files_are_told_apart(tree, saved, tmp_path):
    tree.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 4

    for name, message in {
        "other.nc": "not a result of pooled_bayes",
        "table.csv": "not a result of pooled_bayes",
        "absent.nc": "Cannot read",
        "fit.nc": "format version 4.*Upgrade",
    }.items():
        with pytest.raises(pb.InputError, match=message):
            read_tree(tmp_path / name)


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, failure):
    path = tmp_path / "bands.csv"
    path.write_text("earlier")

    def write_half():
        with atomic_write(path) as file:
            file.write(b"half")
            raise failure

    with pytest.raises(failure):
        write_half()

    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("setup", "said"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))", "File too large"),
        ("os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)", ""),
    ],
    ids=["no room", "killed"],
)
def test_a_process_that_dies_while_saving_leaves_the_earlier_file(saved, setup, said):
    before = saved.read_bytes()
    script = (
        "import os, resource, signal, sys\n"
        "from pooled_bayes.results.storage import read_tree, write_tree\n"
        f"tree, _ = read_tree(sys.argv[1])\n{setup}\nwrite_tree(tree, sys.argv[1], {{}})"
    )

    run = subprocess.run(
        [sys.executable, "-B", "-c", script, saved], capture_output=True, text=True
    )

    assert run.returncode == (1 if said else -9)
    assert said in run.stderr
    assert saved.read_bytes() == before


def test_a_write_follows_a_link_and_keeps_permissions(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("earlier")
    real.chmod(0o600)
    link.symlink_to(real)

    with atomic_write(link) as file:
        file.write(b"later")

    assert (real.read_text(), link.is_symlink()) == ("later", True)
    assert real.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("name", "message"), [("absent/fit.nc", "Cannot write"), (".", "folder")])
def test_an_unusable_path_is_refused(tree, tmp_path, name, message):
    with pytest.raises(pb.InputError, match=message):
        write_tree(tree, tmp_path / name, {})
