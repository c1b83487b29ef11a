"""The widths and the power that `plan_study` expects, against those of simulated studies.

Run as ``python -m benchmarks.planning.questions [--parts widths power pilot]``. The studies are
drawn person by person with NumPy, pooled by the plan's sheet, and fitted by `Model`.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import pooled_bayes as pb
from benchmarks.common import run_parts

REPLICATIONS, POWER_REPLICATIONS = 12, 200


def rising(people):
    return 10 + 60 * expit((people["age"] - 50) / 10)


@dataclass(frozen=True)
class Setting:
    """A model, the guesses, which are true, and the rest of the plan's arguments."""

    formula: str
    family: str
    n_people: int
    mean: object
    sigma: float | None
    effects: dict
    options: dict = field(default_factory=dict)
    reading: dict = field(default_factory=dict)


MALE = {"sex[male]": 0.25}
CELLS = {"by": ["sex", "age"], "bins": {"age": [50]}, "statistics": ["mean", "geometric_mean"]}
TAILS = {"by": "sex", "statistics": ["median", "p95"]}
SETTINGS = {
    "difference": Setting(
        "y ~ sex + age", "normal", 400, 10, 1, MALE, {"sizes": 4}, {"assay_sd": 0.4}
    ),
    "difference, 25 pools": Setting(
        "y ~ s(age) + sex", "normal", 200, rising, 15, MALE, {"sizes": 8}
    ),
    "difference, random pools": Setting(
        "y ~ s(age) + sex", "normal", 600, rising, 15, MALE, {"sizes": 4, "design": "random"}
    ),
    "a trait of sites": Setting(
        "y ~ urban + (1 | site)",
        "normal",
        600,
        10,
        1,
        {"urban": 0.5, "(1 | site)": 0.5},
        {"sizes": 5},
    ),
    "ratio": Setting("y ~ sex", "lognormal", 480, 30, 0.7, MALE, {"sizes": 8}),
    "ratio beside a curve": Setting(
        "y ~ s(age) + sex", "gamma", 800, rising, 0.7, MALE, {"sizes": 8}, {"assay_cv": 0.1}
    ),
    "cells": Setting(
        "y ~ s(age) + sex", "lognormal", 800, rising, 0.7, MALE, {"sizes": 8, "table": CELLS}
    ),
    "percentiles": Setting(
        "y ~ sex", "lognormal", 800, 30, 0.9, MALE, {"sizes": 8, "table": TAILS}
    ),
    "percentiles, a fifth unpooled": Setting(
        "y ~ sex", "lognormal", 800, 30, 0.7, MALE, {"sizes": {1: 0.2, 8: 0.8}, "table": TAILS}
    ),
    "percentiles, shape learnt": Setting(
        "y ~ sex", "gengamma", 800, 30, 0.7, MALE, {"sizes": {1: 0.1, 8: 0.9}, "table": TAILS}
    ),
    "odds ratio": Setting(
        "y ~ sex + age",
        "binary",
        3000,
        0.04,
        None,
        {"sex[male]": 0.5},
        {"sizes": 10},
        {"sensitivity": 0.95, "specificity": 0.99},
    ),
    "prevalences": Setting(
        "y ~ sex",
        "binary",
        4000,
        0.015,
        None,
        MALE,
        {"sizes": {5: 0.2, 25: 0.8}, "table": {"by": "sex"}},
    ),
}


def make_plan(setting, rng):
    n = setting.n_people
    people = pd.DataFrame(
        {
            "age": rng.integers(18, 81, n),
            "sex": rng.choice(["female", "male"], n),
            "site": np.arange(n) % 30,
        }
    )
    guesses = {name: getattr(setting, name) for name in ("family", "mean", "sigma", "effects")}
    return pb.plan_study(
        setting.formula,
        people.assign(urban=people["site"] % 2),
        seed=rng,
        **guesses,
        **setting.options,
        **setting.reading,
    )


