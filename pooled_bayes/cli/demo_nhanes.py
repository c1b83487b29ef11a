"""``pooled-bayes demo --nhanes``: the README's analysis, and then the individuals through PyMC."""

from typing import Any

import pooled_bayes as pb
from pooled_bayes.cli.formula import ESTIMATES, write_estimates
from pooled_bayes.cli.options import Destination
from pooled_bayes.cli.output import POSTERIOR, REPORT, Output
from pooled_bayes.cli.terminal import say, say_check

_AGE_BANDS = {"age": [20, 40, 60]}
_SAMPLED = ("individuals.nc", "individuals.png")
# These pass the sampler's check with room to spare.
_SAMPLER = {"chains": 2, "tune": 500, "draws": 1000}


def run(destination: Destination, sampling: dict[str, Any]) -> None:
    """`sampling` has the seed, and any of the sampler's settings that the user gave."""
    output = Output(destination, "study.csv", "table.csv", POSTERIOR, *ESTIMATES, REPORT)
    second = Output(destination, *_SAMPLED, beside=output.names)
    people = pb.datasets.nhanes_pooled("2015-2016", "pcb153").dropna(subset="pcb153")
    say(
        f"The CDC mixed the serum of {len(people):,} people into {people['pool'].nunique()} pools, "
        "and measured PCB-153 in each.\nData: NHANES 2015-16, National Center for Health "
        "Statistics."
    )
    _tabulate(people, output, sampling["seed"])
    _sample(people[people["race"] == "Non-Hispanic White"], second, _SAMPLER | sampling)


def _tabulate(people: Any, output: Output, seed: int) -> None:
    design: dict[str, Any] = {"pool": "pool", "share": "volume_share", "weight": "survey_weight"}
    model = pb.Model("pcb153 ~ s(age, by=sex) + race", people, **design)
    say(f"\n1. PCB-153 in the US population, pg/g of serum: {model.formula}\n")
    fit = model.fit(seed=seed)
    table = fit.table(bins=_AGE_BANDS, statistics=["mean", "p95"])
    shown = table.apply("{0.estimate:.0f} ({0.lower:.0f} to {0.upper:.0f})".format, axis=1)
    wide = table.assign(shown=shown).pivot(index="age", columns="statistic", values="shown")
    wide.columns = ["Mean (95% credible interval)", "95th percentile"]
    say(wide.rename_axis("Age").reset_index().to_string(index=False))
    _say_verdict(fit.check())
    output.save(POSTERIOR, fit)
    output.table("study.csv", people)
    output.table("table.csv", table)
    write_estimates(fit, output, log=True)
    title = "PCB-153 in the United States, 2015–16, pg/g of serum"
    fit.report(output.staged(REPORT), title=title)
    output.publish()
    say(f"The report is {output.path(REPORT)}")


def _sample(people: Any, output: Output, sampling: dict[str, Any]) -> None:
    model = pb.Model(
        "pcb153 ~ s(age)", people, pool="pool", share="volume_share", family="lognormal"
    )
    say(
        f"\n2. The {len(people)} non-Hispanic White people, each with an unknown value of their "
        f"own: {model.formula}\nPyMC first compiles the model, which can take a minute. Then it "
        "samples."
    )
    fit = model.fit(latent="sampled", progress=True, **sampling)
    _say_verdict(fit.check())
    output.save(_SAMPLED[0], fit)
    output.plot(_SAMPLED[1], fit.plot)
    output.publish()
    say(f"The band is drawn beside the closed-form kernel estimate in {output.path(_SAMPLED[1])}")


def _say_verdict(check: Any) -> None:
    if check.passed:
        names = [part.name.lower() for part in check.parts if part.passed]
        say(f"\nCheck passed: {', '.join(names)}.")
    else:
        say_check(check)
