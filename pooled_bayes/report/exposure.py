"""The report of a fit whose pools hold an exposure."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from pooled_bayes.data.dates import round_points
from pooled_bayes.errors import counted
from pooled_bayes.model.statements import WEINBERG, Statement
from pooled_bayes.posterior.check import Check
from pooled_bayes.posterior.exposure.result import ExposureResult
from pooled_bayes.report import estimates, methods
from pooled_bayes.report.document import (
    Block,
    Facts,
    Figure,
    Section,
    Table,
    Text,
    attempt,
    quantity,
)
from pooled_bayes.report.figures import drawing, term_figure
from pooled_bayes.report.reproduction import reproduction
from pooled_bayes.report.study import pool_facts, pool_sizes

_TABLE_ROWS = 7


def sections(
    fit: ExposureResult,
    check: Check,
    verdict: list[Block],
    log: bool | None,
    table: Mapping[str, Any],
) -> list[Section]:
    asked = any(value is not None for value in table.values())
    said = [*_statements(fit, check), *methods.inference(fit, check)]
    plan: dict[str, list[Block]] = {
        "Check": [*verdict, *(Text(caution, "caution") for caution in fit.cautions)],
        "Data and design": list(_study(fit)),
        "Plots": list(_plots(fit, log)),
        "Coefficients": [*estimates.coefficients(fit), *estimates.parameters(fit)],
        "Table": attempt("The table", partial(_tables, fit, table, asked), required=asked),
        "Fit of the family": attempt("This section", partial(_family_fit, fit)),
        "Methods": list(methods.paragraph(said)),
        "To reproduce it": list(reproduction(fit)),
    }
    return [Section(title, blocks) for title, blocks in plan.items()]


def _study(fit: ExposureResult) -> Iterator[Block]:
    facts = {"Outcome": fit._names["response"], "Exposure": fit._along, **pool_facts(fit.data)}
    yield Facts({label: fact for label, fact in facts.items() if fact})
    yield from (Text(f"{line.strip()}.") for line in fit.model._summary()[1:])


def _caption(fit: ExposureResult) -> str:
    return f"The {fit.bands.attrs['response_name']}, by {fit._along}"


def _plots(fit: ExposureResult, log: bool | None) -> Iterator[Block]:
    plot = partial(fit.plot, log=log if fit._joint.binary else False)
    yield Figure("The dose-response plot", lambda: (drawing(plot), f"{_caption(fit)}."))
    for name, (_, variables) in fit._effects.items():
        if not any(fit._along in variable.columns for variable in variables):
            yield Figure(f"The plot of {name}", partial(term_figure, fit, name, False))


def _tables(fit: ExposureResult, table: Mapping[str, Any], asked: bool) -> Iterator[Block]:
    yield from (Text(f"{line}.") for line in fit._effect_lines())
    bands = fit.dose_response(round_points(fit._grid[0], fit._grid[-1], _TABLE_ROWS, fit._along))
    frame = bands.to_dataframe().reset_index()
    columns: dict[str, Any] = {fit._names[str(dim)]: frame[dim] for dim in bands["estimate"].dims}
    columns["Odds ratio" if fit._joint.binary else "Difference"] = quantity(frame)
    yield Table.of("Dose-response", columns, f"{_caption(fit)}: {estimates.limits(fit)}.")
    if asked:
        by = list(table.get("bins") or ()) if table.get("by") is None else table["by"]
        yield estimates.population(fit, {**table, "by": by})


def _family_fit(fit: ExposureResult) -> Iterator[Block]:
    yield Text(f"This judges the model of {fit._along}, with the outcome as a further term.")
    yield from estimates.family_fit(fit._pools_fit)


def _statements(fit: ExposureResult, check: Check) -> Iterator[Statement]:
    joint, pools, model = fit._joint, fit.data, fit.model
    yield Statement(
        f"We fitted a Bayesian joint model of each individual's {fit._names['response']} and "
        f"unmeasured {joint.name}, which was measured in {counted(pools.n_pools, 'pool')} of "
        f"{pool_sizes(pools)} ({pools.n_people:,} individuals, {joint.known.size:,} with a known "
        "outcome)"
    )
    if pools.n_pools_dropped:
        yield Statement(
            f"We left out {counted(pools.n_pools_dropped, 'further pool')} with missing values"
        )
    kind = "logistic" if joint.binary else "normal"
    yield Statement(f"The outcome followed the {kind} regression {model.formula}")
    for term in joint.outcome.mean.terms[1:]:
        yield from term.statements()
    if joint.outcome.priors != joint.outcome.family.priors:
        yield Statement("Its priors were set by the analyst")
    if joint.by_outcome:
        size = "an unknown" if joint.prevalence is None else f"{joint.prevalence:g}"
        yield Statement(
            "The likelihood allowed for sampling by outcome, with the population's prevalence as "
            + size
        )
    yield Statement(f"The exposure was the response of a second model, {model._exposure.formula}")
    yield from methods.model_statements(joint.exposure)
    if check.agreement.passed is not None:
        yield (
            Statement("We compared the result with set-based logistic regression", (WEINBERG,))
            if joint.binary
            else Statement("We compared the result with least squares on the pools' means")
        )
