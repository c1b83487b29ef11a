"""``pooled-bayes plan``: pools to form, from a file of people."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options, plan_study
from pooled_bayes.cli.formula import refuse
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
    context: typer.Context,
    *,
    source: options.File,
    x: Annotated[str | None, column("The covariate of a curve, such as age.", "--x")] = None,
    formula: Annotated[
        str | None, named('In place of --x, the model: "y ~ s(age) + sex".', "TEXT")
    ] = None,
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
    sizes: Annotated[
        str | None,
        named("Pool sizes to compare: 4,8. With --formula also shares: 1=0.1+8=0.9.", "N,N,..."),
    ] = None,
    grid: options.Grid = None,
    numbers: plan_study.Numbers,
    texts: plan_study.Texts,
    reading: options.Reading,
) -> None:
    """Assign people to pools, and say how precise the answer will be.

    Writes sheet.csv for the laboratory, expected.csv with the band to expect, and comparison.csv
    and comparison.png with other pool sizes and designs. With --formula it plans for coefficients
    or a table, finds the cheapest design that reaches a goal, and draws no plot.

    \b
    Examples:
      pooled-bayes plan people.csv --x age --id specimen --n-assays 150 --out plan
      pooled-bayes plan people.csv --x age --id specimen --strata sex --max-size 8 \\
          --earlier pilot/posterior.nc --seed 1 --out plan
      pooled-bayes plan people.csv --formula "y ~ s(age) + sex" --earlier pilot/posterior.nc \\
          --effect "sex[male]=0.15" --power 0.8 --sizes 4,8 --assay-cost 200 --person-cost 30 \\
          --out plan
    """
    import pandas as pd

    from pooled_bayes.data.sources import read_table

    files, fit = (
        ("sheet.csv", "expected.csv", "comparison.csv"),
        pb.load(earlier) if earlier else None,
    )
    if formula is not None:
        for_curve = ("n_assays", "max_size")
        reason = "is for a curve in --x. With --formula give --sizes, --mean and --sigma."
        refuse(context, ["x", "sd", "curve", "grid", *for_curve], reason)
        shared = {name: value for name, value in vars(settings).items() if name not in for_curve}
        shared |= {"sizes": sizes, "strata": strata, "earlier": fit, **vars(numbers)}
        plan_study.deliver(
            formula, source, ids, Output(destination, *files), texts, reading, **shared
        )
        return
    refuse(
        context, [*vars(numbers), *vars(texts)], "belongs to --formula. Give one, or leave it out."
    )
    if x is None:
        raise InputError("Give --x to plan for a curve, or --formula to plan for any question.")
    output = Output(destination, *files, "comparison.png")
    table = read_table(source, [x, ids, *(strata or [])], **reading.arguments())
    covariate, x_name = table.covariate(x)
    result = pb.plan_pools(
        covariate,
        ids=None if ids is None else table.ids(ids),
        strata=pd.DataFrame({name: table.ids(name) for name in strata or []}),
        sd=plan_study.parse_guess(sd, "--sd"),
        curve=plan_study.parse_guess(curve, "--curve"),
        earlier=fit,
        grid=options.parse_grid(grid),
        names={"x": x_name, "ids": ids or "row"},
        rows=table.rows.numbers,
        **vars(settings),
    )
    wanted: Any = options.parse_grid(sizes, "--sizes")
    comparison = result.compare(wanted and [int(n) if n.is_integer() else n for n in wanted])
    output.table("sheet.csv", result.sheet)
    output.table("expected.csv", result.bands)
    output.table("comparison.csv", comparison)
    output.plot("comparison.png", lambda: result.plot(comparison=comparison))
    marked = comparison.assign(planned=comparison["planned"].map({True: "<--", False: ""}))
    say(f"{result}\n\n{marked.to_string(index=False, float_format=format_number)}")
    output.report()
