"""``pooled-bayes plan``: pools to form, from a file of people."""

from dataclasses import dataclass
from typing import Annotated, Any

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.options import column, named
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say
from pooled_bayes.errors import InputError, format_number


@dataclass(frozen=True)
class Settings:
    """The options that `pb.plan_pools` takes under the same names."""

    n_assays: Annotated[int | None, named("The budget: how many pools are measured.", "N")] = None
    max_size: Annotated[int | None, named("The most people in a pool.", "N")] = None
    design: Annotated[str, named("homogeneous or random.")] = "homogeneous"
    assay_sd: Annotated[float | None, named("A measurement's error.", "SD")] = None
    assay_cv: Annotated[float | None, named("The same as a fraction, such as 0.05.", "CV")] = None
    level: options.Level = 0.95
    seed: options.Seed = None


def plan(
    *,
    source: options.File,
    x: options.X,
    ids: Annotated[str | None, column("Labels of the specimens. Else row numbers.", "--id")] = None,
    strata: Annotated[
        list[str] | None, column("No pool mixes its values. Repeat for several.")
    ] = None,
    destination: options.Destination,
    settings: Settings,
    sd: Annotated[
        str | None, named("A guess of the sd of individuals: 2, or 20=1,70=3.", "GUESS")
    ] = None,
    curve: Annotated[
        str | None, named("A guess of their mean at some x: 20=1.5,40=2,70=6.", "GUESS")
    ] = None,
    earlier: Annotated[
        str | None, named("A posterior.nc to take the guesses from.", "FILE")
    ] = None,
    sizes: Annotated[str | None, named("Pool sizes to compare: 1,2,4,8,16.", "N,N,...")] = None,
    grid: options.Grid = None,
    reading: options.Reading,
) -> None:
    """Assign people to pools, and say how wide the band will be.

    Writes sheet.csv for the laboratory, expected.csv with the band to expect, and comparison.csv
    and comparison.png with other pool sizes and designs.

    \b
    Examples:
      pooled-bayes plan people.csv --x age --id specimen --n-assays 150 --out plan
      pooled-bayes plan people.csv --x age --id specimen --strata sex --max-size 8 \\
          --earlier pilot/posterior.nc --seed 1 --out plan
    """
    import pandas as pd

    from pooled_bayes.data.table import read_table

    output = Output(destination, "sheet.csv", "expected.csv", "comparison.csv", "comparison.png")
    table = read_table(source, [x, ids, *(strata or [])], **reading.arguments())
    covariate, x_name = table.covariate(x)
    result = pb.plan_pools(
        covariate,
        ids=None if ids is None else table.ids(ids),
        strata=pd.DataFrame({name: table.ids(name) for name in strata or []}),
        sd=_guess(sd, "--sd"),
        curve=_guess(curve, "--curve"),
        earlier=None if earlier is None else pb.load(earlier),
        grid=options.parse_grid(grid),
        names={"x": x_name, "ids": ids or "row"},
        rows=table.rows.numbers,
        **vars(settings),
    )
    numbers: Any = options.parse_grid(sizes, "--sizes")
    comparison = result.compare(numbers and [int(n) if n.is_integer() else n for n in numbers])
    output.table("sheet.csv", result.sheet)
    output.table("expected.csv", result.bands)
    output.table("comparison.csv", comparison)
    output.plot("comparison.png", lambda: result.plot(comparison=comparison))
    marked = comparison.assign(planned=comparison["planned"].map({True: "<--", False: ""}))
    say(f"{result}\n\n{marked.to_string(index=False, float_format=format_number)}")
    output.report()


def _guess(text: str | None, flag: str) -> float | dict[float, float] | None:
    if text is None:
        return None
    try:
        if "=" not in text:
            return float(text)
        pairs = [pair.split("=") for pair in text.split(",")]
        points = options.parse_grid(",".join(at for at, _ in pairs)) or []
        return dict(zip(points, (float(value) for _, value in pairs), strict=True))
    except ValueError:
        raise InputError(
            f"{flag} must be a number, or values at some x such as 20=1.5,70=6; got {text!r}."
        ) from None
