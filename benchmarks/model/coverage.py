"""How often 95% intervals hold the truth, for each kind of term.

python -m benchmarks.model.coverage [--replications 60] [--only terms surfaces minority]
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.curves import biomarker_truths as truths
from pooled_bayes.checks.sampler import check_laplace

N_PEOPLE, SIZE = 1200, 4
INVERSE = {"normal": lambda predictor: predictor, "lognormal": np.exp, "gamma": np.exp}


def measure(rng, table, predictor, family, sd=0.6):
    """Add the pools' values. The table has the column `pool`, and perhaps `share`."""
    y = {
        "normal": lambda: rng.normal(predictor, sd),
        "lognormal": lambda: np.exp(predictor) * rng.lognormal(-(sd**2) / 2, sd, len(table)),
        "gamma": lambda: np.exp(predictor) * rng.gamma(sd**-2, sd**2, len(table)),
    }[family]()
    return table.assign(y=(np.bincount(table.pool, y) / np.bincount(table.pool))[table.pool])


def held(bands, truth):
    return float(((bands.lower <= truth) & (truth <= bands.upper)).mean())


def terms(rng, family):
    """Pools lie within sex, site and a 15-year band. Diet and the clinic vary within them."""
    pool = np.arange(N_PEOPLE) // SIZE
    table = pd.DataFrame({"pool": pool, "age": 20 + pool % 4 * 15 + rng.uniform(0, 15, N_PEOPLE)})
    for name, levels in {"sex": ["f", "m"], "site": range(15), "year": range(2005, 2016)}.items():
        table[name] = rng.choice(levels, pool.max() + 1)[pool]
    table["diet"], table["clinic"] = rng.choice(["a", "b"], N_PEOPLE), rng.integers(0, 12, N_PEOPLE)
    sites, clinics, male = rng.normal(0, 0.25, 15), rng.normal(0, 0.25, 12), table.sex == "m"
    rest = -0.05 * (table.year - 2010) + (0.3 + 0.2 * male) * (table.diet == "b")

    def curve(age, male):
        return 2 + 0.6 * np.sin(age / 12) + 0.5 * male / (1 + np.exp((45 - age) / 5))

    predictor = curve(table.age, male) + rest + sites[table.site] + clinics[table.clinic]
    formula = "y ~ s(age, by=sex) + year + diet * sex + (1 | site) + (1 | clinic)"
    model = pb.Model(formula, measure(rng, table, predictor, family), pool="pool", family=family)
    fit = model.fit(rng, "laplace", draws=250)
    coefficients, ages, sexes = fit.coefficients(), np.linspace(22, 78, 15), np.array([[0], [1]])
    others = -0.05 * (table.year.mean() - 2010) + (0.3 + 0.2 * sexes) * np.mean(table.diet == "b")
    found = {
        "number": held(coefficients.sel(term="year"), -0.05),
        "factor": held(coefficients.sel(term="diet[b]"), 0.3),
        "interaction": held(coefficients.sel(term="diet[b]:sex[m]"), 0.2),
        "s(x, by=factor)": held(fit.predict(ages), INVERSE[family](curve(ages, sexes) + others)),
    }
    level = np.mean(curve(table.age, male) + rest)
    for name, effects, kind in (("site", sites, "between"), ("clinic", clinics, "within")):
        bands = fit.summarize(f"(1 | {name})")
        truth = INVERSE[family](level + effects[bands.group.astype(int)])
        found[f"(1 | g), {kind} pools"] = held(bands, truth)
    return fit, found


def surfaces(rng, family):
    """Pools are alike in a and b, and random in c and z."""
    table = pd.DataFrame(rng.random((N_PEOPLE, 4)), columns=list("abcz"))
    table = table.sort_values("b").sort_values("a", key=lambda a: a * 6 // 1, kind="stable")
    table["pool"] = np.arange(N_PEOPLE) // SIZE

    def surface(a, b):
        return 1 + np.sin(3 * a) * (0.3 + b**2)

    def wave(c):
        return 0.4 * np.sin(5 * c)

    slope = 0.2 + 0.8 * table.a**2
    predictor = surface(table.a, table.b) + wave(table.c) + slope * (table.z - table.z.mean())
    formula = "y ~ s(a, b) + s(c) + s(a, by=z)"
    model = pb.Model(formula, measure(rng, table, predictor, family), pool="pool", family=family)
    fit, at, inverse = (
        model.fit(rng, "laplace", draws=250),
        np.linspace(0.05, 0.95, 10),
        INVERSE[family],
    )
    return fit, {
        "s(x, z)": held(
            fit.summarize("s(a, b)", {"a": at, "b": at}),
            inverse(surface(at, at[:, None]) + wave(table.c).mean()),
        ),
        "s(x)": held(
            fit.summarize("s(c)", at), inverse(wave(at) + surface(table.a, table.b).mean())
        ),
        "s(x, by=number)": held(fit.summarize("s(a, by=z)", at), 0.2 + 0.8 * at**2),
    }


def minority(rng, family):
    """A fifth of the population and half of the sample has higher values, and pools of its own."""
    data = truths.surveyed_apart_and_told(rng, family).data
    table = pd.DataFrame({"age": data.x, "pool": data.pool, "y": data.response, "w": data.weight})
    table["stratum"] = np.where(data.covariates["minority"], "minor", "major")
    columns = {"pool": "pool", "share": "w", "weight": "w", "family": family}
    fit = pb.Model("y ~ s(age, by=stratum)", table, **columns).fit(rng, "laplace", draws=250)
    truth = np.outer([0.9, 1.4], truths.rising(truths.GRID))
    return fit, {"minority pooled apart": held(fit.predict(truths.GRID), truth)}


def main():
    studies = {study.__name__: study for study in (terms, surfaces, minority)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=60)
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    parser.add_argument("--families", nargs="+", choices=INVERSE, default=["normal", "lognormal"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    for name, family in product(arguments.only, arguments.families):
        rows, failed = [], 0
        for seed in range(arguments.replications):
            fit, found = studies[name](np.random.default_rng(seed), family)
            rows.append(found)
            failed += not check_laplace(fit.options["laplace"], 1000).passed
        table = 100 * pd.DataFrame(rows)
        for term in table:
            print(f"{family}, {term}: {table[term].mean():.1f} ± {table[term].sem():.1f}")
        print(f"{family}, {name}: the diagnostic failed in {failed}", flush=True)


if __name__ == "__main__":
    main()
