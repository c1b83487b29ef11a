"""The sections on the effect of a pooled exposure."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pooled_bayes.answers.answer import Answer
from pooled_bayes.answers.exposure import dose_response, effect_lines, quartile_effect
from pooled_bayes.answers.quartiles import by_quartile
from pooled_bayes.errors import counted, format_number
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.statements import in_words
from pooled_bayes.plots.fit import PlotOptions, plot
from pooled_bayes.posterior.variables import (
    dose_response_at,
    odds_ratio,
    two_digits,
    usual_reference,
)
from pooled_bayes.report.analysis import Analysis
from pooled_bayes.report.document import Block, Facts, Figure, Table, Text, limits, quantity
from pooled_bayes.report.figures import captioned_drawing
from pooled_bayes.report.findings import stated
from pooled_bayes.report.study import pool_facts
from pooled_bayes.report.tables import shown_names

# The dose-response table is at about these percentiles, since exposures are often skewed.
_PERCENTILES = (5, 10, 25, 50, 75, 90, 95)


def findings(analysis: Analysis, joint: Joint) -> Iterator[Block]:
    posterior, label, pools = (
        analysis.posterior,
        analysis.captions.in_sentence,
        joint.exposure.pools,
    )
    exposure, outcome = label(joint.name), label(posterior.curve.names["response"])
    cases = (
        f", {int(joint.outcome.pools.pool_value.sum()):,} of them with {outcome}," * joint.binary
    )
    matched = ""
    if joint.sets:
        sets = counted(int(joint.sets.set.max()) + 1, "matched set")
        matched = f", and each case was compared with its own controls, in {sets}"
    effect, tail = quartile_effect(posterior, joint), (1 - posterior.level) / 2
    figures = np.r_[effect.mean(), np.quantile(effect, [tail, 1 - tail])]
    figures = odds_ratio(figures) if joint.binary else figures
    row = dict(zip(("estimate", "lower", "upper"), figures, strict=True))
    unit = analysis.captions.units.get(joint.name, "")
    low, high = (f"{format_number(value, 3)} {unit}".strip() for value in joint.quartiles)
    what = _effect_name(analysis, joint)
    number = stated(row, "" if joint.binary else analysis.unit, posterior.level)
    yield Text(
        f"{pools.n_people:,} people{cases} had their {exposure} measured in "
        f"{counted(pools.n_pools, 'pool')}{matched}. The {what} was {number}, for {exposure} at "
        f"{high} against {low}, which are about its quartiles{_adjusted(analysis, joint)}. "
        f"{_for_a_doubling(analysis, joint)}{effect_lines(posterior, joint)[1]}."
    )


def _for_a_doubling(analysis: Analysis, joint: Joint) -> str:
    """A sentence, if the formula makes that effect the same for everyone and at any exposure."""
    names = [piece.name for piece in joint.dose_response.pieces]
    form, posterior = joint.dose_response.forms[0], analysis.posterior
    is_log = form.expression.function in ("log", "log2", "log10")
    if names != [form.name] or not is_log or not form.expression.arguments[0].column:
        return ""
    # Not through `dose_response`, which would warn if the exposures span less than a doubling.
    low = float(posterior.curve.grid[0])
    draws = dose_response_at(posterior, joint, np.array([2 * low]), low)
    row = Answer.of(posterior, draws).bands().to_dataframe().iloc[0]
    return f"For each doubling it was {stated(row, '' if joint.binary else analysis.unit)}. "


def _effect_name(analysis: Analysis, joint: Joint) -> str:
    outcome = analysis.captions.in_sentence(analysis.posterior.curve.names["response"])
    return f"odds ratio of {outcome}" if joint.binary else f"difference in mean {outcome}"


def _adjusted(analysis: Analysis, joint: Joint) -> str:
    others = analysis.other_variables(joint.name)
    return f", adjusted for {others}" if others else ""


def _caption(analysis: Analysis, joint: Joint) -> str:
    reference, label = usual_reference(analysis.posterior), analysis.captions
    against = f"{reference:g} {label.units.get(joint.name, '')}".strip()
    by = f"by {label.in_sentence(joint.name)}, against {against}"
    return f"The {_effect_name(analysis, joint)} {by}{_adjusted(analysis, joint)}"


def figure(analysis: Analysis, joint: Joint) -> list[Block]:
    options = PlotOptions(log=analysis.choices.log if joint.binary else False)
    draw, caption = partial(plot, analysis.posterior, None, options), _caption(analysis, joint)
    return [Figure("The dose-response plot", partial(captioned_drawing, draw, f"{caption}."))]


def _source_of_quartiles(joint: Joint) -> str:
    if joint.dose_response.has_curve:
        return "They are averages of the fitted curve, and not separate estimates."
    forms = in_words([form.name for form in joint.dose_response.forms])
    return (
        f"They follow from the assumed effect, which is linear in {forms}. So they cannot show "
        "another shape, and their intervals are narrower than separate estimates would have."
    )


def tables(analysis: Analysis, joint: Joint) -> Iterator[Block]:
    posterior, heading = analysis.posterior, "Odds ratio" if joint.binary else "Difference"
    how, quartiles = limits(posterior.level), by_quartile(posterior).bands()
    columns = {"Quartile": quartiles["quartile"].data, "From about": quartiles["starts_at"].data}
    caption = f"Each quartile of {analysis.captions.axis(joint.name)} against the lowest"
    yield Table.of(
        "Quartiles",
        columns | {heading: quantity(quartiles)},
        f"{caption}{_adjusted(analysis, joint)}: {how}. {_source_of_quartiles(joint)}",
    )
    grid, names = posterior.curve.grid, posterior.curve.names
    usual = np.percentile(joint.outcome.rows[joint.name], _PERCENTILES)
    points = np.unique(np.clip([two_digits(value) for value in usual], grid[0], grid[-1]))
    points = points[points != usual_reference(posterior)]
    bands = dose_response(posterior, points, None).bands()
    frame = bands.to_dataframe().reset_index()
    along: dict[str, Any] = {names[str(dim)]: frame[dim] for dim in bands["estimate"].dims}
    caption = f"{_caption(analysis, joint)}: {how}."
    along[heading] = quantity(frame)
    yield Table.of("Dose-response", along, caption, shown=shown_names(analysis))
    if rivals := effect_lines(posterior, joint)[2:]:
        opening = "The effect in the findings was also estimated under other families"
        yield Text(f"{'. '.join([opening, *rivals])}.", "note")


def with_cells(analysis: Analysis) -> Analysis:
    """The outcome is tabulated only on request, and then by `by` or else by `bins`."""
    choices = analysis.choices
    asked = choices.by is None and (choices.bins or choices.statistics)
    return (
        replace(analysis, choices=replace(choices, by=[*(choices.bins or ())]))
        if asked
        else analysis
    )


def study(joint: Joint) -> Iterator[Block]:
    outcome, label = joint.outcome.pools.names["response"], joint.outcome.pools.captions.axis
    facts = {"Outcome": label(outcome), "Exposure": label(joint.name), **pool_facts(joint.exposure)}
    facts["Outcome missing for"] = joint.exposure.pools.n_people - joint.known.size
    if joint.binary:
        facts["Cases"] = int(joint.outcome.pools.pool_value.sum())
        facts["Pools formed"] = "within outcome" if joint.within_outcome else "across outcomes"
    if isinstance(joint.prevalence, float):
        facts["Prevalence in the population"] = f"{joint.prevalence:g}"
    facts["The exposure's model"] = joint.exposure.settings["formula"]
    yield Facts({label: fact for label, fact in facts.items() if fact})
    if joint.may_oversample:
        yield Text(
            f"{joint.case_share:.0%} of the sample are cases. The intercept and any risks are "
            "those at that share, and odds ratios hold for the population too."
        )
