"""Rolling forecasts of real seasons, one week ahead, beside mgcv's.

python -m benchmarks.screening.forecasts [--parts chicago_early chicago_late bats]

Each fit has one season up to the end of a week. Its log score is the log predictive probability of
all of the next week's results.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.model.studies import data_file

FORMULAS = ("s(date)", "s(date) + ar(date)")
# A forecast is made once the season has so many dates, and so many positive pools.
FEWEST_DATES, FEWEST_POSITIVES = 5, 3


def weeks_ahead(season):
    """Each week's pools with those before them, if the week before has some."""
    season = season.assign(day=(season["date"] - season["date"].min()).dt.days)
    week = season["date"].dt.to_period("W").astype(int)
    for number in sorted(set(week) & set(week + 1)):
        past = season[week < number]
        if past["date"].nunique() >= FEWEST_DATES and past["positive"].sum() >= FEWEST_POSITIVES:
            yield season[week <= number].assign(ahead=1 * (week == number))


def judged(prevalence, pools):
    """The log score of draws over (draw, pool), and whether the 95% interval of the number of
    positive pools holds it."""
    log_clear = pools["n"].to_numpy() * np.log1p(-np.clip(prevalence, 1e-12, 1 - 1e-12))
    each = np.where(pools["positive"], np.log(-np.expm1(log_clear)), log_clear)
    counts = np.sum(np.random.default_rng(1).random(each.shape) > np.exp(log_clear), axis=1)
    low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
    return logsumexp(each.sum(axis=1)) - np.log(len(each)), low <= pools["positive"].sum() <= high


def by_mgcv(studies):
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "pools.csv"), Path(folder, "draws.csv")
        pd.concat(dict(enumerate(studies)), names=["study"]).to_csv(given)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, given, found], check=True)
        links = pd.read_csv(found, index_col=["study", "day"])
    for number, study in enumerate(studies):
        ahead = study[study["ahead"] == 1]
        link = links.loc[number].loc[ahead["day"]].to_numpy().T
        yield judged(-np.expm1(-np.exp(np.minimum(link, 5))), ahead)


def by_model(studies, terms):
    for study in studies:
        past, ahead = (study[study["ahead"] == side] for side in (0, 1))
        fit = pb.Model(f"positive ~ {terms}", past, size="n", family="binary").fit(
            1, progress=False
        )
        draws = fit.draws.forecast(ahead["date"]).sel(date=ahead["date"].to_numpy())
        yield judged(draws.to_numpy().reshape(-1, len(ahead)), ahead)


def race(seasons):
    studies = [study for season in seasons for study in weeks_ahead(season)]
    peer = np.array(list(by_mgcv(studies)))
    print(f"{len(studies)} weeks. mgcv's counts cover {peer[:, 1].mean():.0%}.")
    for terms in FORMULAS:
        own = np.array(list(by_model(studies, terms)))
        gain = pd.Series(own[:, 0] - peer[:, 0])
        print(
            f"{terms}: gain in log score {gain.mean():.2f} ± {gain.sem():.2f} a week; counts cover "
            f"{own[:, 1].mean():.0%}",
            flush=True,
        )


def chicago(years):
    pools = pd.read_csv(data_file("chicago_wnv.csv.gz"), parse_dates=["date"])
    race([pools[pools["date"].dt.year == year] for year in years])


def bats():
    """Each clade's three years are one season."""
    pools = pd.read_csv(data_file("bat_coronavirus.csv.gz"), parse_dates=["date"])
    race([own for _, own in pools.astype({"positive": int}).groupby("clade")])


if __name__ == "__main__":
    run_parts(
        __doc__,
        chicago_early=partial(chicago, (2007, 2009)),
        chicago_late=partial(chicago, (2011, 2013)),
        bats=bats,
    )
