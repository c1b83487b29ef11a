"""Bias, coverage and false findings for the odds ratio of a pooled exposure.

python -m benchmarks.exposure.accuracy [--rounds 200] [--start 0] [--step 1] [--people real]
    [--sizes 8]

Each round fits every design, and those without an effect go on for five times the rounds. Fits are
kept in benchmarks/output, and a second run resumes. With `--step 2`, two processes that start at 0
and at 1 share the rounds.
"""

import argparse
import time
import warnings
from functools import cache
from itertools import product
from typing import NamedTuple
from unittest.mock import patch
from zlib import crc32

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path
from benchmarks.exposure import studies
from pooled_bayes.inference.laplace.diagnostic import diagnose

SLOPE, LOG = 0.5, "log2(x)"
ANALYTES = ("triglycerides", "crp", "bmi")


class Design(NamedTuple):
    """`people` are "simulated", "real", or "both" by turns."""

    people: str
    pools: str
    size: int
    n_people: int = 2400
    effect: bool = True


DESIGNS = [
    *(Design(*each) for each in product(("simulated", "real"), ("within", "random"), (2, 4, 8))),
    *(Design("both", pools, 4, effect=False) for pools in ("within", "random")),
    *(Design("simulated", pools, 4, 600) for pools in ("within", "random")),
]
# A rate of 5% takes more studies to tell from one of 7%.
ROUNDS_WITHOUT_EFFECT = 5
MATCHED = Design("simulated", "matched", 4, 1200)


@cache
def real_slope(analyte, term=LOG):
    """The fit to everyone's own value, with cases weighted up to a half."""
    people = studies.real(analyte)
    weight = 1 / people.groupby("y").y.transform("size").to_numpy()
    return studies.logistic(people, "x", term, weight)[0]


def source(design, number):
    if design.people == "simulated" or (design.people == "both" and number // 2 % 2):
        return "simulated"
    return ANALYTES[number % len(ANALYTES)]


def study(rng, design, name, term=LOG):
    """The table, and the true log odds ratio."""
    if design.pools == "matched":
        return studies.matched(rng, design.n_people // 2, design.size, term, SLOPE), SLOPE
    if name == "simulated":
        truth = SLOPE * design.effect
        everyone = studies.simulated(rng, term, truth, intercept=-3)
    elif design.effect:
        everyone, truth = studies.real(name), real_slope(name, term)
    else:
        everyone, truth = studies.without_effect(rng, studies.real(name)), 0.0
    is_own_truth = design.effect and name != "simulated"
    people = studies.sample_by_outcome(rng, everyone, design.n_people, replace=is_own_truth)
    return studies.pooled(rng, people, design.size, within=design.pools == "within"), truth


def model_of(table, term=LOG):
    matched = "set" if "set" in table else None
    formula, exposure = f"y ~ {term} + age + male", "x ~ age + male"
    return pb.Model(formula, table, pool="pool", exposure=exposure, matched=matched)


def one_fit(design, number):
    """No seed here was used to choose a prior or a constant."""
    rng = np.random.default_rng([number, crc32(f"held out {design}".encode())])
    name = source(design, number)
    term = "x" if design.pools == "matched" else LOG
    (table, truth), start = study(rng, design, name, term), time.process_time()
    # The other families' modes only serve a caution, and would take a third of the time.
    with patch("pooled_bayes.inference.exposure.rivals._RIVALS", ()):
        fit = model_of(table, term).fit(number, "laplace", progress=False)
    figures, found = fit.options["laplace"], fit.coefficients().to_dataframe()
    return {
        **design._asdict(),
        "round": number,
        "source": name,
        "truth": truth,
        **found.loc[term, ["estimate", "sd", "lower", "upper"]],
        "median": float(fit.draws.coefficients().sel(term=term).median()),
        "own": studies.logistic(table, "own", term)[0] if "set" not in table else truth,
        "substituted": studies.logistic(table, "x", term)[0],
        "corrected": "chain_draws" in figures,
        "passed": diagnose(figures, 2000).passed,
        "seconds": time.process_time() - start,
    }


def summarise(fits):
    """Bias is against the fit to the same people's own values, in percent of the truth."""
    scale = 100 / fits.truth.where(fits.effect)
    errors = {
        name: scale * (fits[name] - fits.own) for name in ("estimate", "median", "substituted")
    }
    return pd.Series(
        {
            "fits": len(fits),
            **{name: f"{each.mean():.1f} ± {each.sem():.1f}" for name, each in errors.items()},
            "covered": f"{100 * fits.truth.between(fits.lower, fits.upper).mean():.1f}",
            "width": f"{(fits.upper - fits.lower).mean():.3f}",
            **{name: f"{fits[name].mean():.2f}" for name in ("corrected", "passed", "seconds")},
        }
    )


def kept_fits():
    paths = sorted(output_path("").glob("exposure *.csv"))
    return pd.concat(map(pd.read_csv, paths), ignore_index=True) if paths else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"start": 0, "rounds": 200, "step": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--people", nargs="+", default=["simulated", "real", "both"])
    parser.add_argument("--sizes", nargs="+", type=int, default=[2, 4, 8])
    given, kept = parser.parse_args(), kept_fits()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    done = set() if kept is None else set(kept.set_index([*Design._fields, "round"]).index)
    path = output_path(f"exposure {given.start}.csv")
    rounds = range(given.start, ROUNDS_WITHOUT_EFFECT * given.rounds, given.step)
    for number, design in product(rounds, [*DESIGNS, MATCHED]):
        if design.effect and number >= given.rounds:
            continue
        wanted = design.people in given.people and design.size in given.sizes
        if wanted and (*design, number) not in done:
            fit = pd.DataFrame([one_fit(design, number)])
            fit.to_csv(path, mode="a", header=not path.exists(), index=False)
    fits = kept_fits()
    real = fits[fits.people == "real"]
    for groups in (fits.groupby(list(Design._fields)), real.groupby(["source", "pools", "size"])):
        print(pd.DataFrame({key: summarise(each) for key, each in groups}).T.to_string(), "\n")


if __name__ == "__main__":
    main()
