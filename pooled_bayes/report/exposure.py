"""The report of a fit whose pools hold an exposure."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from pooled_bayes.answers.exposure import cautions, dose_response, effect_lines
from pooled_bayes.answers.terms import effects
from pooled_bayes.checks.parts import Check
from pooled_bayes.checks.set_based import reference_name
from pooled_bayes.checks.whole import exposure_given_outcome
from pooled_bayes.data.dates import round_points
from pooled_bayes.errors import counted
from pooled_bayes.model.description import study_lines
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.statements import WEINBERG, Statement
from pooled_bayes.plots.fit import PlotOptions, plot
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.variables import curve_on_grid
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
from pooled_bayes.report.subject import Choices, Subject

_TABLE_ROWS = 7


def sections(fit: Subject, verdict: list[Block], choices: Choices) -> list[Section]:
    posterior = fit.posterior
    assert posterior is not None
    assert posterior.joint is not None
    joint = posterior.joint
    said = [*_statements(joint, fit.check), *methods.inference(fit, posterior)]
    tables = partial(_tables, posterior, joint, choices)
    plan: dict[str, list[Block]] = {
        "Check": [*verdict, *(Text(caution, "caution") for caution in cautions(posterior))],
        "Data and design": list(_study(joint)),
        "Plots": list(_plots(posterior, joint, choices.log)),
        "Coefficients": [*estimates.coefficients(posterior), *estimates.parameters(posterior)],
        "Table": attempt("The table", tables, required=choices.name_a_table),
        "Fit of the family": attempt("This section", partial(_family_fit, posterior, joint)),
        "Methods": list(methods.paragraph(said)),
        "To reproduce it": list(reproduction(fit)),
    }
    return [Section(title, blocks) for title, blocks in plan.items()]


def _study(joint: Joint) -> Iterator[Block]:
    outcome = joint.outcome.pools.names["response"]
    facts = {"Outcome": outcome, "Exposure": joint.name, **pool_facts(joint.exposure)}
    yield Facts({label: fact for label, fact in facts.items() if fact})
    yield from (Text(f"{line.strip()}.") for line in study_lines(joint.outcome)[1:])


def _caption(posterior: Posterior) -> str:
    return f"The {curve_on_grid(posterior).attrs['response_name']}, by {posterior.curve.along}"


def _plots(posterior: Posterior, joint: Joint, log: bool | None) -> Iterator[Block]:
    draw = partial(plot, posterior, None, PlotOptions(log=log if joint.binary else False))
    yield Figure("The dose-response plot", lambda: (drawing(draw), f"{_caption(posterior)}."))
    for name, (_, variables) in effects(posterior.spec).items():
        if not any(joint.name in variable.columns for variable in variables):
            yield Figure(f"The plot of {name}", partial(term_figure, posterior, name, False))


def _tables(posterior: Posterior, joint: Joint, choices: Choices) -> Iterator[Block]:
    yield from (Text(f"{line}.") for line in effect_lines(posterior, joint))
    grid, names = posterior.curve.grid, posterior.curve.names
    points = round_points(grid[0], grid[-1], _TABLE_ROWS, joint.name)
    bands = dose_response(posterior, points, None).bands()
    frame = bands.to_dataframe().reset_index()
    columns: dict[str, Any] = {names[str(dim)]: frame[dim] for dim in bands["estimate"].dims}
    columns["Odds ratio" if joint.binary else "Difference"] = quantity(frame)
    how = estimates.limits(posterior.level)
    yield Table.of("Dose-response", columns, f"{_caption(posterior)}: {how}.")
    if choices.name_a_table:
        by = list(choices.bins or ()) if choices.by is None else choices.by
        yield estimates.population(posterior, replace(choices, by=by))


def _family_fit(posterior: Posterior, joint: Joint) -> Iterator[Block]:
    yield Text(f"This judges the model of {joint.name}, with the outcome as a further term.")
    yield from estimates.family_fit(exposure_given_outcome(posterior))


def _statements(joint: Joint, check: Check) -> Iterator[Statement]:
    pools, outcome = joint.exposure.pools, joint.outcome.pools.names["response"]
    yield Statement(
        f"We fitted a Bayesian joint model of each individual's {outcome} and "
        f"unmeasured {joint.name}, which was measured in {counted(pools.n_pools, 'pool')} of "
        f"{pool_sizes(pools)} ({pools.n_people:,} individuals, {joint.known.size:,} with a known "
        "outcome)"
    )
    if pools.n_pools_dropped:
        yield Statement(
            f"We left out {counted(pools.n_pools_dropped, 'further pool')} with missing values"
        )
    kind = "logistic" if joint.binary else "normal"
    yield Statement(
        f"The outcome followed the {kind} regression {joint.outcome.settings['formula']}"
    )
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
    if joint.sets:
        yield Statement(
            "The likelihood was conditional on each matched set's having one case, and the pools "
            "of the same sets shared a random effect on the exposure"
        )
    second = joint.exposure.settings["formula"]
    yield Statement(f"The exposure was the response of a second model, {second}")
    yield from methods.model_statements(joint.exposure)
    if check.agreement.passed is not None:
        cited = (WEINBERG,) if joint.binary and not joint.sets else ()
        yield Statement(f"We compared the result with {reference_name(joint)}", cited)
