"""``pooled-bayes plan --formula``: the design for a question."""

from dataclasses import dataclass
from typing import Annotated, Any

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.options import column, named
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say
from pooled_bayes.errors import InputError, warn


@dataclass(frozen=True)
class Numbers:
    """The options that `pb.plan_study` takes as they are."""

    family: Annotated[str | None, named("With --formula: as it will be fitted.")] = None
    sigma: Annotated[
        float | None, named("A guess of the sd of individuals, or of its logarithm.", "SD")
    ] = None
    coefficient: Annotated[
        list[str] | None, named("The question, if a coefficient. Repeat for several.", "TERM")
    ] = None
    n_people: Annotated[int | None, named("How many take part. Else everybody.", "N")] = None
    width: Annotated[float | None, named("The goal: the interval's width.", "W")] = None
    relative_error: Annotated[
        float | None, named("Or half that width over the estimate, such as 0.1.", "R")
    ] = None
    power: Annotated[float | None, named("Or a coefficient's power, such as 0.8.", "P")] = None
    assay_cost: Annotated[float, named("The cost of one assay.", "COST")] = 1.0
    person_cost: Annotated[float, named("The cost of one person.", "COST")] = 0.0
    sensitivity: Annotated[float | None, named("Of a yes/no test.", "P")] = None
    specificity: Annotated[float | None, named("Of a yes/no test.", "P")] = None
    weight: Annotated[str | None, column("The people's survey weights.")] = None
    exposure: Annotated[
        str | None, named("For an odds ratio, the formula of the pooled exposure.", "FORMULA")
    ] = None


@dataclass(frozen=True)
class Texts:
    """Those that are parsed first."""

    mean: Annotated[
        str | None, named("A guess of the mean: 30, or 20=10,50=30,80=70.", "GUESS")
    ] = None
    effect: Annotated[
        list[str] | None, named("A guess of a coefficient. Repeat for several.", "TERM=VALUE")
    ] = None
    exposure_effect: Annotated[
        list[str] | None, named("Likewise, in the formula of --exposure.", "TERM=VALUE")
    ] = None
    prevalence: Annotated[
        str | None, named("With --exposure, the population's, or the word sample.", "P")
    ] = None
    by: Annotated[list[str] | None, column("The question, if a table: its cells.")] = None
    bins: Annotated[list[str] | None, named("Its cut points: age=20,40,60.", "COL=N,N")] = None
    statistic: Annotated[
        list[str] | None, named("Its statistics, such as mean or p95. Repeat for several.")
    ] = None


def deliver(
    formula: str,
    source: Any,
    ids: str | None,
    output: Output,
    texts: Texts,
    reading: options.Reading,
    *,
    sizes: str | None,
    **settings: Any,
) -> None:
    """Plan the study, write its files and print it."""
    import pandas as pd

    from pooled_bayes.data.sources import read_table
    from pooled_bayes.data.variables import typed
    from pooled_bayes.model.formulas.parsing import column_kinds, parse

    parsed, strata = parse(formula), settings["strata"] or []
    kinds, weight = column_kinds(parsed), settings["weight"]
    if settings["exposure"] is not None:
        exposure = parse(settings["exposure"])
        kinds = {**column_kinds(parsed, exposure), str(parsed.response): "any"}
        kinds.pop(str(exposure.response), None)
    table = read_table(source, [ids, *kinds, *strata, weight], **reading.arguments())
    people: dict[str, Any] = {ids: table.ids(ids)} if ids else {"row": table.rows.numbers}
    people |= {name: table.ids(name) for name in strata}
    people |= {weight: table.numbers(weight)} if weight else {}
    for name, kind in kinds.items():
        people[name] = typed(table, name, kind)
        if table.holds_truth_values(name) and kind != "label":
            people[name] = pd.array(people[name], dtype="boolean")
    asked = {
        "by": texts.by,
        "bins": {k: options.parse_grid(v, "--bins") for k, v in _pairs(texts.bins, "--bins")},
        "statistics": texts.statistic,
    }
    plan = pb.plan_study(
        formula,
        pd.DataFrame(people),
        sizes=_sizes(sizes),
        table={name: value for name, value in asked.items() if value} or None,
        mean=parse_guess(texts.mean, "--mean"),
        effects=_guesses(texts.effect, "--effect"),
        exposure_effects=_guesses(texts.exposure_effect, "--exposure-effect") or None,
        prevalence=texts.prevalence and options.number_or_word(texts.prevalence),
        **settings,
    )
    output.table("expected.csv", plan.expected)
    output.table("comparison.csv", plan.comparison)
    try:
        output.table("sheet.csv", plan.sheet)
    except InputError as error:
        stale = " The sheet.csv in the folder is an earlier plan's."
        warn(f"There is no sheet. {error}{stale * output.path('sheet.csv').exists()}")
        output.names = tuple(name for name in output.names if name != "sheet.csv")
    say(plan)
    output.report()


def _guesses(texts: list[str] | None, flag: str) -> dict[str, Any]:
    return {name: options.number_or_word(value) for name, value in _pairs(texts, flag)}


def _pairs(texts: list[str] | None, flag: str) -> list[tuple[str, str]]:
    parts = [text.rpartition("=") for text in texts or []]
    if bad := [value for name, _, value in parts if not name]:
        raise InputError(f"{flag} takes NAME=VALUE; got {bad[0]!r}.")
    return [(name.strip(), value) for name, _, value in parts]


def _sizes(text: str | None) -> list[Any]:
    try:
        return [
            {int(size): float(share) for size, share in (p.split("=") for p in one.split("+"))}
            if "=" in one
            else int(one)
            for one in (text or "").split(",")
        ]
    except ValueError:
        raise InputError(
            "With --formula, give --sizes: a pool size such as 8, shares of the people by size "
            "such as 1=0.1+8=0.9, or several of either with commas between."
        ) from None


def parse_guess(text: str | None, flag: str) -> float | dict[float, float] | None:
    """A number, or values at some x."""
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
