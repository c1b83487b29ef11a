import numpy as np
import pytest
import xarray as xr

import pooled_bayes as pb
from pooled_bayes.inference.stack import library


@pytest.mark.parametrize("which", ["exact", "sampled"])
def test_a_loaded_result_is_the_saved_one(which, request, tmp_path):
    result, path = request.getfixturevalue(which), tmp_path / "fit.nc"
    result.save(path)

    loaded = pb.load(path)
    loaded.save(path)
    loaded = pb.load(path)

    assert loaded.options == result.options
    xr.testing.assert_identical(loaded.bands, result.bands)
    xr.testing.assert_identical(loaded.predict([0.3]), result.predict([0.3]))
    xr.testing.assert_identical(loaded.individuals(), result.individuals())
    assert (str(loaded), str(loaded.check())) == (str(result), str(result.check()))
    assert loaded.plot().get_xlabel() == "x"


def test_xarray_and_arviz_open_the_file(exact, tmp_path):
    exact.save(tmp_path / "fit.nc")

    tree = xr.load_datatree(tmp_path / "fit.nc")
    idata = library("arviz").from_netcdf(tmp_path / "fit.nc")

    np.testing.assert_array_equal(tree["posterior"]["curve"], exact.idata.posterior["curve"])
    assert idata.log_likelihood["pool_value"].dims == ("chain", "draw", "pool")


def test_labels_and_options_come_back_unchanged(study, tmp_path):
    data = study.data
    labels = np.char.add("Zürich ", data.pool.astype(str))
    result = pb.fit(
        pb.PooledData(data.x, labels, data.response),
        inference="closed-form",
        priors=pb.Priors(spread_step=0.1),
        seed=2**70,
        draws=10,
    )
    result.save(tmp_path / "fit.nc")

    loaded = pb.load(tmp_path / "fit.nc")

    assert list(loaded.data.pool) == list(labels)
    assert loaded.options == result.options
    assert loaded.options["seed"] == 2**70
    assert loaded.options["model"]["assay_sd"] is None
    assert loaded.options["model"]["adaptive"] is True
