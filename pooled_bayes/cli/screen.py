"""``pooled-bayes screen``: prevalence and test accuracy from a file of yes/no results."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.formula import ESTIMATES, conclude, refuse, typed, write_estimates
from pooled_bayes.cli.options import column, named, switch
from pooled_bayes.cli.output import REPORT, Output
from pooled_bayes.cli.terminal import say, say_check
from pooled_bayes.errors import InputError, warn
from pooled_bayes.results.atomic import atomic_write

_NOT_WITH_FORMULA = ("pool_result", "x", "interval", "regions", "posterior", "grid")
_Accuracy = Annotated[
    str | None,
    typer.Option(metavar="P|K/N", help="Known, as 0.95, validated, as 95/100, or estimate."),
]


@dataclass(frozen=True)
class Tests:
    """A file of group tests and the meaning of its columns."""

    source: Annotated[
        str, typer.Argument(metavar="FILE", help="The table, with one row a specimen or a pool.")
    ]
    pool_result: Annotated[str | None, column("The pool's result, such as pos or neg.")] = None
    pool: Annotated[list[str] | None, column("The pool's label. Repeat for several.")] = None
    retest: Annotated[str | None, column("The specimen's own result, if it was retested.")] = None
    x: Annotated[str | None, column("A covariate, for a prevalence curve.", "--x")] = None
    size: Annotated[
        str | None, typer.Option(metavar="COL|N", help="For one row a pool: its size.")
    ] = None
    retest_positives: Annotated[str | None, column("For one row a pool: positive retests.")] = None
    retested: Annotated[str | None, column("For one row a pool: retests, if not of all.")] = None
    n_pools: Annotated[
        str | None, column("For summary rows: pools, of which --pool-result counts the positive.")
    ] = None
    missing: options.Missing = "raise"

    def arguments(self, reading: options.Reading) -> dict[str, Any]:
        """Those of `read_tests`."""
        return {**vars(self), "size": options.count_or_word(self.size), **reading.arguments()}


@dataclass(frozen=True)
class Regression:
    """The options that belong to --formula."""

    link: Annotated[str | None, named("With --formula: logit or cloglog.")] = None
    dilution: Annotated[
        bool, switch("--dilution", "With --formula: sensitivity falls with size.")
    ] = False
    clustering: Annotated[
        bool, switch("--clustering", "With --formula: infection clusters in pools.")
    ] = False
    specimen: Annotated[
        str | None, column("With --formula: names a specimen that has a row for each of its tests.")
    ] = None
    ct_cutoff: Annotated[
        float | None, named("With --formula: the results are Ct values, positive up to this.", "CT")
    ] = None
    by: Annotated[
        list[str] | None, column("With --formula: the cells of prevalence.csv. Repeat to cross.")
    ] = None
    inference: Annotated[str, named("With --formula: auto, laplace or nuts.")] = "auto"


def screen(
    tests: Tests,
    destination: options.Destination,
    *,
    context: typer.Context,
    formula: Annotated[
        str | None, named('A regression: "pcr ~ s(date) + species + (1 | trap)".', "TEXT")
    ] = None,
    regression: Regression,
    sensitivity: _Accuracy = None,
    specificity: _Accuracy = None,
    level: options.Level = 0.95,
    interval: Annotated[
        str, typer.Option(metavar="NAME", help="profile, wald or exact.")
    ] = "profile",
    regions: Annotated[bool, typer.Option("--regions", help="Plot the joint regions.")] = False,
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Sample the posterior too. --x implies it.")
    ] = False,
    grid: options.Grid = None,
    sampling: options.Sampling,
    reading: options.Reading,
) -> None:
    """Estimate prevalence and test accuracy from pooled yes/no tests.

    Writes report.txt, report.png, estimates.csv and counts.csv. A posterior adds posterior.nc,
    bands.csv, people.csv with each person's probability, and posterior.png or, with --x, curve.png.

    With --formula it fits a regression, and writes the files of `fit --formula`, people.csv, and
    prevalence.csv, which is per 1,000. An accuracy that is not given is then 1, as it is without
    retests.

    \b
    Examples:
      pooled-bayes screen traps.csv --formula "pcr ~ s(date) + species" --size n --by species \\
          --out out
      pooled-bayes screen tests.csv --pool pool --pool-result pcr --retest own_pcr --out out
      pooled-bayes screen pools.csv --size n --pool-result pcr --retest-positives found \\
          --sensitivity 95/100 --specificity 0.99 --posterior --out out
    """
    given: dict[str, Any] = {
        "sensitivity": _parse_accuracy(sensitivity, "--sensitivity"),
        "specificity": _parse_accuracy(specificity, "--specificity"),
    }
    if formula is not None:
        from pooled_bayes.validation import check_choice

        refuse(context, _NOT_WITH_FORMULA, "does not go with --formula. Leave one out.")
        stated = {k: v for k, v in tests.arguments(reading).items() if k not in _NOT_WITH_FORMULA}
        stated |= given | {
            k: v for k, v in vars(regression).items() if k not in ("by", "inference")
        }
        model = pb.Model(formula, stated.pop("source"), family="binary", **stated)
        how = {name: getattr(sampling, name) for name in typed(context, vars(sampling))}
        for name in regression.by or ():
            check_choice("--by", name, model._spec.mean.columns)
        tables = "prevalence.csv", "people.csv"
        output = Output(destination, "posterior.nc", *tables, *ESTIMATES, REPORT)
        fit = model.fit(inference=regression.inference, level=level, **how)
        output.save("posterior.nc", fit)
        output.table("prevalence.csv", fit.table(regression.by, per=1000))
        output.table("people.csv", fit.probabilities().reset_index())
        write_estimates(fit, output)
        conclude(fit, output)
        return
    refuse(context, vars(regression), "belongs to --formula. Give one, or leave it out.")
    if tests.pool_result is None:
        raise InputError("Name the column of results with --pool-result, or give a --formula.")
    posterior = posterior or tests.x is not None
    picture = "posterior.png" if tests.x is None else "curve.png"
    files = ["report.txt", "report.png", "estimates.csv", "counts.csv"] + ["regions.png"] * regions
    files += ["posterior.nc", "bands.csv", "people.csv", picture] * posterior
    output = Output(destination, *files)
    given["level"] = level
    if grid is not None and tests.x is None:
        raise InputError("--grid gives the points of a prevalence curve. Name a column with --x.")
    points, data = options.parse_grid(grid), pb.screening.read_tests(**tests.arguments(reading))
    report = pb.screening.report(data, interval=interval, **given)
    joint = pb.screening.regions(data, **given) if regions else None
    result = pb.screening.fit(data, grid=points, **given, **vars(sampling)) if posterior else None

    if result is not None:
        output.save("posterior.nc", result)
        output.table("bands.csv", result.bands)
        output.table("people.csv", result.probabilities().reset_index())
        output.plot(picture, result.plot)
    output.table("estimates.csv", report.estimates)
    output.table("counts.csv", report.counts)
    with atomic_write(output.staged("report.txt")) as file:
        file.write(f"{report}\n".encode())
    output.plot("report.png", report.plot)
    if joint is not None:
        output.plot("regions.png", joint.plot)
    say(report)
    if result is not None:
        say(f"\n{result}")
        say_check(result.check())
    if report.cautions:
        warn("Read the cautions at the head of the report before you use it.")
    output.report()


def _parse_accuracy(text: str | None, flag: str) -> float | tuple[int, int] | str | None:
    if text is None or text == "estimate":
        return text
    right, slash, tested = text.partition("/")
    try:
        return (int(right), int(tested)) if slash else float(text)
    except ValueError:
        raise InputError(
            f"{flag} must be a proportion such as 0.95, or correct/tested such as 95/100; "
            f"got {text!r}."
        ) from None
