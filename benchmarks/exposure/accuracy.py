"""Bias, coverage, false findings and width of the odds ratio of a pooled exposure.

python -m benchmarks.exposure.accuracy [--rounds 10]

Each round fits every design. Fits are kept in benchmarks/output, and a second run resumes.
"""

import argparse
import warnings
from functools import cache
from itertools import product
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path
from benchmarks.exposure import studies
from pooled_bayes.checks.set_based import agreement

# All studies have one size, so that one compiled graph serves them.
N, SLOPE, LOG = 600, 0.5, "log2(x)"
SAMPLER = {"chains": 1, "tune": 100, "draws": 200, "target_accept": 0.8}
ANALYTES = ("triglycerides", "crp", "bmi")


class Design(NamedTuple):
    people: str
    term: str
    size: int
    pools: str = "within"
    sampling: str = "case-control"
    effect: bool = True


DESIGNS = [
    *(Design(people, LOG, size) for people in ("simulated", *ANALYTES) for size in (2, 4, 8)),
    *(Design(people, "x", 4) for people in ("simulated", *ANALYTES)),
    *(Design(people, LOG, 4, "random") for people in ("simulated", *ANALYTES)),
    *(Design("simulated", term, 4, "random", "cohort") for term in (LOG, "x")),
    Design("simulated", LOG, 4, sampling="matched"),
    *(Design(people, LOG, 4, effect=False) for people in ("simulated", *ANALYTES)),
    Design("simulated", LOG, 4, "random", "cohort", effect=False),
]


@cache
def truth(design):
    """For real people, the fit to everyone's own value, with cases weighted up to a half."""
    if design.people == "simulated" or not design.effect:
        return SLOPE * design.effect
    people = studies.real(design.people)
    weight = 1 / people.groupby("y").y.transform("size").to_numpy()
    return studies.logistic(people, "x", design.term, weight)[0]


def study(rng, design):
    if design.sampling == "cohort":
        people = studies.simulated(rng, design.term, truth(design), intercept=-1, size=N)
    else:
        if design.people == "simulated":
            everyone = studies.simulated(rng, design.term, truth(design), intercept=-3)
        else:
            everyone = studies.real(design.people)
            everyone = everyone if design.effect else studies.without_effect(rng, everyone)
        draw = studies.sample_matched if design.sampling == "matched" else studies.sample_by_outcome
        people = draw(rng, everyone, N)
    return studies.pooled(rng, people, design.size, within=design.pools == "within")


def one_fit(design, number):
    rng = np.random.default_rng([number, crc32(repr(design).encode())])
    table, term = study(rng, design), design.term
    model = pb.Model(f"y ~ {term} + age + male", table, pool="pool", exposure="x ~ age + male")
    fit = model.fit(number, "nuts", **SAMPLER, progress=False)
    found = fit.coefficients().to_dataframe()
    part = agreement(fit._posterior.joint, found["estimate"])
    return {
        **design._asdict(),
        "round": number,
        "truth": truth(design),
        **found.loc[term, ["estimate", "sd"]],
        "own": studies.logistic(table, "own", term)[0],
        "substituted": studies.logistic(table, "x", term)[0],
        "set_based_sd": part.figures.get("sd"),
        "agrees": None if part.passed is None else float(part.passed),
        "divergent": float(fit.idata.sample_stats["diverging"].mean()),
    }


def mean_and_error(values, form="{:.0f} ± {:.0f}"):
    values = values.dropna()
    return form.format(values.mean(), values.sem()) if len(values) else ""


def summarise(fits):
    """Bias is against the fit to the same people's own values, in percent of the truth."""
    scale = 100 / fits.truth.where(fits.effect)
    return pd.Series(
        {
            "fits": len(fits),
            "bias": mean_and_error(scale * (fits.estimate - fits.own)),
            "substituted": mean_and_error(scale * (fits.substituted - fits.own)),
            "covered": mean_and_error(
                100.0 * (abs(fits.estimate - fits.truth) < 1.96 * fits.sd), "{:.1f} ± {:.1f}"
            ),
            "width": mean_and_error(fits.sd / fits.set_based_sd, "{:.2f} ± {:.2f}"),
            "agrees": f"{fits.agrees.sum():.0f} of {fits.agrees.count()}",
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    rounds, path = parser.parse_args().rounds, output_path("exposure.csv")
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    done = pd.read_csv(path, index_col=[*Design._fields, "round"]).index if path.exists() else []
    for number, design in product(range(1, rounds + 1), DESIGNS):
        if (*design, number) not in set(done):
            fit = pd.DataFrame([one_fit(design, number)])
            fit.to_csv(path, mode="a", header=not path.exists(), index=False)
    fits = pd.read_csv(path).assign(real=lambda fits: fits.people != "simulated")
    for by in (
        Design._fields,
        ("effect", "real", "pools", "size"),
        ("effect", "pools"),
    ):
        groups = fits.groupby(list(by))
        print(pd.DataFrame({key: summarise(each) for key, each in groups}).T.to_string(), "\n")
    print(f"{fits.divergent.mean():.2%} of the draws diverged")


if __name__ == "__main__":
    main()
