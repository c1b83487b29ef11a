"""``pooled-bayes screen``: prevalence and test accuracy from a file of yes/no results."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.options import column
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say, say_check
from pooled_bayes.errors import InputError, warn
from pooled_bayes.results.atomic import atomic_write

_Accuracy = Annotated[
    str | None,
    typer.Option(metavar="P|K/N", help="Known, as 0.95, or validated, as 95/100. Else estimated."),
]


@dataclass(frozen=True)
class Tests:
    """A file of group tests and the meaning of its columns."""

    source: Annotated[
        str, typer.Argument(metavar="FILE", help="The table, with one row a specimen or a pool.")
    ]
    pool_result: Annotated[str, column("The pool's result, such as pos or neg.")]
    pool: Annotated[list[str] | None, column("The pool's label. Repeat for several.")] = None
    retest: Annotated[str | None, column("The specimen's own result, if it was retested.")] = None
    x: Annotated[str | None, column("A covariate, for a prevalence curve.", "--x")] = None
    size: Annotated[
        str | None, typer.Option(metavar="COL|N", help="For one row a pool: its size.")
    ] = None
    retest_positives: Annotated[str | None, column("For one row a pool: positive retests.")] = None
    retested: Annotated[str | None, column("For one row a pool: retests, if not of all.")] = None
    missing: options.Missing = "raise"

    def read(self, reading: options.Reading) -> Any:
        size = options.count_or_word(self.size)
        arguments: dict[str, Any] = {**vars(self), "size": size, **reading.arguments()}
        return pb.screening.read_tests(**arguments)


def screen(
    tests: Tests,
    destination: options.Destination,
    *,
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

    \b
    Examples:
      pooled-bayes screen tests.csv --pool pool --pool-result pcr --retest own_pcr --out out
      pooled-bayes screen pools.csv --size n --pool-result pcr --retest-positives found \\
          --sensitivity 95/100 --specificity 0.99 --posterior --out out
    """
    posterior = posterior or tests.x is not None
    picture = "posterior.png" if tests.x is None else "curve.png"
    files = ["report.txt", "report.png", "estimates.csv", "counts.csv"] + ["regions.png"] * regions
    files += ["posterior.nc", "bands.csv", "people.csv", picture] * posterior
    output = Output(destination, *files)
    given: dict[str, Any] = {
        "sensitivity": _parse_accuracy(sensitivity, "--sensitivity"),
        "specificity": _parse_accuracy(specificity, "--specificity"),
        "level": level,
    }
    if grid is not None and tests.x is None:
        raise InputError("--grid gives the points of a prevalence curve. Name a column with --x.")
    points, data = options.parse_grid(grid), tests.read(reading)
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
    with atomic_write(output.path("report.txt")) as file:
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


def _parse_accuracy(text: str | None, flag: str) -> float | tuple[int, int] | None:
    if text is None:
        return None
    right, slash, tested = text.partition("/")
    try:
        return (int(right), int(tested)) if slash else float(text)
    except ValueError:
        raise InputError(
            f"{flag} must be a proportion such as 0.95, or correct/tested such as 95/100; "
            f"got {text!r}."
        ) from None
