"""Generated formulas give R's designs. from_r/generate.py wrote the stored values."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.data.reading import read_study
from pooled_bayes.model.formulas import version2
from pooled_bayes.model.stating import from_settings

HERE = Path(__file__).parent
PEOPLE = pd.read_csv(HERE / "from_r" / "people.csv")
FROM_R = json.loads((HERE / "from_r" / "matrices.json").read_text())
# R passes these over in silence, and a user who wrote one meant something else.
SURELY_MISTAKES = "a power means interactions|cannot be crossed|throughout"


def design_of(formula):
    spec = pb.Model(formula, PEOPLE, size=1, family="normal", dispersion="~ 1")._spec
    return spec.mean.design(spec.pools.table).toarray()


@pytest.mark.slow
@pytest.mark.parametrize("part", range(7))
def test_a_formula_spans_what_it_does_in_r_or_is_refused(part):
    stored, refused = FROM_R[part::7], []
    for case in stored:
        try:
            design = design_of(case["formula"])
        except pb.InputError as error:
            refused.append((case, str(error)))
            continue
        columns = design[:, 1:] - design[:, 1:].mean(axis=0)
        basis = np.c_[design[:, 0], columns / columns.std(axis=0)]
        fitted = basis @ np.linalg.lstsq(basis, PEOPLE["y"], rcond=None)[0]

        assert design.shape[1] == case["rank"], case["formula"]
        assert_allclose(fitted[:3], case["fitted"], atol=1e-6, err_msg=case["formula"])
        if case["columns"]:  # R's own matrix has full rank, so the columns are the same too
            found = np.sort(PEOPLE["y"] @ design)
            assert_allclose(found, case["columns"], 1e-6, 1e-7, err_msg=case["formula"])

    assert len(stored) - len(refused) > 80
    for case, message in refused:
        allowed = (
            SURELY_MISTAKES if case["columns"] else f"{SURELY_MISTAKES}|cannot tell the effect"
        )
        assert re.search(allowed, message), case["formula"]


def test_formulas_of_version_2_keep_the_designs_that_they_had():
    """That release wrote the file: a weighted sum of each term's design, misreadings and all."""
    columns = list(PEOPLE.columns.drop("y"))
    pools = read_study(PEOPLE.astype({"male": float}), response="y", columns=columns, size=1)
    weights = np.random.default_rng(0).normal(size=len(PEOPLE))
    common = {"family": "normal", "priors": {}, "reading": {}}

    for case in json.loads((HERE / "version2_designs.json").read_text()):
        spec = from_settings(pools, version2.upgraded(case | common, pools))

        for predictor, expected in ((spec.mean, "mean"), (spec.dispersion, "log_dispersion")):
            sums = [weights @ term.design(pools.table) for term in predictor.terms]
            found = [np.cos(np.arange(each.size)) @ each for each in sums]
            assert_allclose(found, case[expected], 1e-6, 1e-8, err_msg=case["formula"])
