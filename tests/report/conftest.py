import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb


@pytest.fixture(scope="session")
def labels():
    """Sites whose names a page, a workbook or a plot could take for more than text."""
    return ["=1+1", "<b>north</b> & $x$", "@lake 東京", "<r>reed</r>"]


@pytest.fixture(scope="session")
def people(labels):
    rng = np.random.default_rng(1)
    pool = np.repeat(np.arange(60), 4)
    table = pd.DataFrame({"pool": pool, "age": np.sort(rng.uniform(20, 80, 240)).round()})
    table["site"], table["year"] = np.array(labels)[pool % 4], 2000.0 + 2 * (pool % 5)
    table["weight"] = rng.uniform(1, 2, 60)[pool]
    level = table["age"] / 25 - 0.1 * (table["year"] - 2000) + 0.3 * (pool % 4)
    value = np.exp(level + rng.normal(0, 0.5, 240)).groupby(pool).transform("mean")
    return table.assign(pcb=value.clip(lower=3), low=value < 3)


@pytest.fixture(scope="session")
def fit(people):
    model = pb.Model(
        "pcb ~ s(age) + site + year",
        people,
        pool="pool",
        weight="weight",
        below_limit="low",
        family="lognormal",
        assay_cv=0.05,
        priors=pb.Priors(spread_step=0.2),
    )
    return model.fit(seed=1, inference="laplace", draws=100)


@pytest.fixture(scope="session")
def page(fit, tmp_path_factory):
    return fit.report(tmp_path_factory.mktemp("report") / "report.html", title="<i>PCB</i> & co")