def measure(setting, sheet, rng):
    """Each pool's reading, on each of its members' rows."""
    effects, reading, sigma, n = setting.effects, setting.reading, setting.sigma, len(sheet)
    mean = setting.mean(sheet) if callable(setting.mean) else setting.mean
    moved = effects.get("sex[male]", 0) * (sheet["sex"] == "male")
    moved = moved + effects.get("urban", 0) * sheet["urban"]
    moved += rng.normal(0, effects.get("(1 | site)", 0), 30)[sheet["site"]] - moved.mean()
    pool, labels = pd.factorize(sheet["pool"])
    if setting.family == "binary":
        some = np.bincount(pool, rng.random(n) < expit(logit(mean) + moved)) > 0
        chance = np.where(some, reading.get("sensitivity", 1), 1 - reading.get("specificity", 1))
        return 1 * (rng.random(labels.size) < chance)[pool]
    if setting.family == "normal":
        y = mean + moved + sigma * rng.normal(size=n)
    elif setting.family == "gamma":
        y = mean * np.exp(moved) * rng.gamma(sigma**-2, sigma**2, n)
    else:
        y = mean * np.exp(moved) * rng.lognormal(-(sigma**2) / 2, sigma, n)
    value = np.bincount(pool, y * sheet["share"])
    value *= 1 + reading.get("assay_cv", 0) * rng.normal(size=value.size)
    return (value + reading.get("assay_sd", 0) * rng.normal(size=value.size))[pool]


def answers(setting, plan, replications, rng):
    """The question's table from each simulated study."""
    sheet = plan.sheet
    for _ in range(replications):
        study = sheet.assign(y=measure(setting, sheet, rng))
        model = pb.Model(
            setting.formula, study, pool="pool", family=setting.family, **setting.reading
        )
        fit = model.fit(rng, "laplace", draws=250, progress=False)
        if "table" in setting.options:
            yield fit.table(**setting.options["table"])
        else:
            yield fit.coefficients().sel(term=list(plan.expected["term"])).to_dataframe()


def compare(setting, replications, rng):
    """For each quantity, the expected width over the mean simulated one, and its standard error."""
    plan = make_plan(setting, rng)
    found = np.array([t["upper"] - t["lower"] for t in answers(setting, plan, replications, rng)])
    error = found.std(axis=0, ddof=1) / found.mean(axis=0) / np.sqrt(replications)
    return pd.DataFrame({"ratio": plan.expected["width"] / found.mean(axis=0), "error": error})


def widths():
    for k, (name, setting) in enumerate(SETTINGS.items()):
        found = compare(setting, REPLICATIONS, np.random.default_rng([3, k]))
        print(
            f"{name}: {found['ratio'].round(2).tolist()} ± {found['error'].mean():.2f}", flush=True
        )


def power():
    for k, name in enumerate(["difference", "ratio", "odds ratio"]):
        setting, rng = SETTINGS[name], np.random.default_rng([4, k])
        plan = make_plan(setting, rng)
        rows = [t.loc["sex[male]"] for t in answers(setting, plan, POWER_REPLICATIONS, rng)]
        found = pd.Series([row["lower"] * row["upper"] > 0 for row in rows])
        expected = plan.expected.set_index("term").loc["sex[male]", "power"]
        print(
            f"{name}: {expected:.2f} expected, {found.mean():.2f} ± {found.sem():.2f}", flush=True
        )


def pilot():
    """Plan the NHANES pools of 2015-2016 from those of 2013-2014, and then fit the real ones."""
    folder = Path(os.environ["POOLED_BAYES_DATA"]) / "data"
    before, after = (pd.read_csv(folder / f"nhanes_pooled_{y}_{y + 1}.csv") for y in (2013, 2015))
    question = {"by": "sex", "statistics": ["mean", "p95"]}
    for analyte in ("pcb153", "dde", "pbde47_lipid"):
        formula = f"{analyte} ~ s(age) + sex + race"
        earlier, fit = (
            pb.Model(formula, table, pool="pool", share="volume_share").fit(1, "laplace")
            for table in (before, after)
        )
        real = fit.coefficients().to_dataframe().iloc[1:], fit.table(**question)
        for table, found in zip((None, question), real, strict=True):
            plan = pb.plan_study(formula, after, sizes=8, earlier=earlier, table=table, seed=1)
            ratio = plan.expected["width"].to_numpy() / (found["upper"] - found["lower"])
            print(
                analyte, "table" if table else "coefficients", ratio.round(2).tolist(), flush=True
            )


if __name__ == "__main__":
    run_parts(__doc__, widths=widths, power=power, pilot=pilot)
