"""``pooled-bayes screen``."""

import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb


@pytest.fixture
def pools(tmp_path):
    """One row a pool, saved with semicolons."""
    tests = pb.screening.simulate(0.08, 0.9, 0.97, size=[4, 6], n_pools=200, seed=1)
    result = np.where(tests.positive, "Detected", "Not detected")
    table = pd.DataFrame({"n": tests.size, "pcr": result, "found": tests.retest_positives})
    table.to_csv(tmp_path / "pools.csv", sep=";", index=False)
    return tests


def test_the_report_on_kenya_leads_with_its_cautions(run, outside, tmp_path):
    (tmp_path / "k.csv").write_bytes((outside / "data" / "kenya_sarscov2_dorfman.csv").read_bytes())

    done = run(
        "screen k.csv --pool pool --pool-result pool_positive --retest retest_positive --out o"
    )

    assert done.code == 0
    assert done.out.index("implausibly low") < done.out.index("0.0301")
    assert "cautions" in done.err
    assert done.out.startswith((tmp_path / "o/report.txt").read_text())
    assert pd.read_csv("o/counts.csv")["observed"].sum() == 250
    assert (tmp_path / "o/report.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_one_row_a_pool_with_a_posterior(run, pools, tmp_path):
    done = run(
        "screen pools.csv --size n --pool-result pcr --retest-positives found --out o "
        "--sensitivity 90/100 --specificity 0.97 --regions --posterior --seed 1"
    )

    assert (done.code, done.err) == (0, "")
    assert "Check passed" in done.out
    expected = pb.screening.estimate(pools, (90, 100), 0.97)
    np.testing.assert_allclose(pd.read_csv("o/estimates.csv")["upper"], expected["upper"])
    assert len(pd.read_csv("o/people.csv")) == pb.load("o/posterior.nc").data.n_people == 2000
    assert {path.name for path in tmp_path.glob("o/*.png")} == {
        "report.png",
        "regions.png",
        "posterior.png",
    }


@pytest.mark.study
def test_a_covariate_gives_a_curve(run, outside, tmp_path):
    (tmp_path / "h.csv").write_bytes((outside / "data" / "hivsurv.csv").read_bytes())

    done = run(
        "screen h.csv --pool gnum --pool-result groupres --x age --sensitivity 1 --specificity 1 "
        "--grid 20,30 --draws 100 --tune 100 --chains 2 --seed 1 --out o"
    )

    assert done.code == 0
    assert pd.read_csv("o/bands.csv")["x"].tolist() == [20, 30]
    assert (tmp_path / "o/curve.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--size 5", "cannot be identified"),
        ("--size n --sensitivity high", "--sensitivity must be"),
        ("--size n --grid 1,2", "--x"),
        ("", "neither layout"),
        ("--size n --dilution", "belongs to --formula"),
        ("--size n --formula pcr~1", "does not go with"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, pools, tmp_path, options, message):
    done = run(f"screen pools.csv --pool-result pcr --out o {options}")

    assert done.code == 2
    assert message in done.err
    assert not (tmp_path / "o").exists()


def test_a_formula_gives_the_prevalence_of_each_species(run, tmp_path):
    rows = [("a", 10, k < 40) for k in range(100)] + [("b", 5, k < 20) for k in range(200)]
    pd.DataFrame(rows, columns=["species", "n", "pcr"]).to_csv(tmp_path / "t.csv", index=False)

    done = run("screen t.csv --formula pcr~species --size n --by species --seed 1 --out o")

    assert done.code == 0
    assert "assumed to be 1" in done.out
    expected = 1000 * (1 - np.array([0.6**0.1, 0.9**0.2]))
    np.testing.assert_allclose(pd.read_csv("o/prevalence.csv")["estimate"], expected, rtol=0.03)
    assert "probability" in pd.read_csv("o/people.csv")


@pytest.mark.parametrize(
    ("text", "flags", "n_people"),
    [
        ("pcr,n,k\n2,5,9\n1,10,3", "--size n --n-pools k", 75),
        (
            "t,id,pcr\n1,a,31.5\n1,b,31.5\n2,a,30\n3,c,\n3,d,",
            "--pool t --specimen id --ct-cutoff 38",
            4,
        ),
    ],
)
def test_a_formula_takes_a_laboratorys_layouts(run, tmp_path, text, flags, n_people):
    (tmp_path / "t.csv").write_text(text)

    run(f"screen t.csv --formula pcr~1 {flags} --seed 1 --draws 50 --out o")

    assert pd.read_csv(tmp_path / "o" / "prevalence.csv")["n_people"].item() == n_people
