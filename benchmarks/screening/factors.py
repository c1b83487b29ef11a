"""With factors only, the binary family against R's complementary log-log `glm`.

Run as ``python -m benchmarks.screening.factors``. It needs Rscript.
"""

import subprocess
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.screening.mosquitoes import season

MODELS = {
    "species": ["species"],
    "trap": ["trap"],
    "species + month": ["species", "month"],
    "species * month": ["species", "month"],
}
LEAST_POSITIVE = 10


def glm(terms, pools):
    """Each pool's linear predictor for one insect, and its standard error."""
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "pools.csv"), Path(folder, "fit.csv")
        pools.to_csv(given)
        subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), given, answer, terms], check=True
        )
        return pd.read_csv(answer)


def gaps(terms, pools):
    """For each cell with enough positive pools and each link, in the `glm`'s standard errors."""
    cells = pools.join(glm(terms, pools)).groupby(MODELS[terms], as_index=False)
    cells = cells.agg({"positive": "sum", "link": "first", "sd": "first"})
    cells = cells[cells["positive"] >= LEAST_POSITIVE]
    for link in ("cloglog", "logit") if len(cells) else ():
        model = pb.Model(f"positive ~ {terms}", pools, size="n", family="binary", link=link)
        fit = model.fit(seed=1, inference="laplace", progress=False)
        found = fit.predict(cells[MODELS[terms]])["estimate"]
        gap = (np.log(-np.log1p(-found.to_numpy())) - cells["link"]) / cells["sd"]
        yield pd.DataFrame({"terms": terms, "link": link, "gap": gap.abs()})


def agreement():
    rows = []
    for seed, (prevalence, shape) in enumerate(product((0.001, 0.0043, 0.02), ("peak", "rise"))):
        pools = season(prevalence, shape, n_traps=20, seed=2000 + seed)[0]
        pools["month"] = "month " + ((pools["day"] - 150) // 27).astype(str)
        pools["trap"] = "trap " + pools["trap"].astype(str)
        rows += [found for terms in MODELS for found in gaps(terms, pools)]
    by_model = pd.concat(rows).groupby(["terms", "link"], sort=False)["gap"]
    print(by_model.agg(["size", "median", "max"]).round(3))


if __name__ == "__main__":
    run_parts(__doc__, agreement=agreement)
