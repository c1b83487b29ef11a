"""The uncertainty of a clustered survey's means, with and without `strata` and `psu`.

python -m benchmarks.model.survey [--parts real simulated]
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import t as student

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.model.studies import data_file

DESIGNS = {"ignored": {}, "modelled": {"strata": "stratum", "psu": "psu"}}
N_STUDIES = 500


def design_based(people, within):
    """The weighted mean of `own` among those `within`, and its linearised standard error."""
    weight = people["survey_weight"] * within
    mean = np.average(people["own"], weights=weight)
    parts = weight * (people["own"] - mean) / weight.sum()
    by_stratum = parts.groupby([people["stratum"], people["psu"]]).sum().groupby("stratum")
    return mean, np.sqrt((by_stratum.size() * by_stratum.var()).sum())


def in_the_real_pools(analyte, year):
    """The members of the CDC's pools who have a value of their own, mixed by their weights."""
    columns = ["seqn", "stratum", "psu", analyte]
    known = pd.read_csv(data_file("nhanes_people.csv.gz"), usecols=columns).dropna()
    members = pd.read_csv(data_file(f"nhanes_pooled_{year}_{year + 1}.csv"))
    members = members[["seqn", "pool", "age", "sex", "race", "survey_weight"]]
    people = members.merge(known).rename(columns={analyte: "own"})
    share = people["survey_weight"] / people.groupby("pool")["survey_weight"].transform("sum")
    return people.assign(y=(share * people["own"]).groupby(people["pool"]).transform("sum"))


def real():
    rows, layout = [], {"pool": "pool", "share": "survey_weight", "weight": "survey_weight"}
    for analyte, year in product(("lead", "mercury", "cholesterol"), range(2005, 2016, 2)):
        people = in_the_real_pools(analyte, year)
        for name, design in DESIGNS.items():
            model = pb.Model("y ~ s(age, by=sex) + race", people, **layout, **design)
            fit = model.fit(1, "laplace", draws=250, progress=False)
            for by in (None, "sex", "race"):
                for _, cell in fit.table(by, statistics="mean").iterrows():
                    se = design_based(people, True if by is None else people[by] == cell[by])[1]
                    rows.append((analyte, name, by or "national", np.log(cell["sd"] / se)))
    table = pd.DataFrame(rows, columns=["analyte", "design", "by", "ratio"])
    table = table.pivot_table("ratio", ["design", "analyte"], "by", margins=True)
    print(f"The sd over the design-based one:\n{np.exp(table).round(2).to_string()}", flush=True)


def clustered_survey(rng, n_strata=15, per_psu=40):
    """Two PSUs in each stratum, which differ in their level and in their share of a minority. Pools
    of 8 lie within that group, across the PSUs. With it comes each group's true mean."""
    psu = np.repeat(np.arange(2 * n_strata), per_psu)
    of_strata = np.linspace(-0.3, 0.3, n_strata)
    level = of_strata[psu // 2] + rng.normal(-(0.25**2) / 2, 0.25, 2 * n_strata)[psu]
    minority = rng.random(psu.size) < rng.beta(1.5, 3.5, 2 * n_strata)[psu]
    people = pd.DataFrame({"stratum": psu // 2, "psu": psu % 2, "minority": minority})
    people["own"] = rng.lognormal(level + 0.5 * minority - 0.18, 0.6)
    people = people.sample(frac=1, random_state=rng).assign(survey_weight=1.0)
    people["pool"] = 2 * (people.groupby("minority").cumcount() // 8) + people["minority"]
    truth = np.exp(of_strata).mean() * np.exp([0.0, 0.5])
    return people.assign(y=people.groupby("pool")["own"].transform("mean")), truth


def simulated():
    rows = []
    for number, (name, design) in product(range(N_STUDIES), DESIGNS.items()):
        people, truth = clustered_survey(np.random.default_rng([*b"survey", number]))
        model = pb.Model("y ~ minority", people, pool="pool", family="lognormal", **design)
        fit = model.fit(1, "laplace", draws=250, progress=False)
        table = pd.concat([fit.table(by, statistics="mean") for by in (None, "minority")])
        truth = np.r_[truth @ [0.7, 0.3], truth]
        covers = (table["lower"] <= truth) & (truth <= table["upper"])
        mean, se = design_based(people, True)
        rows.append((name, *covers, abs(mean - truth[0]) < student.ppf(0.975, 15) * se))
    columns = ["design", "national", "majority", "minority", "national, from everyone's own value"]
    table = pd.DataFrame(rows, columns=columns)
    print(f"Coverage, %:\n{(100 * table.groupby('design').mean()).to_string()}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, real=real, simulated=simulated)
