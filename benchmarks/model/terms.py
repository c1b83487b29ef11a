"""How often the check names a missing term, and how often it asks for one that is not missing.

python -m benchmarks.model.terms [--parts alarms power]
"""

from itertools import product

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import run_parts
from pooled_bayes.checks.terms import check_terms

FORMULA = "y ~ s(age) + sex + race + bmi + year"
N_STUDIES = 100
# For each missing term: its shape among the people, and the formula that has it.
MISSING = {
    "sex:race": (lambda p: (p.sex == "m") * (p.race == "a"), f"{FORMULA} + sex:race"),
    "s(age, by=race)": (
        lambda p: (p.race == "a") * np.tanh((p.age - 50) / 15),
        FORMULA.replace("s(age)", "s(age, by=race)"),
    ),
    "s(bmi)": (lambda p: np.tanh((p.bmi - 27) / 6) ** 2, FORMULA.replace("bmi", "s(bmi)")),
    "(1 | year)": (lambda p: p.year_shock, f"{FORMULA} + (1 | year)"),
    "(1 | site)": (lambda p: p.site_shock, f"{FORMULA} + (1 | site)"),
}


def people(rng, n_pools=400, size=4):
    """Pools lie within sex, race, year, site and a band of age."""
    pools = pd.DataFrame({"pool": range(n_pools), "band": rng.integers(0, 3, n_pools)})
    year, site = rng.integers(0, 8, n_pools), rng.integers(0, 12, n_pools)
    pools = pools.assign(
        sex=rng.choice(["f", "m"], n_pools),
        race=rng.choice(list("abc"), n_pools),
        year=2000 + year,
        site=site,
        year_shock=rng.normal(size=8)[year],
        site_shock=rng.normal(size=12)[site],
        weight=rng.lognormal(0, 0.6, n_pools),
    )
    table = pools.loc[pools.index.repeat(size)].reset_index(drop=True)
    age, bmi = 20 + 20 * (table["band"] + rng.random(len(table))), rng.normal(27, 4, len(table))
    return table.assign(age=age.round(), bmi=bmi.round())


def study(rng, family, effect=lambda table: 0.0, **design):
    """The people with their pools' values. `effect` is added to their linear predictor."""
    table = people(rng, **design)
    predictor = np.sin(table.age / 20) + 0.2 * (table.sex == "m") + 0.3 * (table.race == "b")
    predictor += 0.02 * (table.bmi - 27) - 0.05 * (table.year - 2004) + effect(table)
    noise = rng.normal(0, 0.8, len(table))
    if family == "binary":
        infected = rng.random(len(table)) < 1 / (1 + np.exp(3.5 - predictor))
        return table.assign(y=infected.groupby(table["pool"]).transform("max").astype(int))
    y = predictor + noise if family == "normal" else np.exp(predictor + noise)
    return table.assign(y=y.groupby(table["pool"]).transform("mean"))


def fitted(formula, table, family, **options):
    model = pb.Model(formula, table, pool="pool", family=family, **options)
    return model.fit(1, "laplace", draws=100, progress=False)


def alarms():
    settings = {
        "normal": ("normal", {}),
        "lognormal, weighted": ("lognormal", {"weight": "weight"}),
        "lognormal, half censored": ("lognormal", {"below_limit": "below"}),
        "binary": ("binary", {}),
    }
    for name, (family, options) in settings.items():
        failed = 0
        for number in range(N_STUDIES):
            table = study(np.random.default_rng([*name.encode(), number]), family)
            if "below_limit" in options:
                limit = table["y"].median()
                table = table.assign(below=table["y"] < limit, y=table["y"].clip(limit))
            failed += not check_terms(fitted(FORMULA, table, family, **options)._posterior).passed
        print(f"{name}: {failed} of {N_STUDIES} fail", flush=True)


def power():
    """Among the studies in which adding the term moves some person's mean by 3 to 4 of its sds."""
    rows = []
    for (term, (shape, whole)), number in product(MISSING.items(), range(N_STUDIES)):
        rng = np.random.default_rng([*term.encode(), number])
        size = rng.uniform(0.4, 1.6) * (0.13 if "|" in term else 0.4 if "by" in term else 0.6)
        table = study(rng, "normal", lambda people, s=shape, k=size: k * s(people))
        short, long = (fitted(formula, table, "normal") for formula in (FORMULA, whole))
        before, after = (fit.predict(table.iloc[::16]) for fit in (short, long))
        move = float(np.max(np.abs(after["estimate"] - before["estimate"]) / after["sd"]))
        part = check_terms(short._posterior)
        named = part.passed is False and term in part.advice.split(", and check")[0]
        rows.append({"term": term, "move": move, "fails": not part.passed, "named": named})
    rows = pd.DataFrame(rows)
    moves = pd.cut(rows["move"], [0, 2, 3, 4, np.inf])
    shares = rows.groupby(["term", moves], observed=True)["named"].agg(["size", "mean"])
    print(shares.unstack().round(2).to_string(), flush=True)


if __name__ == "__main__":
    run_parts(__doc__, alarms=alarms, power=power)
