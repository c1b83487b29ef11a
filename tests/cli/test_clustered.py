import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

COMMAND = "clustered pupils.csv --x age --response score --cluster school --out out"


@pytest.fixture
def pupils(tmp_path):
    rng = np.random.default_rng(1)
    school, age, z = np.arange(300) // 6, rng.random(300), rng.normal(size=300)
    score = np.sin(6 * age) + 0.2 * z + 0.3 * (rng.normal(size=50)[school] + rng.normal(size=300))
    table = pd.DataFrame({"age": age, "score": score, "school": school, "z": z})
    table.to_csv(tmp_path / "pupils.csv", index=False)
    return lambda **more: pb.clustered.read_clusters(
        table, **{"x": "age", "response": "score", "cluster": "school", **more}
    )


def test_the_default_is_the_kernel_estimator(run, pupils, tmp_path):
    done = run(f"{COMMAND} --window 0.1,0.9 --undersmooth")

    assert (done.code, done.err) == (0, "")
    expected = pb.clustered.smooth(pupils(), window=(0.1, 0.9), undersmooth=True)
    assert_allclose(pd.read_csv("out/bands.csv")["lower"], expected["lower"])
    assert (tmp_path / "out/curve.png").exists()


def test_a_histospline_reports_its_coefficients(run, pupils):
    done = run(f"{COMMAND} --method interpolant --covariance autoregressive --covariate z")

    assert done.code == 0
    expected = pb.clustered.histospline(
        pupils(covariates="z"), "autoregressive", method="interpolant"
    )
    assert_allclose(pd.read_csv("out/bands.csv")["estimate"], expected["estimate"])
    assert_allclose(pd.read_csv("out/coefficients.csv")["sd"], expected["coefficient_sd"])


def test_several_regressors(run, pupils):
    assert run(f"{COMMAND} --x z --bandwidth 0.3,2").code == 0

    expected = pb.clustered.smooth(pupils(x=["age", "z"]), bandwidth=[0.3, 2])
    assert_allclose(pd.read_csv("out/bands.csv")["estimate"], expected["estimate"].data.ravel())


def test_an_option_of_another_method_is_refused(run, pupils):
    done = run(f"{COMMAND} --bins 5")

    assert done.code == 2
    assert "takes no --bins" in done.err
