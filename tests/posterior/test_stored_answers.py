"""Stored fits give the answers that they gave when stored/answers.json was written.

After a change that is meant to move them, write it anew by running this file.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

STORED = Path(__file__).with_name("stored")
ANSWERS = STORED / "answers.json"
FIGURES = ["estimate", "sd", "lower", "upper"]


def points(fit):
    return fit.bands["x"].to_numpy()[[1, -2]]


def first_rows(fit):
    return fit.data.table.iloc[:3]


# These follow from the stored draws alone.
EXACT = {
    "bands": lambda fit: fit.bands,
    "predict": lambda fit: fit.predict(points(fit)),
    "rows": lambda fit: fit.predict(first_rows(fit)),
    "contrast": lambda fit: fit.contrast(first_rows(fit)[:1], first_rows(fit), kind="ratio"),
    "slope": lambda fit: fit.slope(points(fit)),
    "difference": lambda fit: fit.difference(points(fit)),
    "coefficients": lambda fit: fit.coefficients(),
    "first term": lambda fit: fit.summarize(fit.terms[0]),
    "last term": lambda fit: fit.summarize(fit.terms[-1]),
    "predictive check": lambda fit: fit.predictive_check(),
}
# These take further random numbers.
SIMULATED = {
    "table": lambda fit: fit.table(),
    "quantiles": lambda fit: fit.quantiles(grid=points(fit)),
    "share": lambda fit: fit.share_above(float(np.median(fit.data.pool_value)), points(fit)),
}


def answers_of(path):
    """The figures of each answer that the fit has, at a few of its entries, and its verdicts."""
    fit, found = pb.load(path), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pb.PooledBayesWarning)
        for name, ask in (EXACT | SIMULATED).items():
            try:
                answer = ask(fit)
            except (pb.InputError, AttributeError, KeyError):
                continue
            table = answer if isinstance(answer, pd.DataFrame) else answer[FIGURES].to_dataframe()
            found[name] = table[FIGURES].iloc[:: len(table) // 7 + 1].to_numpy().tolist()
        found["check"] = {part.name: part.passed for part in fit.check().parts}
    return found


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("*.nc")))
def test_a_stored_fit_answers_as_it_did(name):
    then, now = json.loads(ANSWERS.read_text())[name], answers_of(STORED / name)

    assert now.pop("check").items() >= then.pop("check").items()
    assert now.keys() >= then.keys()
    for question, figures in then.items():
        expected, actual = np.array(figures), np.array(now[question])
        if question in EXACT:
            assert_allclose(actual, expected, rtol=1e-5, atol=1e-9, err_msg=question)
        else:
            # The files hold a few dozen draws, so their limits are too noisy to compare.
            withheld, gaps = np.isnan(expected[:, 0]), np.abs(actual - expected)[:, :2]
            assert np.array_equal(np.isnan(actual[:, 0]), withheld), question
            assert np.all(gaps[~withheld] <= 0.5 * expected[~withheld, 1:2]), question


if __name__ == "__main__":
    lines = [
        f"{json.dumps(path.name)}: {json.dumps(answers_of(path))}"
        for path in sorted(STORED.glob("*.nc"))
    ]
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
